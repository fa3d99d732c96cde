"""Split-sample two-stage least squares for one fit's Bellman moment condition.

Each fold's regressors are predicted by a first stage that never saw it (Angrist and Krueger, 1995).
Where the instruments say nothing, the estimate then falls to 0, and `imbalance` shows that it did.
Ordinary 2SLS would fall to the confounded fit, with a narrow interval.
Shapes: `F` folds, `J` knots, `p` regressors, `d` instruments.
"""

from functools import cached_property

import numpy as np

from specope.data.arrays import Array
from specope.learn.recursion import recursion
from specope.ope.estimators.iterative_npiv.confounded import tuning


class TwoStage:
    """Args:
        moments: [F, d, d + 2 p + 1]: each fold's part of E[z (z, x, gamma ahead, r)].
        x_ridges, z_ridges: For each regressor and each instrument.

    Attributes:
        first_stage: [F, d, p].
        now, ahead: The coefficients with each knot's number of steps left, and with one fewer.
    """

    def __init__(
        self, moments: Array, x_ridges: Array, z_ridges: Array, horizon: int | None
    ) -> None:
        d, p = len(z_ridges), len(x_ridges)
        self._zz, self._zx, self._z_ahead, self._zr = np.split(moments, [d, d + p, d + 2 * p], 2)
        self._z_ridges = z_ridges
        self.first_stage = self._held_out(self._zx, z_ridges)
        inverse = np.linalg.inv(self._fitted(self._zz @ self.first_stage) + np.diag(x_ridges))
        # A second round on the residuals squares the shrinkage, which so spares what is well known.
        self._inverse = 2 * inverse - inverse @ self._fitted(self._zx) @ inverse
        self.recursion = recursion(self._inverse @ self._fitted(self._z_ahead), horizon)
        self.now, self.ahead = self.recursion.at_knots(self._inverse @ self._fitted(self._zr)[:, 0])

    def _held_out(self, moments: Array, ridges: Array) -> Array:
        """For each fold, the regression on z in the others."""
        gram = self._zz.sum(0) - self._zz + np.diag(ridges)
        return np.linalg.solve(gram, moments.sum(0) - moments)

    def _fitted(self, moments: Array) -> Array:
        """The same moments, with the predicted regressors in place of z."""
        return np.asarray((self.first_stage.transpose(0, 2, 1) @ moments).sum(0))

    def weights(self, start: Array) -> Array:
        """[F, d, J]. A row's z times these is its weight on its residual at each knot."""
        return np.asarray(self.first_stage @ (self.recursion.visits(start) @ self._inverse).T)

    def imbalance(self, start: Array) -> Array:
        """[J, p]: what the weights leave of the policy's visits. The bias is this times the true
        coefficients."""
        visits = self.recursion.visits(start)
        return np.asarray(visits - visits @ self._inverse @ self._fitted(self._zx))

    @cached_property
    def misfit(self) -> tuple[float, float]:
        """The mean square of E[residual | z], and the mean square of its held-out prediction."""
        residuals = self._zr + self._z_ahead @ self.ahead.mean(0)[:, None]
        residuals = residuals - self._zx @ self.now.mean(0)[:, None]
        slopes = self._held_out(residuals, self._z_ridges)
        return float((slopes * residuals).sum()), float((slopes * (self._zz @ slopes)).sum())

    def strength(self, confounded: Array, is_control: Array) -> float:
        """The most of one of these regressors that the instruments predict beyond the controls."""
        moments = self._zx[..., confounded]
        given = self._held_out(moments, np.where(is_control, self._z_ridges, 1 / tuning.ROUNDING))
        added = self.first_stage[..., confounded] - given
        covariance = (added * (moments - self._zz @ given)).sum((0, 1)).clip(min=0)
        variance = (added * (self._zz @ added)).sum((0, 1))
        return float((covariance**2 / (variance + tuning.ROUNDING)).max(initial=0))
