"""Nonparametric instrumental-variable regression. Nothing here knows of reinforcement learning."""

from specope.npiv.spectral import AugSpecIV, SpecIV

__all__ = ["AugSpecIV", "SpecIV"]
