"""Nonparametric instrumental-variable regression. Nothing here knows of reinforcement learning."""

from specope.npiv.base import (
    ImplausibleFitWarning,
    IVEstimator,
    IVWarning,
    NotFittedError,
    WeakInstrumentWarning,
    load_model,
    register_storable,
)
from specope.npiv.deep_features import DFIV
from specope.npiv.features import StackedFeatures
from specope.npiv.functional import FunctionalEstimate, estimate_functional
from specope.npiv.kiv import KIV
from specope.npiv.linear import TwoStageLeastSquares
from specope.npiv.naive import NaiveOutcomeAwareIV
from specope.npiv.plots import plot_alignment, plot_delta_path, plot_spectrum
from specope.npiv.selection import DeltaPath
from specope.npiv.spectral import AugSpecIV, SpecIV

register_storable(AugSpecIV, SpecIV, NaiveOutcomeAwareIV, DFIV, KIV, TwoStageLeastSquares)

__all__ = [
    "DFIV",
    "KIV",
    "AugSpecIV",
    "DeltaPath",
    "FunctionalEstimate",
    "IVEstimator",
    "IVWarning",
    "ImplausibleFitWarning",
    "NaiveOutcomeAwareIV",
    "NotFittedError",
    "SpecIV",
    "StackedFeatures",
    "TwoStageLeastSquares",
    "WeakInstrumentWarning",
    "estimate_functional",
    "load_model",
    "plot_alignment",
    "plot_delta_path",
    "plot_spectrum",
]
