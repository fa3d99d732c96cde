"""A log's further outcomes under any estimator: each takes the reward's place in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from specope.ope.estimator import Estimate
from specope.ope.inputs import TargetPolicy
from specope.ope.running.stages import StagedEstimator
from specope.parallel import Workers
from specope.support.progress import Progress


@dataclass(eq=False)
class FurtherOutcomes:
    """`learned` holds what the estimator's `pretrain` gave for each outcome, once it is needed."""

    learned: dict[str, Any] = field(default_factory=dict)

    def added(
        self,
        estimator: StagedEstimator,
        targets: Sequence[TargetPolicy],
        estimates: list[Estimate],
        progress: Progress,
        workers: Workers,
    ) -> list[Estimate]:
        """The `estimates`, with the outcomes that the estimator did not value along the way."""
        estimator, first = estimator.calling(None), targets[0]
        for name in first.log.dataset.outcomes or ():
            if all(name in estimate.outcomes for estimate in estimates):
                continue
            log = first.log.valuing(name)
            if name not in self.learned and estimator.pretrains(log):
                self.learned[name] = estimator.pretrain(log, first.problem.seed, progress)
            group = [target.on(log) for target in targets]
            found = estimator.estimate_group(group, self.learned.get(name), progress, workers)
            estimates = [
                replace(estimate, outcomes={**estimate.outcomes, name: own})
                for estimate, own in zip(estimates, found, strict=True)
            ]
        return estimates
