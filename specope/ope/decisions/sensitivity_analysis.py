"""How far hidden confounding of a given strength could move a value, or the winner."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from specope.ope.decisions.chain import Chain, usual_cell
from specope.ope.decisions.evaluated import Evaluated
from specope.ope.decisions.moves import Moves, moves_of
from specope.ope.decisions.sensitivity_result import (
    LARGEST_ODDS,
    Sensitivity,
    SensitivityComparison,
)
from specope.ope.decisions.worst_case import WorstCase, worst_gap
from specope.ope.results import Comparison, PolicyValue, verdict
from specope.support.progress import Progress

ODDS = (1.5, 2, 3)
_LEAST_PAIR = 5  # Fewer rows of a state and an action show too little of what can follow it.
_WIDER = 4  # Small cells understate their tails, and so the bounds. Wide ones err on the safe side.


def sensitivity(
    dataset: Any, pi: Any, gamma: float, odds: float | Iterable[float] = ODDS, **options: Any
) -> Any:
    """Bound the value of `pi` if something unlogged drove both the logged actions and outcomes.

    It takes the arguments of `evaluate_policy`, runs that first, and keeps its doubts.

    Args:
        pi: A policy, or a dict of named policies as for `compare_policies`, with
            `specope.LOGGED` among them if you wish.
        odds: Factors from 1 up. At each step, the hidden cause may have moved the odds of the
            logged action by up to that factor, either way (Tan's marginal sensitivity model).

    Returns:
        A `Sensitivity`, or for several policies a `SensitivityComparison`.
    """
    factors = check_odds(odds)
    found = Evaluated.unconfounded(
        "The starting point of `sensitivity`", dataset, pi, gamma, options
    )
    with Progress(options.get("progress")) as bar:
        bar.show("bounding the values")
        moves = moves_of(found)
        bounded = {name: _Bounds(result, moves.get(name)) for name, result in found.results.items()}
        answers = {name: bounds.at(factors) for name, bounds in bounded.items()}
        if not isinstance(found.result, Comparison):
            return answers["pi"]
        bar.show("finding where the winner could change")
        return _compare(found.result, bounded, answers)


def check_odds(odds: Any) -> tuple[float, ...]:
    odds = odds.tolist() if hasattr(odds, "tolist") else odds
    factors = list(odds) if isinstance(odds, Iterable) and not isinstance(odds, str) else [odds]
    if not factors or not all(
        isinstance(f, numbers.Real) and not isinstance(f, bool) and 1 <= float(f) < math.inf
        for f in factors
    ):
        raise ValueError(
            f"`odds` is {odds!r}, but must be finite factors from 1 up, such as (1.5, 2, 3). Each "
            "works both ways, and 1 is no confounding."
        )
    return tuple(sorted(set(map(float, factors))))


@dataclass(eq=False)
class _Bounds:
    """One policy's worst cases, as departures from the evaluation's value.

    `LOGGED` has no `moves`. The log shows what it earns, whatever drove its actions.
    """

    result: PolicyValue
    moves: Moves | None
    _cases: dict[tuple[float, int], WorstCase] = field(default_factory=dict)

    @cached_property
    def _chain(self) -> Chain:
        assert self.moves is not None
        tabular = self.moves.target.log.states is not None
        return Chain.of(self.moves, _LEAST_PAIR if tabular else _WIDER * usual_cell(self.moves))

    def case(self, odds: float, sign: int) -> WorstCase:
        if (odds, sign) not in self._cases:
            self._cases[odds, sign] = WorstCase.of(self._chain, odds, sign)
        return self._cases[odds, sign]

    def bound(self, odds: float, sign: int) -> float:
        """The lower one for `sign` 1, and the upper one for -1."""
        if self.moves is None:
            return self.result.value
        loss = max(self.case(1, sign).value - self.case(odds, sign).value, 0.0)
        return self._possible(self.result.value - sign * loss * self.moves.target.log.unit)

    def _possible(self, value: float) -> float:
        low, high = self.result.diagnostics.return_bounds
        return float(np.clip(value, min(low, self.result.value), max(high, self.result.value)))

    def _end(self, odds: float, sign: int) -> float:
        """The bound, beyond which lie the evaluation's error and that of the departure from it."""
        from scipy.special import ndtri

        result, unconfounded = self.result, self.result.interval[sign < 0]
        if odds == 1 or self.moves is None:
            return unconfounded
        error, plain = abs(unconfounded - result.value), self.case(1, sign).influence
        added = self.case(odds, sign).influence - plain
        added *= ndtri((1 + result.level) / 2) * self.moves.target.log.unit
        together = plain @ added / (np.linalg.norm(plain) or 1.0)
        margin = math.sqrt(max(error**2 + added @ added + 2 * error * together, error**2))
        end = self._possible(self.bound(odds, sign) - sign * margin)
        return sign * min(sign * end, sign * unconfounded)

    def at(self, factors: Iterable[float]) -> Sensitivity:
        return Sensitivity(
            bounds={f: (self.bound(f, 1), self.bound(f, -1)) for f in factors},
            intervals={f: (self._end(f, 1), self._end(f, -1)) for f in factors},
            result=self.result,
            **verdict(self.result.doubts, self.result.notes),
        )

    def lead_lost(self, other: "_Bounds", odds: float) -> float:
        """How much of this policy's lead over `other` confounding could explain."""
        lead = self.result.value - other.result.value
        apart = lead - (self.bound(odds, 1) - other.bound(odds, -1))
        if self.moves is None or other.moves is None or not self.moves.lists_actions:
            return apart
        plain, worst = (worst_gap(self.case(f, 1), other.case(f, -1)).value for f in (1, odds))
        return min(apart, max(plain - worst, 0.0) * self.moves.target.log.unit)


def _compare(
    comparison: Comparison, bounded: Mapping[str, _Bounds], found: Mapping[str, Sensitivity]
) -> SensitivityComparison:
    winner, *others = comparison.ranking
    tipping, challenger, tie = math.inf, None, math.inf
    for name in others:
        lost = cache(lambda odds, name=name: bounded[winner].lead_lost(bounded[name], odds))
        lead = comparison.difference(winner, name)
        if (odds := _odds_that_lose(lost, lead.value, tipping)) < tipping:
            tipping, challenger = odds, name
        tie = min(tie, _odds_that_lose(lost, lead.interval[0], min(tie, tipping)), tipping)
    results = [comparison.results[name] for name in comparison.ranking]
    doubts, notes = ([s for r in results for s in getattr(r, k)] for k in ("doubts", "notes"))
    return SensitivityComparison(
        results=found,
        tipping_odds=tipping,
        challenger=challenger,
        tie_odds=tie,
        result=comparison,
        **verdict(doubts, notes),
    )


def _odds_that_lose(lost: Callable[[float], float], lead: float, below: float) -> float:
    """The least odds at which all of `lead` is lost, or infinity if they do not lie `below`."""
    from scipy.optimize import brentq

    if lead <= 0:
        return 1.0
    low, most = 1.0, min(below, LARGEST_ODDS)
    while lost(high := min(2 * low * low, most)) < lead:
        if high == most:
            return math.inf
        low = high
    return float(brentq(lambda odds: lost(odds) - lead, low, high, rtol=1e-3))
