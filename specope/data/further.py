"""The `instruments` and `outcomes` of a log: further numbers for each row, or names of columns."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from specope.data import arrays, frames, names
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.record import FURTHER_COLUMNS, Log, TransitionRecord
from specope.data.tree import tree_map
from specope.support.advice import Option


def column_names(value: Any) -> dict[str, str] | None:
    """From what each is to be called to the column that holds it. None if `value` is no names."""
    if isinstance(value, str):
        value = names.split_columns(value) if ", " in value else value.split(",")
    if isinstance(value, Mapping):
        pairs = list(value.items())
    elif isinstance(value, list | tuple):
        pairs = [(name, name) for name in value]
    else:
        return None
    return dict(pairs) if pairs and all(isinstance(name, str) for _, name in pairs) else None


def named_in(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the keywords `instruments` and `outcomes` that name columns."""
    return {key: fields[key] for key in FURTHER_COLUMNS if column_names(fields.get(key))}


def parts_of(value: Any, option: str) -> dict[Any, Any]:
    """The arrays that were given for `option`, by name."""
    if frames.is_frame(value):
        if len(set(value.columns)) < len(value.columns):
            raise DataError("`%s` has two columns of one name. Rename one.", Option(option))
        return {name: value[name] for name in value.columns}
    if isinstance(value, Mapping):
        return dict(value)
    if option == "instruments":
        return {"": value}
    if isinstance(title := getattr(value, "name", None), str):
        return {title: value}
    if isinstance(value, list | tuple) and not value:
        return {}
    raise DataError(
        f'`%s` is a {type(value).__name__} with no names. Pass a dict such as {{"cost": array}}, '
        "a data frame, or the names of columns.",
        Option("outcomes"),
    )


def to_instruments(value: Any, unused: Array) -> Array | None:
    """Checked floats (n, d). Here as below, `unused` rows may hold any filler."""
    if value is None:
        return None
    parts = [
        _checked(part, f"instruments/{name}".rstrip("/"), unused).reshape(len(unused), -1)
        for name, part in parts_of(value, "instruments").items()
    ]
    if not sum(part.size for part in parts):
        raise DataError("`%s` has no columns. Give one, or leave it out.", Option("instruments"))
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def to_outcomes(value: Any, unused: Array) -> dict[str, Array] | None:
    """Checked floats (n,) for each name."""
    found = {}
    for name, part in {} if value is None else parts_of(value, "outcomes").items():
        if not isinstance(name, str) or not name.strip():
            raise DataError(f"`%s` has the name {name!r:.60}. Use a word.", Option("outcomes"))
        path = f"outcomes/{name}"
        found[str(name)] = arrays.column(_checked(part, path, unused), path)
    return found or None


def _checked(value: Any, name: str, unused: Array) -> Array:
    numbers = arrays.check_length(arrays.to_numbers(value, name), name, len(unused))
    arrays.check_finite(numbers, name, excused=unused)
    return arrays.cast(numbers, np.float64)


def with_reward(log: Log, outcome: str) -> Log:
    """A copy whose reward is one of the outcomes, and which has no others."""
    assert log.outcomes is not None
    other = copy.copy(log)
    other.rewards, other.outcomes = log.outcomes[outcome], None
    if (lost := log.unfollowed) is not None:
        assert lost.outcomes is not None
        rewards = lost.outcomes[outcome]
        if (gaps := ~np.isfinite(rewards)).any():
            like = other.rewards if log.terminated.all() else other.rewards[~log.terminated]
            rewards = np.where(gaps, like.mean(), rewards)
            other.notes += (
                f"{gaps.sum():,} last steps have no {outcome!r:.60}, so its mean stands in there.",
            )
        other.unfollowed = lost._replace(rewards=rewards, outcomes=None)
    return other


def without_outcomes(log: Log) -> Log:
    """A copy for a test or a second opinion, which speaks of the reward alone."""
    other, lost = copy.copy(log), log.unfollowed
    other.outcomes, other.unfollowed = None, lost and lost._replace(outcomes=None)
    return other


def take_from_states(log: TransitionRecord, instruments: Any = None, outcomes: Any = None) -> None:
    """Set those that are named among the observations. An instrument then leaves the state."""
    lost = log.unfollowed
    if outcomes is not None:
        places = _places(log, outcomes, "outcomes")

        def pick(rows: Array) -> dict[str, Array]:
            return {name: rows[:, place].astype(np.float64) for name, place in places.items()}

        log.outcomes = pick(log.observations)
        log.unfollowed = lost = lost and lost._replace(outcomes=pick(lost.observations))
    if instruments is None:
        return
    moved = list(_places(log, instruments, "instruments").values())
    titles = log.observation_names or ()
    kept = [place for place in range(len(titles)) if place not in moved]
    if not kept:
        raise DataError("`%s` names every observation. Leave a state.", Option("instruments"))
    log.instruments = log.observations[:, moved].astype(np.float64)
    log.unfollowed = lost and lost._replace(
        observations=lost.observations[:, kept],
        instruments=lost.observations[:, moved].astype(np.float64),
    )
    log.observations, log.next_observations, log.initial_observations = tree_map(
        lambda rows: rows[:, kept],
        (log.observations, log.next_observations, log.initial_observations),
    )
    log.observation_names = tuple(titles[place] for place in kept)
    log.notes += (
        f"The instruments {[titles[place] for place in moved]!s:.200} were taken out of the "
        "observations, so a policy does not see them.",
    )


def _places(log: TransitionRecord, value: Any, option: str) -> dict[str, int]:
    is_flat = isinstance(log.observations, np.ndarray) and log.observations.ndim == 2
    titles = (log.observation_names or ()) if is_flat else ()
    wanted = column_names(value) or {}
    for column in wanted.values():
        if column not in titles or column in log.categories:
            raise DataError(
                f"`%s` names {column!r:.60}, but this log has no such column of numbers. Pass "
                f"{'an array' if option == 'instruments' else 'a dict of arrays'}, a row a step.",
                Option(option),
            )
    return {name: titles.index(column) for name, column in wanted.items()}
