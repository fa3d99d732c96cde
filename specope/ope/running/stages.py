"""An estimate in stages, so that the runner can share them among policies, seeds and workers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

from specope.data import Dataset
from specope.ope.estimator import Estimate, Problem
from specope.ope.horizon import asked_of
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.inputs.confounding import confounding_options, refuse_confounding
from specope.ope.representation import needs_reducing, on_observations, reduce_log, with_allowance
from specope.ope.running.keys import answers_between_rows
from specope.ope.settings import Iteration, Settings
from specope.parallel import Workers
from specope.support.advice import AdvisedError, Option
from specope.support.extended import view_of
from specope.support.progress import Progress
from specope.support.seeding import isolated

_MANY_POLICIES = 4  # From so many up, features that they share pay for their training.


class StagedEstimator(ABC):
    """`estimate_many` takes the stages in a row. The runner takes the same ones, far apart."""

    name: str
    settings: Settings
    takes_horizon = takes_per = takes_average = takes_confounding = False
    learns_q = False

    def __init_subclass__(cls) -> None:
        """A subclass must not pass for the estimator that it changes."""
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @property
    def chosen_settings(self) -> object:
        """The dataclass whose fields a result names as its settings."""
        return self.settings

    @property
    def corrects(self) -> bool:
        """Whether it corrects its fit, which needs the chances of the logged actions."""
        return False

    def estimate(self, problem: Problem) -> Estimate:
        return StagedEstimator.estimate_many(self, [problem])[0]

    def estimate_many(self, problems: Sequence[Problem]) -> list[Estimate]:
        """An estimate for each policy. Their log, `gamma`, horizon and seed must be the same."""
        if len({(id(p.dataset), p.gamma, p.horizon, p.seed) for p in problems}) != 1:
            raise ValueError(
                "`problems` must have one log, `gamma` and seed, and one horizon. Call `estimate`."
            )
        first, progress, estimator = problems[0], Progress(False), self.for_policies(len(problems))
        with isolated(first.seed, self.settings.device):
            dataset = first.dataset
            dataset = reduce_log(dataset, self.settings, {}) if self.reduces(dataset) else dataset
            log = self.prepare(dataset, first.gamma, first.horizon)
            problems = [replace(problem, dataset=log.dataset) for problem in problems]
            groups = self.groups([TargetPolicy(log, problem) for problem in problems])
            shared = (
                estimator.pretrain(log, first.seed, progress) if estimator.pretrains(log) else None
            )
            return [
                on_observations(log.dataset, with_allowance(log, estimate))
                for group in groups
                for estimate in estimator.estimate_group(group, shared, progress, Workers())
            ]

    def reduces(self, dataset: Dataset) -> bool:
        """Whether it reads this log through a small state, as all do that learn a Q."""
        if confounding_options(dataset, self.settings.proxies):
            return False  # Such a state is learned as if nothing were hidden.
        return self.learns_q and view_of(dataset) is None and needs_reducing(dataset, self.settings)

    def prepare(self, dataset: Dataset, gamma: float, horizon: int | None) -> CodedLog:
        """Check what is asked, and `read` the log."""
        if horizon is not None and not self.takes_horizon:
            raise ValueError(
                f"The estimator {self.name!r} does not say that it can stop at a `horizon`. If it "
                "honours `problem.horizon`, give it the attribute `takes_horizon = True`."
            )
        asked = asked_of(dataset, gamma, horizon)
        for name, is_taken in (("per", self.takes_per), ("average", self.takes_average)):
            if getattr(asked, name) and not is_taken:
                raise AdvisedError(
                    f"The estimator {self.name!r} cannot take `%s`. Use the default method.",
                    Option(name),
                )
        if not self.takes_confounding:
            what, remedy = f"The estimator {self.name!r}", "Use the default method"
            refuse_confounding(dataset, self.settings.proxies, what, remedy)
        return self.read(dataset, gamma, horizon)

    def read(self, dataset: Dataset, gamma: float, horizon: int | None = None) -> CodedLog:
        """Check the settings against the log, and code it. Every seed and policy shares this."""
        return CodedLog(dataset, gamma, self.settings, horizon)

    def groups(self, targets: list[TargetPolicy]) -> list[list[TargetPolicy]]:
        """The policies that are estimated together, in order."""
        return [[target] for target in targets]

    def for_policies(self, count: float) -> Self:
        """A copy for so many policies, which settles `share_features` if that was left open."""
        if self.settings.share_features is not None:
            return self
        return self.with_settings(share_features=count >= _MANY_POLICIES)

    def with_settings(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.settings = replace(self.settings, **changes)
        return other

    def pretrains(self, log: CodedLog) -> bool:
        return False

    def pretrain(self, log: CodedLog, seed: int, progress: Progress) -> Any:
        """Learn what all the groups share, if the estimator `pretrains`."""
        raise NotImplementedError

    @abstractmethod
    def estimate_group(
        self, targets: Sequence[TargetPolicy], shared: Any, progress: Progress, workers: Workers
    ) -> list[Estimate]:
        """`shared` is what `pretrain` gave. `workers` may take the passes over the log."""

    @abstractmethod
    def fingerprint(self, log: CodedLog, seed: int) -> object:
        """All of the estimator that its results depend on, for the key of a checkpoint."""

    def unaffected_by(self, dataset: Dataset) -> tuple[str, ...]:
        """The names of findings about this log that cast no doubt on this estimator's results."""
        return ()

    def further_answers(self, target: TargetPolicy) -> object:
        """The same for the policy, beyond its answers in the log's start and next states."""
        return answers_between_rows(target) if self.pretrains(target.log) else None

    def calling(self, callback: Callable[[Iteration], object] | None) -> Self:
        """A copy with another callback, since the user's own does not travel to workers."""
        return self.with_settings(callback=callback)
