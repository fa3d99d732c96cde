"""Backward induction: the value with h steps left follows from that with h - 1.

Values are exact at every h. Their errors are followed at a few *knots* only, and interpolated in
between, so that a pass over the log costs no more for a long horizon than for a short one.
Shapes: `J` knots, `p` coefficients or states, `R` replicates.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman import tuning


class Induction:
    """The recursion x_h = paid_h + step @ x_{h-1}, from x_0 = 0.

    Args:
        step: [p, p], dense or sparse, with the discount in it.

    Attributes:
        steps: The horizon, or fewer steps if nothing is left to earn after them.
        knots: Numbers of steps left, from 1 to `steps`.
    """

    def __init__(self, step: Any, horizon: int) -> None:
        self._step, self.steps = step, horizon
        left = np.random.default_rng(0).uniform(0.5, 1, step.shape[0])
        for h in range(1, horizon):
            left = step @ left
            if np.abs(left).max() < tuning.NOTHING_LEFT:
                self.steps = h
                break
            check_length(h, horizon)
        # Values change fastest when few steps are left.
        spaced = 1 + (self.steps - 1) * np.linspace(0, 1, tuning.KNOTS) ** 1.5
        least = np.arange(1, tuning.KNOTS + 1)
        self.knots = np.unique(np.maximum(np.rint(spaced), least).clip(max=self.steps)).astype(int)

    def values(self, paid: Array) -> Iterator[Array]:
        """x_0, x_1 ... up to x_steps, if every step pays alike."""
        yield (x := np.zeros_like(paid))
        for _ in range(self.steps):
            yield (x := paid + self._step @ x)

    def at_knots(self, paid: Array, knots: Array | None = None) -> tuple[Array, Array]:
        """x_h and x_{h-1} at each knot, or at another induction's `knots`, both [J, p]."""
        knots = self.knots if knots is None else knots.clip(max=self.steps)
        wanted = {*knots, *(knots - 1)}
        found = {h: x for h, x in enumerate(self.values(paid)) if h in wanted}
        now, ahead = (np.stack([found[h - back] for h in knots]) for back in (0, 1))
        return now, ahead

    def visits(self, start: Array) -> Array:
        """[J, p]: how much an error at each knot moves `start` @ x_steps."""
        return self.visits_from(lambda h: start if h == self.steps else 0.0)

    def visits_from(self, entering: Callable[[int], Array | float]) -> Array:
        """The same for the sum of `entering`(h) @ x_h over all h."""
        found, back = np.zeros((len(self.knots), self._step.shape[0])), self._step.T
        now = np.zeros(found.shape[1])
        for h in range(self.steps, 0, -1):
            now = back @ now + entering(h)
            for knot, share in between(self.knots, h):
                found[knot] += share * now
        return found

    def spread(self, errors: Array) -> Array:
        """[p, R]: how far x_steps moves if what is paid at the knots is off by [J, p, R]."""
        step, moved = self._step.astype(errors.dtype), np.zeros_like(errors[0])
        for h in range(1, self.steps + 1):
            moved = step @ moved
            for knot, share in between(self.knots, h):
                moved += share * errors[knot]
        return moved


def check_length(steps: float, horizon: int) -> None:
    """Refuse an induction of so many `steps`, which would seem to hang."""
    if steps > tuning.LONGEST_INDUCTION:
        raise ValueError(
            f"`horizon` is {horizon:,}, and episodes go on for over {tuning.LONGEST_INDUCTION:,} "
            "of those steps. Use a shorter one, or a smaller `gamma` and no `horizon`."
        )


def between(knots: Array, h: int) -> list[tuple[int, float]]:
    """The places of the knots around `h`, with their shares in a linear interpolation."""
    upper = min(int(np.searchsorted(knots, h)), len(knots) - 1)
    if knots[upper] <= h or not upper:
        return [(upper, 1.0)]
    share = float((h - knots[upper - 1]) / (knots[upper] - knots[upper - 1]))
    return [(upper - 1, 1 - share), (upper, share)]
