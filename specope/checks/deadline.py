"""A step at which every episode terminates, though the state does not show it coming."""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, spread_out
from specope.checks.fault import Fault, Repair
from specope.data.arrays import Array

_NEGLIGIBLE = 1e-3
_ALIKE = 10


def hidden_deadline(rows: Excerpt, gamma: float, horizon: int | None) -> Fault | None:
    """Estimators would spread these endings over all steps, which is wrong in either reading."""
    limit = int(rows.step.max()) + 1
    at = np.flatnonzero(rows.step == limit - 1)
    if limit < 2 or len(at) < 3 or not rows.terminated[at].all():
        return None
    if _is_shown(rows, at) or _chance_of_endings(rows, at) > 1e-4:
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


def _points(rows: Excerpt, at: Array) -> Array:
    states = regression.state_columns(rows, rows.states[at], rows.state[at])
    return np.c_[states, regression.standardised(regression.action_columns(rows, at))]


def _squared_distances(these: Array, those: Array) -> Array:
    """Up to a constant for each of `these`. Ties fall at random."""
    squares = (those**2).sum(axis=1) - 2 * these @ those.T
    return squares + np.random.default_rng(0).uniform(0, 1e-6, squares.shape)


def _chance_of_endings(rows: Excerpt, at: Array) -> float:
    """That all these rows terminate, going by the rows just before them, or by those most alike."""
    last, at = rows.step[at[0]], spread_out(at, 128)
    lately = rows.terminated[(rows.step >= max(last - 5, 0)) & (rows.step < last)]
    others = spread_out(np.flatnonzero(rows.step != last), 2048)
    if not len(others):
        return 1.0
    points = _points(rows, np.r_[at, others])
    nearest = _squared_distances(points[: len(at)], points[len(at) :]).argsort(axis=1)[:, :_ALIKE]
    rates = (rows.terminated[others][nearest].sum(axis=1) + 1) / (nearest.shape[1] + 1)
    return max(float(rates.prod()), ((lately.sum() + 1) / (len(lately) + 2)) ** len(at))


def _is_shown(rows: Excerpt, at: Array) -> bool:
    """Whether the state and action tell these rows from the earlier ones of their episodes."""
    at = spread_out(at[~rows.first[at]], 256)
    if len(at) < 3:
        return True
    earlier = spread_out(np.flatnonzero(~rows.last), len(at))
    pool = np.random.default_rng(0).permutation(np.unique(np.r_[at, at - 1, earlier]))
    is_last = np.isin(pool, at)
    lines = points = _points(rows, pool)
    if len(pool) > 2 * points.shape[1] or rows.states_recur:
        line = regression.least_squares(points, is_last - is_last.mean())
        lines = np.c_[points, points @ line]
    last, others = lines[is_last], lines[~is_last]
    if ((last.min(axis=0) > others.max(axis=0)) | (last.max(axis=0) < others.min(axis=0))).any():
        return True
    squares = _squared_distances(points[is_last], points)
    squares[np.arange(len(at)), np.flatnonzero(is_last)] = np.inf
    return bool(is_last[squares.argmin(axis=1)].mean() > 0.85)
