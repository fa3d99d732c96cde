"""The linear Bellman recursion x_h = paid_h + step @ x_{h-1}, with h steps left, and its transpose.

The recursion gives values, as in LSTD. Its transpose is the flow equation, which gives visits.
Values are exact at every h. Their errors are followed at a few *knots* only, and interpolated in
between, so that a pass over the rows costs no more for a long horizon than for a short one.
Shapes: `J` knots, `p` coefficients or states, `R` replicates.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.learn.linear import Solver
from specope.support.advice import AdvisedError, Option

Array = NDArray[Any]

LARGEST_DISCOUNT = 1 - 1e-10  # At 1, a state that is never left makes the system singular.
_KNOTS, _LONGEST = 24, 100_000
_NOTHING_LEFT = 1e-9  # An induction stops once so small a share of the return is still to come.
_LARGEST = 1e30  # Poor features can make the steps grow without end.


class Recursion(ABC):
    """Attributes:
    steps: How many steps are left at the start.
    knots: Numbers of steps left, from 1 to `steps`.
    """

    steps: int
    knots: Array

    @abstractmethod
    def _run(self, paid: Callable[[int], Array]) -> Iterator[Array]:
        """x_0, x_1 ... up to x_steps."""

    @abstractmethod
    def visits_from(self, entering: Callable[[int], Array | float]) -> Array:
        """[J, p]: how much an error at each knot moves the sum of `entering`(h) @ x_h over h."""

    def visits(self, start: Array) -> Array:
        """The same for `start` @ x_steps."""
        return self.visits_from(lambda h: start if h == self.steps else 0.0)

    def values(self, paid: Array) -> Iterator[Array]:
        """x_0, x_1 ... up to x_steps, if every step pays alike."""
        return self._run(lambda h: paid)

    def value(self, paid: Array) -> Array:
        """The last of those."""
        return deque(self.values(paid), maxlen=1)[0]

    def at_knots(self, paid: Array, knots: Array | None = None) -> tuple[Array, Array]:
        """x_h and x_{h-1} at each knot, or at another recursion's `knots`, both [J, p]."""
        knots = self.knots if knots is None else knots.clip(max=self.steps)
        return _pick(self.values(paid), knots)

    def solve(self, now: Array, ahead: Array) -> tuple[Array, Array]:
        """The same, if paid_h is `now` at h plus `ahead` at h - 1. All are [J, p, R]."""
        return _pick(self._run(lambda h: self._at(now, h) + self._at(ahead, h - 1)), self.knots)

    def propagate(self, errors: Array) -> Array:
        """[p, R]: how far x_steps moves if what is paid at the knots is off by [J, p, R]."""
        return deque(self._run(lambda h: self._at(errors, h)), maxlen=1)[0]

    @property
    def earlier(self) -> Array:
        """[J, J]: from values at the knots to those with one step fewer left."""
        return np.stack([self._at(np.eye(len(self.knots)), h - 1) for h in self.knots])

    def _at(self, at_knots: Array, h: int) -> Any:
        return sum(share * at_knots[knot] for knot, share in between(self.knots, h))


class FixedPoint(Recursion):
    """With no horizon, x = paid + step @ x, and one step stands for all.

    Args:
        step: [p, p], dense or sparse, with the discount in it.
    """

    steps, knots = 1, np.ones(1, np.int64)

    def __init__(self, step: Any) -> None:
        from scipy import sparse

        self._size = step.shape[0]
        identity = sparse.identity if sparse.issparse(step) else np.eye
        self._solve = Solver(identity(self._size) - LARGEST_DISCOUNT * step)

    def _run(self, paid: Callable[[int], Array]) -> Iterator[Array]:
        return iter([self._solve(paid(1))] * 2)

    def visits_from(self, entering: Callable[[int], Array | float]) -> Array:
        return self._solve(np.zeros(self._size) + entering(1), transposed=True)[None]


class Induction(Recursion):
    """Backward induction from x_0 = 0. It stops short of the `horizon` if nothing is left to earn.

    Args:
        step: As for a `FixedPoint`.
        knots: Those of another induction, which this one then follows.
    """

    def __init__(self, step: Any, horizon: int, knots: Array | None = None) -> None:
        self._step = step
        self.knots = _spaced(_length(step, horizon)) if knots is None else knots
        self.steps = int(self.knots[-1])

    def _run(self, paid: Callable[[int], Array]) -> Iterator[Array]:
        yield (x := np.zeros_like(paid(1)))
        step = self._step.astype(x.dtype, copy=False)
        for h in range(1, self.steps + 1):
            yield (x := _bounded(paid(h) + step @ x))

    def visits_from(self, entering: Callable[[int], Array | float]) -> Array:
        found, back = np.zeros((len(self.knots), self._step.shape[0])), self._step.T
        now = np.zeros(found.shape[1])
        for h in range(self.steps, 0, -1):
            now = _bounded(back @ now + entering(h))
            for knot, share in between(self.knots, h):
                found[knot] += share * now
        return found

    def _at(self, at_knots: Array, h: int) -> Any:
        return super()._at(at_knots, h) if h else np.zeros_like(at_knots[0])


def recursion(step: Any, horizon: int | None, knots: Array | None = None) -> Recursion:
    return FixedPoint(step) if horizon is None else Induction(step, horizon, knots)


def check_length(steps: float, horizon: int) -> None:
    """Refuse an induction of so many `steps`, which would seem to hang."""
    if steps > _LONGEST:
        raise AdvisedError(
            f"`%s` is {horizon:,}, and episodes go on for over {_LONGEST:,} "
            "of those steps. Use a shorter one, or a smaller `%s` and no `%s`.",
            Option("horizon"),
            Option("gamma"),
            Option("horizon"),
        )


def between(knots: Array, h: int) -> list[tuple[int, float]]:
    """The places of the knots around `h`, with their shares in a linear interpolation."""
    upper = min(int(np.searchsorted(knots, h)), len(knots) - 1)
    if knots[upper] <= h or not upper:
        return [(upper, 1.0)]
    share = float((h - knots[upper - 1]) / (knots[upper] - knots[upper - 1]))
    return [(upper - 1, 1 - share), (upper, share)]


def _length(step: Any, horizon: int) -> int:
    left = np.random.default_rng(0).uniform(0.5, 1, step.shape[0])
    for h in range(1, horizon):
        left = _bounded(step @ left)
        if np.abs(left).max() < _NOTHING_LEFT:
            return h
        check_length(h, horizon)
    return horizon


def _spaced(steps: int) -> Array:
    """Values change fastest when few steps are left."""
    spaced = np.rint(1 + (steps - 1) * np.linspace(0, 1, _KNOTS) ** 1.5)
    return np.unique(np.maximum(spaced, np.arange(1, _KNOTS + 1)).clip(max=steps)).astype(int)


def _pick(values: Iterator[Array], knots: Array) -> tuple[Array, Array]:
    wanted = {*knots, *(knots - 1)}
    found = {h: x for h, x in enumerate(values) if h in wanted}
    now, ahead = (np.stack([found[h - back] for h in knots]) for back in (0, 1))
    return now, ahead


def _bounded(x: Array) -> Array:
    return x.clip(-_LARGEST, _LARGEST, out=x)
