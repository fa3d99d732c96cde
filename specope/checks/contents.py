"""Columns that hold something other than they should: the row's own action, or nothing at all."""

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt, hashed, subsample
from specope.checks.fault import Fault
from specope.checks.regression import standardised
from specope.data import arrays
from specope.data.arrays import Array
from specope.support.text import joined

_LEAST_ROWS, _MOST_ROWS = 50, 4096
_LEAST_CASES = 10  # A column that varies in fewer rows is fitted by chance.
# What the action may leave of a column's standard deviation. A logger that cuts a column into k
# ranges leaves 1 / k or more, so labels may leave a part of that.
_LEFT_BY_LABELS, _LEFT_BY_NUMBERS = 0.4, 0.01
_FORESEEN = 0.9  # A column that the row before explains so well moves as a state does.


def action_in_state(rows: Excerpt) -> Fault | None:
    """A column that gives away the row's action, as when a table is filled in after the visit."""
    at = subsample(np.arange(len(rows)), _MOST_ROWS)
    states, actions = rows.states[at], rows.actions[at]
    if len(at) < _LEAST_ROWS or not np.ptp(actions, axis=0).any():
        return None
    varying = np.flatnonzero((states != np.median(states, axis=0)).sum(axis=0) >= _LEAST_CASES)
    if not len(varying):
        return None
    find = _set_by_labels if rows.log.discrete else _set_by_numbers
    is_set, shows_all = find(states[:, varying], actions)
    if not len(columns := varying[is_set]):
        return None
    names = [rows.log.column_name(int(column)) for column in rows.columns[columns]]
    return Fault(
        "action_in_state",
        f"A row's action shows in {joined(names, 3)} of that same row ({rows.name(at)}). "
        "Either the state was recorded after the action, or the logger never departs from a rule. "
        "So the log cannot show what another action does in such a state.",
        "If the action sets it, drop that column from the observations, or lag it by one row.",
        matters=shows_all and not _is_foreseen(rows, columns),
    )


def _set_by_labels(states: Array, actions: Array) -> tuple[Array, bool]:
    """Which columns the action sets, and whether they leave no state with a choice of actions."""
    _, cells, counts = np.unique(actions, return_inverse=True, return_counts=True)
    if len(actions) < 5 * len(counts):
        return np.zeros(states.shape[1], bool), False
    values, limit = standardised(states), _LEFT_BY_LABELS / len(counts)
    means = regression.cell_means(cells, values)
    is_set = values.any(axis=0) & ((values - means).std(axis=0) < limit)
    # An action that is forced in some states shows there too, but leaves the others a choice.
    shows_all = len(np.unique(hashed(np.round(means[:, is_set] / limit)))) == len(counts)
    # An amount that scales with the action, such as a discount, is 0 just when none was given.
    is_zero = states == 0
    idle = cells[is_zero.argmax(axis=0)]
    is_scaled = (is_zero == (cells[:, None] == idle)).all(axis=0) & (counts[idle] >= _LEAST_CASES)
    return is_set | is_scaled, shows_all or bool((is_scaled & ~is_set).any())


def _set_by_numbers(states: Array, actions: Array) -> tuple[Array, bool]:
    values, actions = standardised(states), standardised(actions.astype(float))
    features = regression.smooth_features(actions, actions[:, :0], min(48, len(states) // 10))
    left = values - features @ regression.least_squares(features, values)
    return values.any(axis=0) & (left.std(axis=0) < _LEFT_BY_NUMBERS), True


def _is_foreseen(rows: Excerpt, columns: Array) -> bool:
    """Whether the row before explains these columns, as it does those that a controller reads."""
    at = subsample(np.flatnonzero(~rows.last), _MOST_ROWS)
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
    is_endless = bool(reward) and not ends
    return Fault(
        "constant_reward",
        f"The reward never varies: it is {reward:g} in every row"
        f"{', and no episode terminates' * is_endless}. So the log gives every policy the same "
        "value.",
        "Check that `rewards` is the right column and was filled in"
        f"{', and that endings are marked as `terminated`' * is_endless}.",
        # With a single action there is nothing that the log could have told apart.
        matters=not reward or bool(np.ptp(rows.actions, axis=0).any()),
    )
