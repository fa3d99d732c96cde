"""The stages of every estimator that fits a Q: prepare, cover, fit, correct, combine, diagnose."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from specope.data import Dataset
from specope.learn.recursion import check_length
from specope.ope.bellman import LearnedQ, Solution, solve_on_all_rows
from specope.ope.context import Context
from specope.ope.correction import Correction
from specope.ope.estimator import Estimate
from specope.ope.estimators import reasons, tuning
from specope.ope.estimators.diagnosis import diagnose
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows
from specope.ope.inputs.catalogue import through_features
from specope.ope.running import StagedEstimator, describe_settings
from specope.ope.settings import Settings
from specope.ope.simulator import GUIDE, Coverage, Simulator, can_simulate
from specope.ope.trust import Evaluation
from specope.parallel import Workers, one_thread
from specope.policies import PolicyError
from specope.support.advice import Advice, AdvisedError, Option
from specope.support.digests import digest_of_object
from specope.support.progress import Progress
from specope.support.seeding import isolated


@dataclass(frozen=True, eq=False)
class Pretrained:
    """What is learned from the log alone, for all its policies. `features` are phi and psi.

    `for_outcomes` keeps what the first policy learns for the log's further outcomes.
    """

    simulator: Simulator | None = None
    features: tuple[nn.Module, nn.Module] | None = None
    for_outcomes: dict[str, Any] = field(default_factory=dict)


class BellmanEstimator(StagedEstimator):
    """A subclass gives `evaluate`, which fits Q, and may replace any other stage."""

    learns_q = True
    budget = GUIDE  # The size of its simulator.
    needs_rollouts = False  # Whether it cannot do without one.
    takes_explicit = True  # Whether it can run the paper's printed update.
    takes_horizon = takes_per = takes_average = True
    is_baseline = False  # The simulator and the correction then test its value, and leave it alone.

    def __init__(self, **settings: Any) -> None:
        self.settings = Settings.from_keywords(settings)
        if self.settings.update == "explicit" and not self.takes_explicit:
            raise ValueError(
                f"`update` belongs to the spectral loop. Leave it out for {self.name!r}."
            )
        if self.settings.npiv is not None and self.is_baseline:
            raise ValueError(
                f"`npiv` belongs to the spectral loop. Leave it out for {self.name!r}."
            )

    def estimate_group(
        self, targets: Sequence[TargetPolicy], shared: Any, progress: Progress, workers: Workers
    ) -> list[Estimate]:
        """Take a policy through the stages. Each is handed what the earlier ones gave."""
        (target,), shared = targets, shared or Pretrained()
        with self._context(target, shared, progress, workers) as context:
            context.record("prepare", reasons.prepared(context, shared.simulator))
            coverage = self.cover(context, shared.simulator)
            common = list(context.plan)
            solution = self.evaluate(context, coverage)
            estimate = self.conclude(context, solution, coverage)
            outcomes = self.outcomes(replace(context, plan=common), solution, coverage, shared)
            return [replace(estimate, outcomes=outcomes)]

    def conclude(self, context: Context, solution: Solution, coverage: Coverage | None) -> Estimate:
        """The stages after the fit."""
        correction = self.correct(context, solution, coverage)
        return diagnose(context, self.combine(context, solution, coverage, correction))

    def outcomes(
        self, context: Context, solution: Solution, coverage: Coverage | None, shared: Pretrained
    ) -> dict[str, Estimate]:
        """The further outcomes that the reward's stages can serve. The others take all anew."""
        return {}

    def cover(self, context: Context, simulator: Simulator | None) -> Coverage | None:
        """Roll the policy out, and find how the log covers its visits."""
        if simulator is None:
            return None
        context.progress.show("running the policy in the simulator")
        try:
            coverage = simulator.run(context.target, context.effort, context.threads)
        except PolicyError as error:
            if self.needs_rollouts:
                raise
            context.record(
                "cover", Advice(reasons.NO_ROLLOUTS.format(error), quoting=reasons.NO_ROLLOUTS)
            )
            return None
        context.record("cover", reasons.covered(coverage))
        return coverage

    @abstractmethod
    def evaluate(self, context: Context, coverage: Coverage | None) -> Solution:
        """The stage "fit": Q, and its value at the start states."""

    @property
    def corrects(self) -> bool:
        return self.settings.correction and self.settings.update == "implicit"

    def correct(
        self, context: Context, solution: Solution, coverage: Coverage | None
    ) -> Correction | None:
        """A table's ratio is exact already, and no ratio reaches visits that the log lacks."""
        if not self.corrects or solution.table.size or (coverage and coverage.has_gaps):
            return None
        rollouts = None if coverage is None else coverage.rollouts
        correction = Correction.of(context.target, solution, rollouts)
        context.record("correct", reasons.corrected(correction, self.is_baseline))
        return correction

    def combine(
        self,
        context: Context,
        solution: Solution,
        coverage: Coverage | None,
        correction: Correction | None,
    ) -> Evaluation:
        """Weigh the fit, the rollouts and the correction by their errors."""
        evaluation = Evaluation(
            self.settings,
            context.target,
            solution,
            coverage,
            correction,
            blends=self.settings.simulated_rows and not self.is_baseline,
            corrects=not self.is_baseline,
            model_based=self.needs_rollouts,
        )
        if evaluation.weight or evaluation.corrected_share:
            context.record("combine", reasons.combined(evaluation))
        return evaluation

    def read(self, dataset: Dataset, gamma: float, horizon: int | None = None) -> CodedLog:
        centred = self.settings.update == "implicit"
        return CodedLog(dataset, gamma, self.settings, horizon, centred=centred)

    def prepare(self, dataset: Dataset, gamma: float, horizon: int | None) -> CodedLog:
        if horizon is not None and self.settings.update == "explicit":
            raise AdvisedError(
                "`%s` cannot stop at a `horizon`. Leave one out.", Option("update", "explicit")
            )
        dataset = dataset if self.settings.table else through_features(dataset)
        log = super().prepare(dataset, gamma, horizon)
        if horizon is not None:
            check_length(log.effective_horizon, horizon)
        return log

    def simulates(self, log: CodedLog) -> bool:
        wanted = self.settings.simulator and self.settings.update == "implicit"
        return wanted and log.states is None and can_simulate(log)

    def pretrains(self, log: CodedLog) -> bool:
        return self.simulates(log)

    def pretrain(self, log: CodedLog, seed: int, progress: Progress) -> Pretrained:
        if not self.simulates(log):
            return Pretrained()
        progress.show("learning a simulator")
        with self.seeded(log, seed) as threads:
            return Pretrained(Simulator(log, seed, self.budget, threads))

    def fingerprint(self, log: CodedLog, seed: int) -> object:
        settings = describe_settings(self.settings, log, seed)
        # The package's version stands for its own code, but not for that of a user's subclass.
        is_ours = type(self).__module__.startswith("specope.")
        return settings if is_ours else (settings, digest_of_object(self.calling(None)))

    @contextmanager
    def _context(
        self, target: TargetPolicy, shared: Pretrained, progress: Progress, workers: Workers
    ) -> Iterator[Context]:
        with self.seeded(target.log, seed := target.problem.seed) as threads:
            tools = torch.Generator().manual_seed(seed), progress, workers, threads
            yield Context(target, self.settings, *tools, shared.features)

    @contextmanager
    def seeded(self, log: CodedLog, seed: int) -> Iterator[int]:
        """It runs on one thread if more would not help, and gives the threads that were spared."""
        sizes = (log.state_coder.width + log.action_coder.width, *self.settings.hidden)
        few = sum(p * q for p, q in itertools.pairwise(sizes)) <= tuning.FEW_WEIGHTS
        small = few and log.device.type == "cpu" and not log.state_coder.raw.any()
        with isolated(seed, log.device), one_thread() if small else nullcontext(1) as threads:
            yield threads


class GradientBaseline(BellmanEstimator):
    """Trains Q by gradient steps, with no table. An exact solve in its features only checks it."""

    takes_explicit = False
    takes_average = False  # Gradient steps look too short a way ahead.
    is_baseline = True

    @abstractmethod
    def train(self, context: Context, target: TargetPolicy) -> LearnedQ: ...

    def read(self, dataset: Dataset, gamma: float, horizon: int | None = None) -> CodedLog:
        return CodedLog(dataset, gamma, replace(self.settings, table=False), horizon, centred=True)

    def evaluate(self, context: Context, coverage: Coverage | None) -> Solution:
        learned = self.train(context, context.target)
        context.record("fit", f"Q was trained by gradient steps, as {self.name!r} does it.")
        return solve_on_all_rows(context, WeightedRows(context.target), learned, solve=False)
