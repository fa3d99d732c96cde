"""One log under one estimator and seed, with all that is learned before any policy is known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from specope.checks import Finding
from specope.ope.estimator import Estimate, Estimator, Problem
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.memory import HIDDEN_STATE, HiddenState
from specope.ope.representation import on_observations, with_allowance
from specope.ope.results import PolicyValue, Provenance
from specope.ope.running.adapter import staged
from specope.ope.running.further_outcomes import FurtherOutcomes
from specope.ope.running.outcome import policy_value
from specope.ope.running.question import Question
from specope.ope.running.reducing import reduced
from specope.ope.running.stages import StagedEstimator
from specope.parallel import Workers, one_thread
from specope.policies.recurrence import NeedsMemory
from specope.support.progress import Progress


@dataclass(eq=False)
class Preparation:
    """`estimator` is the one `given`, once it knows for how many policies it is to work.

    Attributes:
        given: A checkpoint knows the results by this one, so that those of a comparison stand when
            it gains a policy. A prepared log has no such number, and settles its choice at once.
        hidden: What the states leave out, if there is a sign of that and it is not overruled.
        learned: What its `pretrain` gave, or None until `learn` is called.
    """

    given: StagedEstimator
    estimator: StagedEstimator
    log: CodedLog
    findings: tuple[Finding, ...]
    level: float
    hidden: HiddenState | None
    provenance: Provenance
    learned: Any = None
    further: FurtherOutcomes = field(default_factory=FurtherOutcomes)

    @classmethod
    def for_seeds(
        cls, question: Question, estimator: Estimator, seeds: Sequence[int], policies: float
    ) -> list[Self]:
        """Check and code the log once for all the `seeds`. Only a wide one's state is trained."""
        given = staged(estimator)
        spared = given.unaffected_by(question.review.dataset)
        review = reduced(question, given, question.review_for(given.name, spared), spared)
        log = given.prepare(*question.restated(review.dataset), question.horizon)
        settled = given.for_policies(policies)
        known_as = settled if math.isinf(policies) else given
        is_judged = HIDDEN_STATE not in (*spared, *question.overruled)
        hidden = HiddenState.of(log, review.findings) if is_judged else None
        shared = known_as, settled, log, review.findings, question.level, hidden
        return [cls(*shared, question.origin.under(seed, given.chosen_settings)) for seed in seeds]

    @property
    def seed(self) -> int:
        return self.provenance.seed

    @property
    def has_to_learn(self) -> bool:
        return self.learned is None and self.estimator.pretrains(self.log)

    def check(self, policies: Mapping[str, Any]) -> list[TargetPolicy]:
        """Call each policy on the whole log."""
        log, gamma, horizon = self.log, self.log.discount.gamma, self.log.discount.horizon
        targets = []
        for name, pi in policies.items():
            problem = Problem(log.dataset, pi, gamma, self.seed, name, horizon, self.level)
            try:
                targets.append(TargetPolicy(log, problem))
            except NeedsMemory as need:
                need.policy = name
                raise
        return targets

    def learn(self, progress: Progress) -> None:
        if self.has_to_learn:
            self.learned = self.estimator.pretrain(self.log, self.seed, progress)

    def learn_logger(self, progress: Progress) -> None:
        """Fill in the log's models of the logging policy, which it otherwise makes on demand."""
        log, dataset = self.log, self.log.dataset
        if log.states is not None:
            return
        judges_overlap = log.state_coder.width and len(log.action_coder.labels) != 1
        progress.show("modelling the logging policy")
        with one_thread():
            if judges_overlap:
                _ = log.action_support if dataset.discrete else log.behaviour_policy
            if self.estimator.corrects:
                is_known = dataset.discrete and dataset.propensities is not None
                _ = log.state_basis if is_known else log.behaviour_policy

    def estimate(
        self, targets: Sequence[TargetPolicy], progress: Progress, workers: Workers
    ) -> list[PolicyValue]:
        """For one of the estimator's `groups`."""
        self.learn(progress)
        estimates = self.estimator.estimate_group(targets, self.learned, progress, workers)
        estimates = self.further.added(self.estimator, targets, estimates, progress, workers)
        estimates = [self._on_observations(with_allowance(self.log, e)) for e in estimates]
        return [
            self.judged(
                target, policy_value(target, estimate, self.estimator.name, self.provenance)
            )
            for target, estimate in zip(targets, estimates, strict=True)
        ]

    def _on_observations(self, estimate: Estimate) -> Estimate:
        outcomes = {name: self._on_observations(own) for name, own in estimate.outcomes.items()}
        return replace(on_observations(self.log.dataset, estimate), outcomes=outcomes)

    def judged(self, target: TargetPolicy, result: PolicyValue) -> PolicyValue:
        """With the log's findings, of which that of hidden state depends on the policy."""
        if self.hidden is None:
            return result.with_findings(self.findings)
        low, high = result.interval
        return result.with_findings(self.hidden.judge(target, (high - low) / 2, self.findings))
