"""What `sensitivity` returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from specope.ope.decisions.answer import Answer
from specope.ope.decisions.evaluated import is_logged
from specope.ope.results import Comparison, PolicyValue
from specope.ope.results.value import plain, remarks, remarks_by_name
from specope.support.text import aligned, format_estimate, interval_name, printable, wrap

LARGEST_ODDS = 100.0  # The search for the odds that change a winner ends here.


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensitivity(Answer):
    """The values of one policy that remain possible under hidden confounding.

    Attributes:
        bounds: For each of the odds, the least and the greatest value. At 1 both are the estimate.
        intervals: The bounds, widened by their own error at the result's `level`.
        result: The evaluation of the policy, which assumes no confounding.
    """

    bounds: Mapping[float, tuple[float, float]]
    intervals: Mapping[float, tuple[float, float]]
    result: PolicyValue = field(repr=False)

    @property
    def value(self) -> float:
        return self.result.value

    def rows(self) -> list[list[str]]:
        """The odds, the bounds and their interval as text, from odds of 1 up."""
        figures = format_estimate(self.value, self.result.interval)
        if is_logged(self.result):
            return [["any", *figures]]
        return [["1", *figures]] + [
            [
                f"{odds:g}",
                *(format_estimate(self.value, e)[1] for e in (ends, self.intervals[odds])),
            ]
            for odds, ends in self.bounds.items()
            if odds > 1
        ]

    def summary(self) -> str:
        table = [["odds", "possible values", interval_name(self.level)], *self.rows()]
        return "\n".join([*aligned(table), self.verdict, *remarks(self.doubts, self.notes)])

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON."""
        bounds = [
            {"odds": odds, "bounds": ends, "interval": self.intervals[odds]}
            for odds, ends in self.bounds.items()
        ]
        figures = {"value": self.value, "level": self.level, "bounds": bounds, **self._trust()}
        return plain(figures) | {"result": self.result.to_dict()}


@dataclass(frozen=True, kw_only=True, eq=False)
class SensitivityComparison(Answer):
    """How strong hidden confounding would have to be to change the winner of a comparison.

    Attributes:
        results: Each policy's bounds, by name.
        tipping_odds: Below these odds, no confounding puts another estimate ahead of the winner's.
            They are infinite if odds of 100 cannot.
        challenger: The policy that could overtake it first, or None.
        tie_odds: The lower odds from which the interval of the winner's lead reaches zero. They
            are 1 if it does so with no confounding.
        result: The comparison, which assumes no confounding.
    """

    results: Mapping[str, Sensitivity]
    tipping_odds: float
    challenger: str | None
    tie_odds: float
    result: Comparison = field(repr=False)

    @property
    def winner(self) -> str:
        """The policy with the highest estimate."""
        return self.result.ranking[0]

    @property
    def conclusion(self) -> str:
        """In plain words."""
        return self.conclusion_with('"{}"'.format)

    def conclusion_with(self, quoted: Callable[[str], str]) -> str:
        """The same, with each policy's name as `quoted` writes it."""
        winner = quoted(self.winner)
        if len(self.results) == 1:
            return f"{winner} is the only policy, so no other can overtake it."
        if self.challenger is None:
            said = f"{winner} stays ahead under confounding with odds of up to {LARGEST_ODDS:g}."
        else:
            said = (
                f"{quoted(self.challenger)} could overtake {winner} if something unlogged moved "
                f"the odds of the logged actions by a factor of {self.tipping_odds:.3g} or more."
            )
        if self.tie_odds == 1:
            return f"{said} Even with no confounding, the lead is within the log's noise."
        if self.tie_odds < self.tipping_odds:
            return f"{said} From {self.tie_odds:.3g}, what is left of the lead could be noise."
        return said

    def summary(self) -> str:
        ranking = self.result.ranking
        table = [["policy", "odds", "possible values", interval_name(self.level)]]
        for name in ranking:
            for place, row in enumerate(self.results[name].rows()):
                table.append(["" if place else printable(name), *row])
        said = remarks_by_name([(name, self.result.results[name]) for name in ranking])
        return "\n".join([wrap(self.conclusion), *aligned(table), self.verdict, *said])

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON, in which infinite odds are None."""
        names = "winner", "tipping_odds", "challenger", "tie_odds", "conclusion"
        figures = plain({name: getattr(self, name) for name in names} | self._trust())
        return figures | {
            "results": {name: found.to_dict() for name, found in self.results.items()}
        }
