"""How much more often the policy takes each logged action than the behaviour policy did."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import take
from specope.ope.correction import tuning
from specope.ope.inputs import TargetPolicy


@dataclass(frozen=True, eq=False)
class ActionRatios:
    """pi(a | s) / b(a | s), where a kernel around its draws stands in for a continuous policy.

    Attributes:
        weights: For each row, with its weight for censoring. They sum to 1, or are all 0.
        offsets: [n, 2 * real parts]: how far the action lies from the policy's mean, and the square
            of that less the policy's variance. The policy's own actions average 0 in both.
        tilt: The coefficients of 1 and the offsets in the factor that makes the weighted rows
            average 0 there too. That takes out the kernel's bias, as in local quadratic regression.
        effective_rows: So many rows of equal weight would be as noisy.
        unbalanced: The variance of what the weights are known to leave uncorrected.
    """

    weights: Array
    offsets: Array
    tilt: Array
    effective_rows: float
    unbalanced: float = 0.0

    @classmethod
    def of(cls, target: TargetPolicy, share: float, width: float) -> Self:
        """The kernel has `width` times the behaviour policy's bandwidths.

        Only a random `share` of the rows, the same for every policy, get any weight.
        """
        log, rng = target.log, np.random.default_rng(0)
        real = 0 if log.dataset.discrete else len(log.behaviour_policy.bandwidths)
        weights, offsets = log.per_row(np.float64), log.per_row(np.float32, (2 * real,))
        parts = list(slices(len(log), log.affordable(int(tuning.ROWS_A_PASS / share))))
        for part in parts:
            weights[part], offsets[part] = 0, 0
            rows = part.start + np.flatnonzero(rng.random(part.stop - part.start) < share)
            if len(rows):
                probabilities, offsets[rows] = _probabilities(target, rows, width)
                rows, probabilities = (
                    rows[probabilities > 1e-12],
                    probabilities[probabilities > 1e-12],
                )
            if len(rows):
                weights[rows] = probabilities * log.censoring_weights(rows) / log.propensities(rows)
        total = float(weights.sum()) or 1.0
        least = tuning.NEGLIGIBLE_RATIO * total / (share * len(log))
        gram = np.zeros((1 + 2 * real, 1 + 2 * real))
        for part in parts:
            weights[part] *= (weights[part] > least) / total
            terms = np.insert(offsets[part], 0, 1, axis=1)
            gram += (terms.T * weights[part]) @ terms
        tilt = np.linalg.pinv(gram, 1e-6, hermitian=True)[0]
        return cls(weights, offsets, tilt, 1 / (float(weights @ weights) or np.inf))

    def instruments(self, rows: Array, features: Array) -> Array:
        """The rows' `features` of the state, then their offsets, each with its weight."""
        offsets = self.offsets[rows]
        factors = self.tilt[0] + offsets @ self.tilt[1:]
        return np.hstack([features * factors[:, None], offsets]) * self.weights[rows, None]


def _probabilities(target: TargetPolicy, rows: Array, width: float) -> tuple[Array, Array]:
    """The policy's probability of each row's action, up to a factor, and the row's offsets."""
    log, taken = target.log, target.log.dataset.actions[rows]
    choice = target.choose(take(log.dataset.observations, rows), target.draws_for_a_ratio)
    if log.dataset.discrete:
        probabilities = choice[np.arange(len(rows)), log.action_coder.positions(taken)]
        return probabilities, np.zeros((len(rows), 0))
    real, bandwidths = log.behaviour_policy.real, log.behaviour_policy.bandwidths
    same = np.isclose(choice, taken[:, None])[..., ~real].all(-1)
    gaps = (taken[:, None] - choice)[..., real] / (width * bandwidths)
    kernel = (same * np.exp(-np.square(gaps).sum(-1) / 2)).mean(1)
    variance = gaps.var(1, ddof=1) if gaps.shape[1] > 1 else 0.0
    return kernel, np.hstack([gaps.mean(1), np.square(gaps).mean(1) - 2 * variance])
