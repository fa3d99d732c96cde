"""The mean return in a learned simulator. The loop runs only to supply Q."""

from specope.data import Dataset
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.inputs import CodedLog
from specope.ope.simulator import ESTIMATOR, can_simulate
from specope.support.advice import AdvisedError, Option


class ModelBased(IterativeNPIVEvaluator):
    name = "model"
    budget = ESTIMATOR
    needs_rollouts = True
    takes_explicit = takes_confounding = False

    def read(self, dataset: Dataset, gamma: float, horizon: int | None = None) -> CodedLog:
        if not self.settings.simulator:
            raise AdvisedError(
                "`%s` is the simulator. Leave `simulator` out.", Option("method", "model")
            )
        log = super().read(dataset, gamma, horizon)
        if log.states is None and not can_simulate(log):
            raise AdvisedError(
                "`%s` needs episodes of more than one step, and observations of at most 256 "
                "numbers or a learned state, with no `encoder` to train. Use the default method.",
                Option("method", "model"),
            )
        return log

    @property
    def corrects(self) -> bool:
        """The value is the simulator's, or with few states the table's, and not Q's."""
        return False
