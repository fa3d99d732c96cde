"""Logging a policy in a gymnasium, Stable-Baselines3 or dm_env environment."""

from specope.recording.episodes import record

__all__ = ["record"]
