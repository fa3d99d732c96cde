"""What all the estimates of one call have in common."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from specope.checks import Review, review_log
from specope.data import Dataset
from specope.data.reloading import reload
from specope.ope.horizon import Discount
from specope.ope.memory import AUTO, with_summaries
from specope.ope.representation import Reducer
from specope.ope.results import Baseline, PolicyValue, Provenance, start_columns
from specope.ope.running import clock, long_run
from specope.ope.uncertainty import LEVEL


@dataclass(frozen=True, eq=False)
class Question:
    """A log as it was given, and what is asked of it.

    Attributes:
        source: What the user gave as the log, which may be a path.
        known: The log's review, if it needs none of its own.
    """

    dataset: Dataset
    gamma: float
    horizon: int | None = None
    level: float = LEVEL
    overrule: str | Iterable[str] = ()
    source: object = None
    known: Review | None = None
    history: int | str | None = None
    per: str | float | None = None
    average: bool = False

    def __post_init__(self) -> None:
        _ = self.discount  # That refuses what cannot be asked together.

    @property
    def discount(self) -> Discount:
        return Discount(self.gamma, self.horizon, self.per, self.average)

    def restated(self, dataset: Dataset) -> tuple[Dataset, float]:
        """A reviewed log as the stages take it, and its discount for one step."""
        if self.per is None and not self.average:
            return dataset, self.gamma
        log = (long_run if self.average else clock).restated(dataset, self.discount)
        return log, log.gamma

    @property
    def overruled(self) -> list[str]:
        return [self.overrule] if isinstance(self.overrule, str) else list(self.overrule or ())

    @cached_property
    def review(self) -> Review:
        if self.known is None and self.history == AUTO:
            return with_summaries(self.check(reload(self.dataset, history=0)), self.check)
        return self.known or self.check(reload(self.dataset, history=self.history))

    def check(self, dataset: Dataset) -> Review:
        by_clock = self.per is not None
        gamma = self.restated(dataset)[1] if by_clock else self.gamma
        return review_log(
            dataset, gamma, horizon=self.horizon, overrule=self.overrule, by_clock=by_clock
        )

    @cached_property
    def origin(self) -> Provenance:
        return Provenance.of(self.dataset, self.source)

    @cached_property
    def baseline(self) -> Baseline | None:
        if self.discount != Discount(self.gamma):
            return None
        return Baseline.of(self.review.dataset, self.gamma, self.level)

    @cached_property
    def logged(self) -> dict[tuple[int, bool], PolicyValue]:
        """The value of `LOGGED` under each seed, with proxies or without, once it is asked for."""
        return {}

    @cached_property
    def reducers(self) -> dict[object, Reducer]:
        """What gives a wide log its states, under each choice of settings that has needed one."""
        return {}

    @cached_property
    def _start_columns(self) -> Any:
        return start_columns(self.review.dataset)

    def named(self, name: str | None, result: PolicyValue) -> PolicyValue:
        """Checkpoints know a policy by its answers and a log by its rows, and keep no names."""
        provenance = replace(result.provenance or self.origin, log=self.origin.log, policy=name)
        starts = result._starts and replace(result._starts, columns=self._start_columns)
        outcomes = {key: self.named(name, own) for key, own in result.outcomes.items()}
        return replace(result, provenance=provenance, outcomes=outcomes, _starts=starts)

    def review_for(self, method: str, spared: Collection[str]) -> Review:
        """What a method does not assume makes only a note, and no repair."""
        given = self.overruled
        spared = [name for name in spared if name not in given]
        if not any(finding.name in spared for finding in self.review.findings):
            return self.review
        dataset, findings = replace(self, overrule=[*given, *spared]).review
        reason = f"The method {method!r} is not misled by this, though others may be."
        return Review(
            dataset,
            tuple(
                replace(
                    finding, message=finding.message.replace("This finding was overruled.", reason)
                )
                if finding.name in spared
                else finding
                for finding in findings
            ),
        )
