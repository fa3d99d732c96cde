"""Least-squares temporal differences: the loop's solve in random features, on unweighted rows."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor, nn

from specope.ope.context import Context
from specope.ope.estimators.iterative_npiv import inner
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.inputs import TargetPolicy, WeightedRows
from specope.ope.simulator import Coverage

_GAIN = 3.0  # Small weights would leave the features all but linear.


@dataclass(frozen=True, eq=False)
class UntrainedNetwork:
    """An inner estimator that never learns."""

    networks_: tuple[nn.Module, Any]

    def partial_fit(self, x: Tensor, y: Tensor, z: Tensor, **more: Any) -> Self:
        return self

    def instrument_features(self, z: Tensor) -> Tensor:
        return self.networks_[1].basis((z, z[:, :0])).transpose(0, 1).flatten(1)


class LSTD(IterativeNPIVEvaluator):
    name = "lstd"
    takes_explicit = False
    is_baseline = True

    def inner_estimator(self, context: Context) -> UntrainedNetwork:
        sizes = context.log, context.settings
        return UntrainedNetwork(inner.new_networks(*sizes, context.generator, _GAIN))

    def rows(self, target: TargetPolicy, coverage: Coverage | None) -> WeightedRows:
        return WeightedRows(target)
