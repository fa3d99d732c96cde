"""Columns that hold something other than they should: the row's own action, or nothing at all."""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, hashed, spread_out
from specope.checks.fault import Fault
from specope.checks.regression import standardised
from specope.data import arrays
from specope.data.arrays import Array

_LEAST_ROWS, _MOST_ROWS = 50, 4096
# What an action may leave of a column, in gaps between its levels. A real action has ten.
_BLUR, _REAL_LEVELS = 0.1, 10
_FORESEEN = 0.9  # A column that the row before explains so well moves as a state does.


def action_in_state(rows: Excerpt) -> Fault | None:
    """A column that the row's action decides, as when a table is filled in after the visit."""
    at = spread_out(np.arange(len(rows)), _MOST_ROWS)
    if len(at) < _LEAST_ROWS or not np.ptp(rows.actions[at], axis=0).any():
        return None
    states = standardised(rows.states[at])
    if rows.log.discrete:
        cells = np.unique(rows.actions[at], return_inverse=True)[1]
        fitted, levels = regression.cell_means(cells, states), int(cells.max()) + 1
    else:
        actions = standardised(rows.actions[at].astype(float))
        features = regression.smooth_features(actions, actions[:, :0], min(48, len(at) // 10))
        fitted, levels = features @ regression.least_squares(features, states), _REAL_LEVELS
    is_decided = states.any(axis=0) & ((states - fitted).std(axis=0) < _BLUR / levels)
    # A column that varies in a few rows alone is fitted by chance.
    is_decided &= (states != np.median(states, axis=0)).sum(axis=0) >= 10
    if len(at) < 5 * levels or not len(columns := np.flatnonzero(is_decided)):
        return None
    # An action that is forced in some states shows there too, but leaves the others a choice.
    values = hashed(np.round(fitted[:, columns] * levels / _BLUR))
    shows_all = not rows.log.discrete or len(np.unique(values)) == levels
    names = [rows.log.column_name(int(column)) for column in rows.columns[columns[:3]]]
    more = f" and {len(columns) - 3} more" * (len(columns) > 3)
    return Fault(
        "action_in_state",
        f"A row's action decides {', '.join(names)}{more} in that same row ({rows.name(at)}). "
        "Either the state was recorded after the action, or the logger never departs from a rule. "
        "So the log cannot show what another action does in such a state.",
        "If the action sets it, drop that column from the observations, or lag it by one row.",
        matters=shows_all and not _is_foreseen(rows, columns),
    )


def _is_foreseen(rows: Excerpt, columns: Array) -> bool:
    """Whether the row before explains these columns, as it does those that a controller reads."""
    at = spread_out(np.flatnonzero(~rows.last), _MOST_ROWS)
    if len(at) < _LEAST_ROWS:
        return False
    states = regression.state_columns(rows, rows.states[at], rows.state[at])
    features = regression.smooth_features(states, states[:, :0], min(48, len(at) // 10))
    following = standardised(rows.following[at][:, columns])
    left = following - features @ regression.least_squares(features, following)
    return bool((left.var(axis=0) < 1 - _FORESEEN).all())


def constant_reward(rows: Excerpt) -> Fault | None:
    """With endings, a reward other than 0 counts the steps, and policies differ in those."""
    log, reward = rows.log, rows.rewards[0]
    others = [] if log.unfollowed is None else [log.unfollowed.rewards]
    for rewards in (rows.rewards, log.rewards, *others):
        if any((rewards[part] != reward).any() for part in arrays.chunks(rewards)):
            return None
    ends = log.terminated.any()
    if reward and ends and not log.terminated.all():
        return None
    return Fault(
        "constant_reward",
        f"The reward never varies: it is {reward:g} in every row"
        f"{', and no episode terminates' if reward and not ends else ''}. So the log gives every "
        "policy the same value.",
        "Check that `rewards` is the right column and was filled in"
        + (
            ", and that endings are marked as `terminated`."
            if reward
            else ", or log until one is won."
        ),
        matters=not reward,
    )
