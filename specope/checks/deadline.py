"""A step at which every episode terminates, though the state does not show it coming."""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, spread_out
from specope.checks.fault import Fault, Repair
from specope.data.arrays import Array

_NEGLIGIBLE = 1e-3


def hidden_deadline(rows: Excerpt, gamma: float, horizon: int | None) -> Fault | None:
    """Estimators would spread these endings over all steps, which is wrong in either reading."""
    limit = int(rows.step.max()) + 1
    at = np.flatnonzero(rows.step == limit - 1)
    if limit < 2 or len(at) < 3 or not rows.terminated[at].all():
        return None
    shortly_before = (rows.step >= max(limit - 6, 0)) & (rows.step < limit - 1)
    rate = (rows.terminated[shortly_before].sum() + 1) / (shortly_before.sum() + 2)
    if rate ** len(at) > 1e-3 / 2 or _is_shown(rows, at):
        return None
    counted = min(horizon or np.inf, 1 / max(1 - gamma, 1e-9), len(rows) / len(rows.heads))
    is_beyond = (horizon is not None and horizon <= limit) or gamma**limit < _NEGLIGIBLE
    return Fault(
        "hidden_deadline",
        f"Every episode that reaches {limit:,} steps terminates there ({rows.name(at)}), but the "
        "state does not show that coming. That is a deadline, or a time-out marked as an ending.",
        f"If the task ends there, pass `horizon={limit}`, or `add_step=True` when loading. If only "
        f"the record ends, pass `time_limit={limit}`.",
        Repair.dropping(
            rows,
            rows.step == limit - 1,
            "No later step counts towards this value, so those episodes were read as cut off.",
        )
        if is_beyond
        else None,
        matters=len(at) / len(rows) * counted > 0.005,
    )


def _is_shown(rows: Excerpt, at: Array) -> bool:
    """Whether the state and action tell these rows from the earlier ones of their episodes."""
    at = spread_out(at[~rows.first[at]], 256)
    if len(at) < 3:
        return True
    earlier = spread_out(np.flatnonzero(~rows.last), len(at))
    pool = np.random.default_rng(0).permutation(np.unique(np.r_[at, at - 1, earlier]))
    is_last = np.isin(pool, at)
    states = regression.state_columns(rows, rows.states[pool], rows.state[pool])
    points = np.c_[states, regression.standardised(regression.action_columns(rows, pool))]
    lines = points
    if len(pool) > 2 * points.shape[1] or rows.states_recur:
        line = regression.least_squares(points, is_last - is_last.mean())
        lines = np.c_[points, points @ line]
    last, others = lines[is_last], lines[~is_last]
    if ((last.min(axis=0) > others.max(axis=0)) | (last.max(axis=0) < others.min(axis=0))).any():
        return True
    squares = (points**2).sum(axis=1) - 2 * points[is_last] @ points.T
    squares += np.random.default_rng(0).uniform(0, 1e-6, squares.shape)  # Ties fall at random.
    squares[np.arange(len(at)), np.flatnonzero(is_last)] = np.inf
    return bool(is_last[squares.argmin(axis=1)].mean() > 0.85)
