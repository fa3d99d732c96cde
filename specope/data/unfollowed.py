"""Keep the steps that a log cannot use for want of a successor."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from specope.data import arrays, further, names, optional
from specope.data.actions import to_actions
from specope.data.errors import DataError
from specope.data.observations import conform, share_dtypes
from specope.data.record import TransitionRecord, Unfollowed
from specope.data.tree import Tree, named_leaves


def add(log: TransitionRecord, found: Unfollowed, is_step: Any = True) -> None:
    """Add rows whose actions are in the stored form.

    A last row with filler for its action, reward or propensity holds a final observation and no
    step, and is left out. So is an action that no usable row shows.
    """
    is_step = is_step & np.isfinite(found.rewards)
    if log.n_actions is not None:
        is_step &= found.actions < log.n_actions
    propensities = None if log.propensities is None else found.propensities
    if propensities is not None:
        is_step &= np.isfinite(propensities) & (propensities > 0)
    if not is_step.any():
        return
    found = with_further_columns(log, found._replace(propensities=propensities))
    found = found.rows(np.flatnonzero(is_step))
    found = found._replace(
        observations=share_dtypes(log.observations, found.observations)[1],
        actions=found.actions.astype(log.actions.dtype),
        rewards=found.rewards.astype(np.float64),
    )
    log.unfollowed = found.after(log.unfollowed)


def with_further_columns(log: TransitionRecord, found: Unfollowed) -> Unfollowed:
    """The steps with just the instruments, outcomes and times that the log has."""

    def like(column: arrays.Array, given: Tree) -> arrays.Array:
        shape = (len(found.rewards), *column.shape[1:])
        return given if np.shape(given) == shape else np.full(shape, np.nan)

    instruments = None if log.instruments is None else like(log.instruments, found.instruments)
    known = found.outcomes or {}
    outcomes = {name: like(rows, known.get(name)) for name, rows in (log.outcomes or {}).items()}
    times = None if log.times is None else like(log.times, found.times)
    return found._replace(instruments=instruments, outcomes=outcomes or None, times=times)


def add_given(log: TransitionRecord, given: Any, episodes: Mapping[Any, int]) -> None:
    """Check and add rows that a reader left out. `episodes` maps their ids to the log's."""
    try:
        found = Unfollowed(**given) if isinstance(given, Mapping) else Unfollowed(*given)
    except TypeError:
        raise DataError(f"`unfollowed` needs {', '.join(Unfollowed._fields[:4])}.") from None

    def column(value: Any, name: str) -> arrays.Array:
        return arrays.check_length(arrays.column(arrays.to_numbers(value, name), name), name, n)

    ids = np.ravel(found.episode_id).tolist()
    if not (n := len(ids)):
        return
    name = "unfollowed/observations"
    observations = conform(found.observations, log.observations, name)
    for path, leaf in named_leaves(observations, name):
        arrays.check_finite(arrays.check_length(leaf, path, n), path)
    names.check_categories(observations, name, log.observation_names or (), log.categories)
    logged = found.actions
    if not log.discrete and log.action_space is None:
        logged = arrays.to_numbers(logged, "unfollowed/actions").astype(log.actions.dtype)
    actions = to_actions(logged, log.action_space, log.action_labels, np.ones(n, bool))
    if actions.values.size != n * log.actions[:1].size:
        raise DataError("`unfollowed/actions` must have the form of `actions`.")
    propensities = found.propensities
    found = Unfollowed(
        observations,
        actions.values.reshape(n, *log.actions.shape[1:]),
        column(found.rewards, "unfollowed/rewards"),
        np.array([episodes.get(i, -1) for i in ids], np.int64),
        None
        if propensities is None
        else column(propensities, "unfollowed/propensities").astype(np.float64),
        further.to_instruments(found.instruments, np.ones(n, bool)),
        further.to_outcomes(found.outcomes, np.ones(n, bool)),
        optional.to_times(found.times, np.ones(n, bool)),
    )
    add(log, found, ~actions.filler)
    log.n_dropped += n
