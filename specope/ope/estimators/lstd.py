"""Least-squares temporal differences: the loop's solve in random features, on unweighted rows."""

from collections.abc import Iterable

from torch import Tensor

from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.estimators.iterative_npiv.features import SpectralFeatures
from specope.ope.inputs import TargetPolicy, WeightedRows
from specope.ope.simulator import Coverage


class RandomFeatures(SpectralFeatures):
    learns, gain = False, 3.0  # Small weights would leave the features all but linear.

    def refit_on(self, outcomes: Iterable[Tensor], k: int) -> float:
        return 0.0


class LSTD(IterativeNPIVEvaluator):
    name = "lstd"
    features = RandomFeatures
    takes_explicit = False

    def rows(self, target: TargetPolicy, coverage: Coverage | None) -> WeightedRows:
        return WeightedRows(target)
