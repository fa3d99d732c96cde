"""What all the estimates of one call have in common."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from specope.checks import Review, review_log
from specope.data import Dataset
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

    @cached_property
    def review(self) -> Review:
        return self.known or review_log(
            self.dataset, self.gamma, horizon=self.horizon, overrule=self.overrule
        )

    def review_for(self, method: str, spared: Collection[str]) -> Review:
        """What a method does not assume makes only a note, and no repair."""
        given = [self.overrule] if isinstance(self.overrule, str) else list(self.overrule or ())
        spared = [name for name in spared if name not in given]
        if not any(finding.name in spared for finding in self.review.findings):
            return self.review
        dataset, findings = replace(self, overrule=[*given, *spared]).review
        reason = f"The method {method!r} is not misled by this, though others may be."
        return Review(
            dataset,
            tuple(
                replace(own, message=own.message.replace("This finding was overruled.", reason))
                if own.name in spared
                else own
                for own in findings
            ),
        )
