"""Whether the logged actions contradict their logged propensities.

Cut the actions into cells. If the propensities are right, then in any set of states the mean of
1{the action is in a cell} / propensity is at most the cell's size: 1 for a label, and the volume
for real numbers. That holds for any mix of loggers, whatever they saw. A mean below the size proves
nothing, since an action may not have been on offer.

Propensities that are too large need another bound. For labels, the mean of f(propensity) /
propensity is that of the sum of f over the chances of all the actions on offer. So it is at most 1
if f keeps sums within 1, as the dual feasible functions of bin packing do.
"""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, subsample
from specope.checks.fault import Fault
from specope.data.arrays import Array

_LEAST_ROWS, _MOST_ROWS = 50, 12_000
_MOST_CELLS, _REAL_CELLS = 256, 16
_CAP = 20  # On a weight, in weights of a uniform logger. A cap can only lower the mean.
_UNITS = np.linspace(0.5, 0.02, 25)
_ROUNDING = 0.0051  # A propensity may have been logged with two decimals.
_Z = 4.5
_SERIOUS = 0.02  # Of the weight of a policy that takes every cell equally often.


def wrong_propensities(rows: Excerpt) -> Fault | None:
    """Each half of the episodes picks the states and cells in which the other half is tested."""
    if rows.log.propensities is None:
        return None
    at = subsample(np.flatnonzero(rows.source >= 0), _MOST_ROWS)
    if len(at) < _LEAST_ROWS:
        return None
    logged = rows.log.propensities[rows.source[at]]
    states = regression.state_columns(rows, rows.states[at], rows.state[at])
    features = regression.smooth_features(states, states[:, :0], min(64, len(at) // 50))
    half = regression.blocks(rows)[at] % 2 == 0
    if half.all() or not half.any():
        return None
    cut = _by_label(rows.actions[at]) if rows.log.discrete else _by_value(rows, at, features, half)
    if cut is None:
        return None
    taken, size = cut
    count = taken.shape[1]
    excess = taken * np.minimum(1 / (logged * size), _CAP * count)[:, None] - 1

    # A constant, then lines, then curves: the simpler ones need fewer rows.
    for width in (1, 1 + states.shape[1], None):
        terms = excess * (_predicted(features[:, :width], excess, half) > 0)
        if _is_positive(total := terms.sum(axis=1)) and total.mean() > _SERIOUS * count:
            cell = int(terms.sum(axis=0).argmax())
            tested = terms[:, cell] != 0
            what = "Some actions were"
            if rows.log.discrete:
                what = f"The {rows.log.describe_action(rows.actions[at][taken[:, cell]][0])} was"
            return _fault(
                f"{what} taken {1 + terms[tested, cell].mean():.2g} times as often as the "
                f"`propensities` allow{'' if tested.all() else ' in some states'} "
                f"({rows.name(at[tested & taken[:, cell]])})."
            )
    return _too_large(rows, at, logged) if rows.log.discrete else None


def _too_large(rows: Excerpt, at: Array, logged: Array) -> Fault | None:
    """Whether the chances of a row's actions would have to add up to more than 1."""
    for unit in _UNITS:
        excess = _rounded(np.maximum(logged - _ROUNDING, 0), unit) / logged - 1
        if _is_positive(excess) and excess.mean() > _SERIOUS:
            return _fault(
                "The `propensities` are too large to be chances that add up to 1: they leave room "
                "for other actions with smaller ones, but too few rows have those (see "
                f"{rows.name(at[excess > 0])})."
            )
    return None


def _rounded(chances: Array, unit: float) -> Array:
    """In whole units, such that chances whose sum is at most 1 still have such a sum.

    At most 1 // unit units fit in all. A chance above a half gets those that its rest cannot hold.
    """
    units = np.floor(np.minimum(chances, 1 - chances) / unit) / np.floor(1 / unit)
    return np.where(chances > 0.5, 1 - units, units)


def _fault(seen: str) -> Fault:
    return Fault(
        "wrong_propensities",
        f"{seen} So they are not the chances with which the logged actions were drawn, and "
        "weights made from them are wrong.",
        "Log the probability or density of the action that was taken, or leave `propensities` out, "
        "so that they are estimated from the log. A logger that always takes its likeliest action, "
        "as TorchRL's `env.rollout` does by default, must be made to draw.",
    )


def _is_positive(terms: Array) -> bool:
    """Whether the mean is above 0 beyond chance."""
    return bool(terms.sum() > _Z * np.sqrt((terms**2).sum()))


def _predicted(features: Array, targets: Array, half: Array) -> Array:
    """In each half of the rows, by a regression on the other."""
    predicted = np.empty(targets.shape)
    for held_out in (half, ~half):
        predicted[held_out] = features[held_out] @ regression.least_squares(
            features[~held_out], targets[~held_out]
        )
    return predicted


def _by_label(actions: Array) -> tuple[Array, float]:
    """Whether each row's action is in each cell, and the size of a cell."""
    return regression.one_hot(actions, _MOST_CELLS) > 0, 1.0


def _by_value(rows: Excerpt, at: Array, features: Array, half: Array) -> tuple[Array, float] | None:
    """The same for boxes that move with the logger's mean action, which keeps their volume."""
    actions = rows.actions[at].astype(float)
    bins = max(2, int(_REAL_CELLS ** (1 / actions.shape[1])))
    if bins ** actions.shape[1] > _MOST_CELLS:
        return None
    inside = np.ones(len(at), bool)
    for column in actions.T:
        # A value that recurs, as a clipped one does, may have a probability and no density.
        _, place, counts = np.unique(column, return_inverse=True, return_counts=True)
        inside &= counts[place] <= 2
    offsets = actions - _predicted(features, actions, half)
    low, high = np.quantile(offsets, [0.01, 0.99], axis=0)
    if (high <= low).any():
        return None
    place = np.floor((offsets - low) / (high - low) * bins)
    inside &= ((place >= 0) & (place < bins)).all(axis=1)
    cell = np.where(inside, place @ bins ** np.arange(place.shape[1]), -1)
    return cell[:, None] == np.arange(bins ** place.shape[1]), float(np.prod((high - low) / bins))
