"""A few numbers that hold what an episode's past says of its future, beyond the present state.

They are the leading canonical variates of the past against the future, as in subspace
identification. In a linear system they span the state of the Kalman filter.
"""

from typing import NamedTuple

import numpy as np

from specope.checks.regression import least_squares
from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.learn.trainer import fixed_sample
from specope.ope.memory import tuning
from specope.ope.memory.past import Past, signed, smooth_features


class Summaries:
    """Attributes:
    correlations: Of each summary with its part of the future, on episodes that it was not fitted
        to. The most telling comes first.
    """

    def __init__(self, past: Past) -> None:
        self._past, later = past, np.flatnonzero(past.timeline.elapsed > 0)
        self._fitted = before = later[fixed_sample(len(later), tuning.FITTED_ROWS)] - 1
        present = np.c_[smooth_features(past.following[before]), past.age()[before]]
        bank = np.hstack([part[before] for part in past.filters()])
        self._scale = bank.std(0) + tuning.LEAST_STD
        bank /= self._scale
        future = np.c_[past.future()[before + 1], _moves(past, before, bank)]
        blocks = present, bank, future / (future.std(0) + tuning.LEAST_STD)

        half, cuts = past.halves()[before], (present.shape[1], bank.shape[1])
        one, other = (_gram(blocks, np.flatnonzero(half == side)) for side in (False, True))
        halves = _Covariances.of(one, *cuts), _Covariances.of(other, *cuts)
        self.correlations = (_held_out(*halves) + _held_out(*halves[::-1])) / 2
        self._gram, self._cuts, self._first_half = one + other, cuts, halves[0]

    @property
    def count(self) -> int:
        """How many come before the first that tells too little, or no more than chance would."""
        least = max(tuning.LEAST_CORRELATION, tuning.CHANCE_CORRELATION / len(self._fitted) ** 0.5)
        return int(np.argmin(np.r_[self.correlations > least, False]))

    def after(self, count: int, *, from_first_half: bool = False) -> Array:
        """The first so many of each position's next state, less what its observation predicts.

        A position and the one before it then become a position and a velocity. But a summary
        would also take on the noise of the sensors, which a simulator draws column by column. So
        that noise is penalised in the regression.
        """
        past, fitted = self._past, self._fitted
        known = self._first_half if from_first_half else _Covariances.of(self._gram, *self._cuts)
        weights = signed(known.variates()[0][:, :count])
        weights = (weights / self._scale[:, None]).astype(np.float32)
        parts = np.split(weights, len(weights) // past.signals.shape[1])
        after = np.asarray(sum(f @ w for f, w in zip(past.filters(), parts, strict=True)))

        seen = np.c_[np.ones(len(after)), past.following]
        p, bank = seen.shape[1], np.arange(self._cuts[0], sum(self._cuts))
        order = np.r_[0, bank, 1:p]
        noise = np.pad(_given_first(self._gram[np.ix_(order, order)], 1 + len(bank)), (1, 0))
        system = self._gram[:p, :p] / len(fitted) + tuning.NOISE_PENALTY * noise + 1e-8 * np.eye(p)
        after = after - seen @ np.linalg.solve(system, seen[fitted].T @ after[fitted] / len(fitted))
        return np.where(past.ended, 0, after).astype(np.float32)


class _Covariances(NamedTuple):
    """Given the present. The first and the last have their ridges in them."""

    past: Array
    cross: Array
    future: Array

    @classmethod
    def of(cls, gram: Array, present: int, past: int) -> "_Covariances":
        left = _given_first(gram, present)
        ridges = np.where(np.arange(len(left)) < past, tuning.PAST_RIDGE, tuning.FUTURE_RIDGE)
        left += np.diag(ridges)
        return cls(left[:past, :past], left[:past, past:], left[past:, past:])

    def variates(self) -> tuple[Array, Array]:
        """The weights of the past and of the future."""
        before, after = _whitening(self.past), _whitening(self.future)
        left, _, right = np.linalg.svd(before.T @ self.cross @ after, full_matrices=False)
        return before @ left, after @ right.T


def _moves(past: Past, before: Array, bank: Array) -> Array:
    """Each step's change of the observation, which shows a velocity that its level would drown.

    An ending has none, and gets the one that is predicted for it.
    """
    moves, ended = past.following[before + 1] - past.following[before], past.ended[before + 1, 0]
    if ended.any():
        inputs, known = np.c_[past.following[before], bank], np.flatnonzero(~ended)
        known = known[fixed_sample(len(known), tuning.IMPUTED_FROM)]
        moves[ended] = inputs[ended] @ least_squares(inputs[known].astype(float), moves[known])
    return moves


def _gram(blocks: tuple[Array, ...], rows: Array) -> Array:
    parts = (
        np.hstack([block[rows[part]] for block in blocks], dtype=float)
        for part in slices(len(rows), 4096)
    )
    return np.asarray(sum(part.T @ part for part in parts))


def _given_first(gram: Array, count: int) -> Array:
    """The covariance of the other columns given the first so many, which begin with a constant."""
    gram = gram / gram[0, 0]
    known, cross = gram[:count, :count] + 1e-7 * np.eye(count), gram[:count, count:]
    return gram[count:, count:] - cross.T @ np.linalg.solve(known, cross)


def _whitening(covariance: Array) -> Array:
    sizes, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(sizes.clip(min=tuning.PAST_RIDGE))


def _held_out(fitted: _Covariances, held: _Covariances) -> Array:
    u, v = fitted.variates()
    sizes = (u * (held.past @ u)).sum(0) * (v * (held.future @ v)).sum(0)
    return (u * (held.cross @ v)).sum(0) / np.sqrt(sizes.clip(min=1e-12))
