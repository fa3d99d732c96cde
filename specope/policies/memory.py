"""An experiment that tells a policy with a memory from one that is merely random.

The policy is shown the same few observations again and again, each twice in a batch and in a new
order every time. Without a memory, neither the order of the calls nor the place of a copy can
matter, however random the answers are. So a pattern is judged against the same answers with the
calls shuffled and the copies swapped, which is an exact permutation test.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, map_leaves, n_rows

Floats = NDArray[np.float64]

_OBSERVATIONS, _CALLS, _SHUFFLES = 15, 32, 127
_LAGS = (1, 2, 3, 4, 5, 7)
# A pattern must beat every shuffle this many times, as chance does once in two million.
_CONFIRMATIONS = 3
# Or beat them once, before the policy settles on fixed answers for this many rounds.
_QUIET_ROUNDS = 8
_TOLERANCE = 0.01  # Of the largest answer. It is well above the rounding of half precision.

_CALLS_BEFORE = "on the calls that came before"
_PLACE = "on its place in the batch"
_ROW_BEFORE = "on the row before it"
_CAUSES = (*[_CALLS_BEFORE] * (len(_LAGS) + 1), _PLACE, _ROW_BEFORE, _ROW_BEFORE)


class MemoryProbe:
    """Runs the experiment when it is made, before the policy is used for anything else.

    Args:
        policy: Gives an array [n, ...] for a batch.
        observations: A batch of logged observations, of which a few are used.

    Attributes:
        varies: Whether any answer changed.
        shares_draws: Whether the policy has no memory, but makes one random draw for a whole batch.
    """

    def __init__(self, policy: Callable[[Any], Floats], observations: Any) -> None:
        self._policy, self._rng = policy, np.random.default_rng(0)
        rows = np.sort(self._rng.choice(n_rows(observations), _OBSERVATIONS))
        self._observations = map_leaves(itemgetter(rows), observations)
        answers, places = self._ask(_CALLS)
        self.varies = _varies(answers)
        self._fixed = None if self.varies else answers[0, :, 0]
        self._cause = self._search(answers, places) if self.varies else None
        self.shares_draws = self.varies and self._cause is None and self._copies_agree(answers)

    def doubts(self, name: str) -> tuple[str, ...]:
        """Asked after a fit, this also sees whether answers that were fixed have since moved."""
        if self._cause is None and self._fixed is not None:
            try:
                moved = _differ(np.median(self._ask(5)[0], axis=(0, 2)), self._fixed)
            except PolicyError:
                moved = True
            self._cause = _CALLS_BEFORE if moved else None
        if self._cause is None:
            return ()
        return (
            f"{name} has a memory: its answer for an observation depends {self._cause}. States are "
            "not shown to it in the order of an episode, so this is not its value. Put what it "
            "remembers (a counter, its last action, a hidden state) into the observation, or write "
            "it with specope.policies.recurrent. If it is only meant to be random, seed its "
            "generator once, outside the function.",
        )

    def _search(self, answers: Floats, places: NDArray[np.intp]) -> str | None:
        suspects, confirmed, quiet = self._patterns(answers, places), 1, 0
        while suspects.any() and confirmed < _CONFIRMATIONS and quiet < _QUIET_ROUNDS:
            answers, places = self._ask(_CALLS)
            if _varies(answers):
                suspects, confirmed = suspects & self._patterns(answers, places), confirmed + 1
            else:
                quiet += 1
        return _CAUSES[suspects.argmax()] if suspects.any() else None

    def _copies_agree(self, answers: Floats) -> bool:
        """Whether copies in one call move together far more than copies in unrelated calls do."""
        numbers = answers @ self._rng.normal(size=answers.shape[-1])
        one, other = np.moveaxis(numbers - numbers.mean(0), -1, 0)
        shuffled = self._rng.permuted(np.tile(other, (_SHUFFLES, 1, 1)), axis=1)
        return bool((one * other).sum() > 2 * np.abs((one * shuffled).sum((1, 2))).max())

    def _ask(self, calls: int) -> tuple[Floats, NDArray[np.intp]]:
        """The answers [calls, observations, 2, size], and the place of each in its batch."""
        places = np.stack([self._rng.permutation(2 * _OBSERVATIONS) for _ in range(calls)])
        found = [
            self._policy(map_leaves(itemgetter(order.argsort() // 2), self._observations))[order]
            for order in places
        ]
        answers = np.stack([_widened(answer, found[-1].shape[1]) for answer in found])
        return answers.reshape(calls, _OBSERVATIONS, 2, -1), places.reshape(calls, -1, 2)

    def _patterns(self, answers: Floats, places: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Which patterns are stronger than in every shuffle."""
        numbers = answers @ self._rng.normal(size=answers.shape[-1])
        residuals = numbers - numbers.mean((0, 2), keepdims=True)
        orders = np.stack([self._rng.permutation(_CALLS) for _ in range(_SHUFFLES + 1)])
        swapped = self._rng.random((_SHUFFLES + 1, _CALLS, _OBSERVATIONS, 1)) < 0.5
        orders[0], swapped[0] = np.arange(_CALLS), False
        shuffled = np.where(swapped, residuals[orders][..., ::-1], residuals[orders])
        slots = places.reshape(_CALLS, -1).argsort(1)
        in_place = np.take_along_axis(shuffled.reshape(len(orders), _CALLS, -1), slots[None], 2)
        strengths = _strengths(in_place, slots // 2)
        return np.asarray(strengths[:, 0] > strengths[:, 1:].max(1) * (1 + 1e-9))


def _strengths(residuals: Floats, shown: NDArray[np.intp]) -> Floats:
    """[patterns, shuffles], from `residuals` [shuffles, calls, places] of what was `shown`."""

    def explained(values: Floats, groups: NDArray[np.intp]) -> Floats:
        sums = [np.bincount(groups.ravel(), shuffle.ravel()) for shuffle in values]
        return np.asarray(np.square(sums).sum(1))

    def after(before: NDArray[np.intp], now: NDArray[np.intp], values: Floats) -> Floats:
        """How far the observation before predicts the answer, alone or with the present one."""
        return explained(values, before) + explained(values, before * _OBSERVATIONS + now)

    return np.stack(
        [
            *(np.abs((residuals[:, lag:] * residuals[:, :-lag]).sum((1, 2))) for lag in _LAGS),
            after(shown[:-1], shown[1:], residuals[:, 1:]),
            np.square(residuals.sum(1)).sum(1),
            np.abs((residuals[..., 1:] * residuals[..., :-1]).sum((1, 2))),
            after(shown[:, :-1], shown[:, 1:], residuals[..., 1:]),
        ]
    )


def _widened(answer: Floats, width: int) -> Floats:
    """Probabilities gain columns when a policy names further actions."""
    return np.pad(answer, ((0, 0), (0, width - answer.shape[1])))


def _differ(new: Floats, old: Floats) -> bool:
    old = _widened(old, new.shape[-1])
    return bool(np.abs(new - old).max() > _TOLERANCE * np.abs(old).max())


def _varies(answers: Floats) -> bool:
    return _differ(answers.swapaxes(1, 2), answers[0, :, 0])
