"""When the loop solves, and when it stops."""

import math

import numpy as np

from specope.ope.bellman import WINDOW, value_spread
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.iterates import QIterate


class Stopping:
    """For a group of so many `policies`, whose features `learn` or stay as they are."""

    def __init__(self, context: Context, policies: int, learns: bool) -> None:
        settings, self._learns = context.settings, learns
        # A group's smaller samples are allowed the noise that comes of them.
        self._tolerance = settings.tolerance * policies**0.25
        self._least = min(settings.min_iterations, settings.max_iterations)
        self._economises = learns and policies > 1 and context.log.states is None

    def skips_solve(self, k: int) -> bool:
        """A group's solves cost more than its training, so early on it makes every other one."""
        return self._economises and k % 2 == 1 and k < self._least - WINDOW

    def stops(self, iterate: QIterate, k: int, loss: float) -> bool:
        """Whether the estimate has blown up or settled. `iterate.converged` then says which."""
        values, exact = iterate.history[-1], iterate.prior_share < tuning.NEGLIGIBLE_SHARE
        if not (np.abs(values).max() < tuning.DIVERGED and (exact or math.isfinite(loss))):
            return True
        iterate.converged = self._has_settled(iterate, k, exact or not self._learns)
        return iterate.converged

    def _has_settled(self, iterate: QIterate, k: int, exact: bool) -> bool:
        """Before `min_iterations`, a still estimate counts only if little of it rests on the
        features: otherwise they may yet be too poor to move it."""
        limit = self._tolerance * value_spread(iterate.q, iterate.history[-1])
        means, window = np.mean(iterate.history, 1), WINDOW
        if exact and len(means) > 1 and abs(means[-1] - means[-2]) < limit / 1000:
            return True
        minor = iterate.prior_share < tuning.MINOR_SHARE and len(means) > window
        counts = (k + 1 >= self._least or minor) and len(means) >= window
        return counts and bool(np.ptp(means[-window:]) < limit)
