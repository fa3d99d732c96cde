"""What a backtest returns."""

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from specope.ope.results.value import PolicyValue, plain, remarks, verdict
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
            of their episode's record. Those are estimated as for `LOGGED`.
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

    def applied_to(self, result: PolicyValue) -> PolicyValue:
        """The `result` with this test's verdict, and its residual beyond noise in the interval.

        The residual is one part that all policies share, so it cancels in the gap between two.
        """
        low, high = self.observed_interval
        noise = (high - low) / 2 / NormalDist().inv_cdf((1 + self.result.level) / 2)
        noise = math.hypot(noise, self.result._uncertainty.size("sampling"))
        residual = abs(self.predicted - self.observed)
        error = result._uncertainty.plus(backtest=np.sqrt([max(residual**2 - noise**2, 0.0)]))
        sentence = (
            f"The backtest {'passed' if self.passed else 'failed'}: the estimator missed what the "
            f"logging policy earned by {residual:.3g}, where {self.tolerance:.3g} is allowed. The "
            "interval includes as much of that miss as noise does not explain."
        )
        doubts, notes = list(result.doubts), list(result.notes)
        (notes if self.passed else doubts).append(sentence)
        outcomes = {
            name: own
            if self.passed
            else replace(own, **verdict([*own.doubts, sentence], own.notes))
            for name, own in result.outcomes.items()
        }
        return replace(
            result,
            outcomes=outcomes,
            interval=error.around(result.value, result.level, result.diagnostics.return_bounds),
            stderr=error.stderr,
            diagnostics=replace(result.diagnostics, backtest_tolerance=self.tolerance),
            _uncertainty=error,
            **verdict(doubts, notes),
        )

    def summary(self) -> str:
        predicted = format_estimate(self.predicted, self.result.interval)
        observed = format_estimate(self.observed, self.observed_interval)
        gap, outcome = abs(self.predicted - self.observed), "passed" if self.passed else "FAILED"
        name = interval_name(self.result.level)
        lines = [
            f"backtest {outcome}: the gap is {gap:.3g}, and {self.tolerance:.3g} is allowed",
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
        figures = {name: plain(value) for name, value in vars(self).items() if name != "result"}
        return figures | {"result": self.result.to_dict()}
