"""The mean return in a learned simulator. The loop runs on its rows only to supply Q."""

from dataclasses import replace

from specope.data import Dataset
from specope.ope.context import Context
from specope.ope.estimators.base import Coverages
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows
from specope.ope.simulator import ESTIMATOR, Coverage, can_simulate
from specope.ope.trust import Evaluation


class ModelBased(IterativeNPIVEvaluator):
    name = "model"
    budget = ESTIMATOR
    needs_rollouts = True
    takes_explicit = False

    def read(self, dataset: Dataset, gamma: float) -> CodedLog:
        if not self.settings.simulator:
            raise ValueError('`method="model"` is the simulator. Leave `simulator` out.')
        log = super().read(dataset, gamma)
        if log.states is None and not can_simulate(log):
            raise ValueError(
                '`method="model"` needs episodes of more than one step, and observations of at '
                "most 256 numbers with no images and no `encoder`. Use the default method."
            )
        return log

    def rows(self, target: TargetPolicy, coverage: Coverage | None) -> WeightedRows:
        return WeightedRows(target) if coverage is None else coverage.simulated_only()

    def conclude(self, solved: Evaluation) -> Evaluation:
        return solved.blended() if self.settings.simulated_rows else solved

    def evaluate(self, context: Context, coverage: Coverages) -> list[Evaluation]:
        # With few states there are no rollouts: the table is the model.
        return [replace(own, model_based=True) for own in super().evaluate(context, coverage)]
