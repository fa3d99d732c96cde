"""What a backtest returns."""

from dataclasses import dataclass, field
from typing import Any

from specope.ope.results.value import PolicyValue, plain, remarks
from specope.support.text import format_estimate, interval_name, printable


@dataclass(frozen=True, kw_only=True)
class Backtest:
    """What the logging policy earns: estimated from half of the episodes, and seen in the others.

    Attributes:
        predicted: The estimate for a copy of the logging policy, learned from the first half.
        observed: The mean discounted return of the second half.
        passed: Whether the two lie within `tolerance` of each other.
        tolerance: What their two intervals allow, and a little for the faults of the copy. A
            pass vouches for no smaller error than this.
        cut_off_share: The share of the discounted steps of the second half that lie beyond the end
            of their episode's record. The estimated Q stands in for those.
        result: The whole result behind `predicted`.
    """

    predicted: float
    observed: float
    passed: bool
    tolerance: float
    observed_interval: tuple[float, float]
    cut_off_share: float
    n_episodes: int
    result: PolicyValue = field(repr=False)

    def summary(self) -> str:
        predicted = format_estimate(self.predicted, self.result.interval)
        observed = format_estimate(self.observed, self.observed_interval)
        gap, verdict = abs(self.predicted - self.observed), "passed" if self.passed else "FAILED"
        name = interval_name(self.result.level)
        lines = [
            f"backtest {verdict}: the gap is {gap:.3g}, and {self.tolerance:.3g} is allowed",
            f"predicted {predicted[0]}, {name} {predicted[1]}, by {printable(self.result.method)}",
            f"observed {observed[0]}, {name} {observed[1]}, in {self.n_episodes:,} other episodes",
        ]
        doubts, notes = list(self.result.doubts), list(self.result.notes)
        if not self.passed:
            doubts.append(
                "Either the estimator errs on this log, or the logging policy is hard to copy, as "
                "a mix of very different agents is. Backtest one agent's episodes to tell which."
            )
        if self.cut_off_share >= 0.05:
            notes.append(
                f"Episodes are cut off, so {self.cut_off_share:.0%} of the observed steps are "
                "estimated too, and the test cannot see an error in those."
            )
        return "\n".join([*lines, *remarks(doubts, notes)])

    def __str__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON."""
        own = {name: plain(value) for name, value in vars(self).items() if name != "result"}
        return own | {"result": self.result.to_dict()}
