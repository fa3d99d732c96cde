"""How suspect rows compare with the others, which tells a fault from a trait of the task."""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, subsample
from specope.checks.regression import Present, standardised
from specope.data.arrays import Array
from specope.learn.neighbours import squared_distances

# Low, since to call rows unlike only withholds a repair, and to miss it changes a value.
_Z = 3.0
_SLIGHT = 0.05  # Of the rewards' standard deviation. An imperfect regression leaves as much.


def _points(rows: Excerpt, at: Array) -> Array:
    states = regression.state_columns(rows, rows.states[at], rows.state[at])
    return np.c_[states, standardised(regression.action_columns(rows, at))]


def _squared_distances(these: Array, those: Array) -> Array:
    """With a little noise, so that ties fall at random."""
    squares = squared_distances(these, those)
    return squares + np.random.default_rng(0).uniform(0, 1e-6, squares.shape)


def most_alike(rows: Excerpt, at: Array, others: Array, count: int) -> Array:
    """For each of the rows `at`, the nearest of a sample of `others`, by state and action."""
    others = subsample(others, 2048)
    points = _points(rows, np.r_[at, others])
    squares = _squared_distances(points[: len(at)], points[len(at) :])
    return others[squares.argsort(axis=1)[:, :count]]


def jumps_further(rows: Excerpt, at: Array, errors: Array) -> bool:
    """Whether these rows have larger `errors` than like ones. If not, the jump is the task's."""
    others, at = np.setdiff1d(np.flatnonzero(~rows.last), at), subsample(at, 128)
    if not len(others):
        return True
    return bool(
        np.mean(errors[at] ** 2) > 2 * np.mean(errors[most_alike(rows, at, others, 3)] ** 2)
    )


def is_shown(rows: Excerpt, at: Array) -> bool:
    """Whether the state and action tell these rows from the others of their episodes."""
    others = np.setdiff1d(np.flatnonzero(~rows.last), at)
    at = subsample(at[~rows.first[at]], 256)
    if len(at) < 3:
        return True
    pool = np.random.default_rng(0).permutation(
        np.unique(np.r_[at, at - 1, subsample(others, len(at))])
    )
    is_suspect = np.isin(pool, at)
    lines = points = _points(rows, pool)
    if len(pool) > 2 * points.shape[1] or rows.states_recur:
        line = regression.least_squares(points, is_suspect - is_suspect.mean())
        lines = np.c_[points, points @ line]
    if is_parted(lines, is_suspect).any():
        return True
    squares = _squared_distances(points[is_suspect], points)
    squares[np.arange(len(at)), np.flatnonzero(is_suspect)] = np.inf
    return bool(is_suspect[squares.argmin(axis=1)].mean() > 0.85)


def is_parted(columns: Array, marked: Array) -> Array:
    """For each column, whether all the marked rows lie beyond the range of the others."""
    suspects, others = columns[marked], columns[~marked]
    return ((suspects > others.max(axis=0)) | (suspects < others.min(axis=0))).all(axis=0)


def pays_differently(rows: Excerpt, at: Array) -> bool:
    """Whether these rows' rewards differ from those of other rows with their state and action."""
    others = np.setdiff1d(np.arange(len(rows)), at)
    present = Present(rows, np.sort(np.r_[subsample(at, 2000), subsample(others, 4000)]))
    rewards, is_suspect = rows.rewards[present.at, None], np.isin(present.at, at)[:, None]
    if not np.ptp(rewards) or not np.ptp(1 * is_suspect):
        return False
    rewards = standardised(rewards)
    left, points = present.residuals(rewards), _points(rows, present.at)
    # The mean comes alone too, since the test of it alone needs fewer rows.
    for clue in (
        1.0 * is_suspect,
        is_suspect * np.c_[is_suspect, points[:, :8], points[:, 8:][:, -4:]],
    ):
        columns = present.residuals(clue / np.sqrt(max(is_suspect.mean(), 1e-9)))
        z, explained, _ = regression.score(left, columns, present.freedom, robust=False)
        if z[0] > _Z and explained[0] > _SLIGHT**2 * is_suspect.mean():
            return True
    # An effect that no line shows still leaves larger residuals.
    sizes, marked = np.abs(left[:, 0]), is_suspect[:, 0]
    excess = sizes[marked].mean() - sizes[~marked].mean()
    return bool(
        excess > max(_SLIGHT, _Z * sizes.std() * np.sqrt(1 / marked.sum() + 1 / (~marked).sum()))
    )


def remembers(rows: Excerpt, before: Array, after: Array) -> bool:
    """Whether some column carries on across jumps, as beside a clock or an angle that wraps."""
    n, before, after = len(before), before - before.mean(axis=0), after - after.mean(axis=0)
    sizes = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    is_fixed = (rows.states[~rows.last] == rows.following[~rows.last]).all(axis=0)
    varies = (sizes > 1e-12 * n * rows.scale**2) & ~is_fixed
    alike = (before * after).sum(axis=0)[varies] / sizes[varies]
    return bool((alike > max(0.5, np.tanh(3 / np.sqrt(max(n - 3, 0.1))))).any())
