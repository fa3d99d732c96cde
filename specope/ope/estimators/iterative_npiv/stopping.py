"""When the loop stops."""

import math

import numpy as np

from specope.ope.bellman import WINDOW
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.iterates import QIterate


def has_blown_up(iterate: QIterate, loss: float) -> bool:
    matters = iterate.prior_share >= tuning.NEGLIGIBLE_SHARE
    diverged = not np.abs(iterate.history[-1]).max() < tuning.DIVERGED
    return diverged or (matters and not math.isfinite(loss))


def has_settled(context: Context, iterate: QIterate, iterations: int, learns: bool) -> bool:
    """Before `min_iterations`, a still estimate counts only if little of it rests on features that
    still `learn`: otherwise they may yet be too poor to move it."""
    settings, means = context.settings, np.mean(iterate.history, 1)
    # A smaller sample is allowed the noise that comes of it.
    limit = settings.tolerance * iterate.q_range / context.effort**0.5
    exact = iterate.prior_share < tuning.NEGLIGIBLE_SHARE or not learns
    if exact and len(means) > 1 and abs(means[-1] - means[-2]) < limit / 1000:
        return True
    minor = iterate.prior_share < tuning.MINOR_SHARE and len(means) > WINDOW
    counts = minor or iterations >= min(settings.min_iterations, settings.max_iterations)
    return counts and len(means) >= WINDOW and bool(np.ptp(means[-WINDOW:]) < limit)
