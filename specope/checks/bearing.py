"""Whether some columns of the state have any bearing on the value."""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, subsample
from specope.checks.regression import products, standardised
from specope.data.arrays import Array

_MOST_PRODUCTS = 400
_Z = 3.0  # Low, since to find no bearing dismisses a fault.
_BEARING = 0.01  # Of the variance that the state and the action predict.


def inputs(rows: Excerpt, at: Array) -> tuple[Array, Array]:
    """The states and the actions of some rows, standardised."""
    return standardised(rows.states[at]), standardised(regression.action_columns(rows, at))


def rich_features(states: Array, actions: Array) -> Array:
    """Smooth ones, and products of pairs, as of a cosine and an angular velocity."""
    both = np.c_[states, actions]
    pairs = np.transpose(np.triu_indices(both.shape[1]))
    these, those = subsample(pairs, min(_MOST_PRODUCTS, len(both) // 10)).T
    smooth = regression.smooth_features(states, actions, min(64, len(both) // 10))
    return np.c_[smooth, both[:, these] * both[:, those]]


def bears_on_value(rows: Excerpt, columns: Array) -> bool:
    """Whether the columns help to predict the reward, the ending or another column's move."""
    ended = rows.terminated
    at = np.r_[subsample(np.flatnonzero(ended), 1000), subsample(np.flatnonzero(~ended), 3000)]
    at = np.sort(at)
    moved = at[rows.followed[at] & ~ended[at]]
    moves = np.delete(rows.following[moved] - rows.states[moved], columns, axis=1)
    outcomes = np.c_[rows.rewards[at], ended[at]]
    return _predict(rows, at, columns, outcomes) or _predict(rows, moved, columns, moves)


def _predict(rows: Excerpt, at: Array, columns: Array, targets: Array) -> bool:
    if not targets.size:
        return False
    states, actions = inputs(rows, at)
    tested, others = states[:, columns[:8]], np.delete(states, columns, axis=1)
    features = rich_features(others, actions)
    # A few large amounts would drown the bearing on all the others.
    targets = standardised(np.column_stack([regression.ranks(target) for target in targets.T]))
    gram = features.T @ features

    def residuals(values: Array) -> Array:
        return values - features @ regression.least_squares(features, values, gram)

    left, tested = residuals(targets), np.c_[tested, np.abs(tested)]
    freedom, predictable = len(at) - features.shape[1], (targets - left).var(axis=0)
    for clue in (tested, products(tested[:, :4], np.c_[actions[:, :2], others[:, :4]])):
        z, explained, _ = regression.score(left, residuals(clue), freedom)
        if ((z > _Z) & (explained > _BEARING * predictable)).any():
            return True
    return False
