"""Take rows out of the keywords of `Dataset`, and get those keywords back from a checked log."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from specope.data import arrays, frames
from specope.data.arrays import Array
from specope.data.episodes import Episodes, find_episodes, to_ids
from specope.data.errors import DataError
from specope.data.observations import to_tree
from specope.data.record import (
    COLUMNS,
    Log,
    TransitionRecord,
    Unfollowed,
)
from specope.data.spool import Fields
from specope.data.tree import concatenate, leaves, take, tree_map, tuple_like

PER_ROW = (*COLUMNS, "is_first", "row")
# Part of the note that `Dataset` makes if it had to take start states from rows out of order.
OUT_OF_ORDER = "observation is not the observation of the row that follows"


def flags_of(fields: Fields, name: str) -> Array:
    """A flag of each row, which is false if the log lacks it."""
    return arrays.to_flags(fields.get(name), name, len(fields["rewards"]))


def any_flag(fields: Fields, names: Sequence[str] = ("terminated", "truncated")) -> Array:
    """The rows in which any of these flags is set."""
    return np.asarray(np.any([flags_of(fields, name) for name in names], axis=0))


def episodes_in(fields: Fields) -> Episodes:
    """The episodes that `Dataset` would find."""
    ids, is_first = fields.get("episode_id"), fields.get("is_first")
    return find_episodes(
        flags_of(fields, "terminated"),
        flags_of(fields, "truncated"),
        None if ids is None else to_ids(ids, len(fields["rewards"])),
        None if is_first is None else flags_of(fields, "is_first"),
        has_next=fields.get("next_observations") is not None,
    )


def map_leaves(function: Callable[..., Any], value: Any, *arguments: Any) -> Any:
    """Like `tree_map`, for parts that are not yet arrays."""
    if isinstance(value, Mapping):
        return {key: map_leaves(function, value[key], *arguments) for key in value}
    if isinstance(value, tuple):
        return tuple_like(value, [map_leaves(function, part, *arguments) for part in value])
    return function(value, *arguments)


def take_rows(fields: Fields, rows: Array) -> Fields:
    """Some rows, by mask or by number. The others are not checked, so they may hold anything."""
    n, rows = len(fields["rewards"]), np.flatnonzero(rows) if rows.dtype == bool else rows

    def pick(leaf: Any, name: str) -> Any:
        if not isinstance(leaf, list) and not hasattr(leaf, "iloc") and not frames.is_frame(leaf):
            return arrays.gather(arrays.check_length(arrays.to_numpy(leaf, name), name, n), rows)
        if len(leaf) != n:
            raise DataError(f"`{name}` has {len(leaf)} rows but `rewards` has {n} rows.")
        if isinstance(leaf, list):
            return [leaf[row] for row in rows.tolist()]
        return getattr(leaf, "iloc", leaf)[rows]

    taken = dict(fields)
    for name in set(PER_ROW) & set(fields):
        value = fields[name]
        taken[name] = map_leaves(
            pick, to_tree(value, name, n) if isinstance(value, tuple) else value, name
        )
    return taken


def follows_on(fields: Fields, rows: Array, others: Array) -> bool:
    """Whether the next observation of each of `rows` is the observation of its row in `others`."""
    if "next_observations" not in fields or not len(rows):
        return False
    sides = []
    for name, at in (("next_observations", rows), ("observations", others)):
        value = take_rows({name: fields[name], "rewards": fields["rewards"]}, at)[name]
        sides.append(
            [value.to_numpy()] if frames.is_frame(value) else leaves(to_tree(value, name, len(at)))
        )
    return all(np.array_equal(a.ravel(), b.ravel()) for a, b in zip(*sides, strict=False))


def cut_short(fields: Fields, lost: Array) -> Fields:
    """Without the steps `lost`, which close their episodes and become unfollowed steps.

    `fields` must have an `episode_id`.
    """
    if not lost.any():
        return fields
    if "next_observations" not in fields:
        # The first lost row of an episode stays, since it holds the next observation of a step.
        rows, gone = np.flatnonzero(lost), lost.copy()
        gone[rows[np.unique(fields["episode_id"][rows], return_index=True)[1]]] = False
        return take_rows(fields, ~gone)
    part = take_rows(fields, lost)
    unfollowed = Unfollowed._make(map(part.get, Unfollowed._fields)).after(fields.get("unfollowed"))
    return take_rows(fields, ~lost) | {"unfollowed": unfollowed}


def first_kept(ids: Array, is_first: Array, keep: Array) -> Array:
    """The first row that is kept of each episode that has a row marked `is_first`."""
    rows, first = np.flatnonzero(keep & np.isin(ids, ids[is_first])), np.zeros(len(ids), bool)
    first[rows[np.unique(ids[rows], return_index=True)[1]]] = True
    return first


def episodes_of(log: TransitionRecord) -> Episodes:
    """Those of a checked log."""
    return find_episodes(log.terminated, log.truncated, log.episode_id, None, True)


def with_rows(log: Log, rows: Array) -> Log:
    """A copy with some rows of each column. Its episodes are yet to be numbered again."""
    part = copy.copy(log)
    for name in COLUMNS:
        if (tree := getattr(log, name)) is not None:
            setattr(part, name, tree_map(lambda leaf: arrays.gather(leaf, rows), tree))
    return part


def end_rows(log: TransitionRecord) -> Array:
    """The last row of each episode."""
    rows = np.flatnonzero(log.terminated | log.truncated)
    return rows[np.argsort(log.episode_id[rows])]


def usable_rows(log: Any) -> Fields:
    """The keywords of a `Dataset`, with its start states as marks on its rows where they can be."""
    fields = {name: value for name, value in log.arguments().items() if value is not None}
    if log.initial_episode is not None:
        del fields["initial_observations"]
        started = np.isin(np.arange(log.n_episodes), log.initial_episode)
        if not started.all():
            everything = np.ones(len(log), bool)
            fields["is_first"] = first_kept(log.episode_id, started[log.episode_id], everything)
    return fields


def logged_rows(log: Any) -> Fields:
    """As `usable_rows`. If next observations were not logged, the rows left out are put back."""
    fields, lost = usable_rows(log), log.logged_unfollowed()
    episodes = episodes_of(log)
    ends = end_rows(log)
    cut = ends[log.truncated[ends]]
    if log.n_dropped != (0 if lost is None else len(lost.rewards)):
        return fields
    if episodes.jumps(log.observations, log.next_observations).any():
        return fields
    if lost is None:
        last_step = take(log.observations, ends), take(log.next_observations, ends)
        if not len(cut) and all(map(np.array_equal, *map(leaves, last_step))):
            del fields["next_observations"]
        return fields
    ids = lost.episode_id.copy()
    orphans = np.flatnonzero(ids < 0)
    if not np.array_equal(np.sort(ids[ids >= 0]), log.episode_id[cut]):
        return fields
    places, is_start = ends[ids] + 0.25, np.zeros(len(ids), bool)
    places[orphans], ids[orphans] = len(log), log.n_episodes + np.arange(len(orphans))
    if log.initial_episode is not None and (log.initial_episode < 0).sum() == len(orphans):
        # The start states are in logged order, which places an episode that has no usable row.
        before = np.maximum.accumulate(log.initial_episode)[log.initial_episode < 0]
        places[orphans], is_start[orphans] = np.r_[ends, -1][before] + 0.5, True
    elif log.initial_episode is not None and "is_first" not in fields:
        fields["is_first"] = episodes.logged(episodes.first)
    del fields["next_observations"], fields["unfollowed"]
    more = {name: take(fields[name], ends[lost.episode_id]) for name in PER_ROW if name in fields}
    more |= {name: value for name, value in lost._asdict().items() if value is not None}
    more |= {"episode_id": ids, "is_first": is_start}
    more |= {"terminated": np.zeros(len(ids), bool), "truncated": np.ones(len(ids), bool)}
    fields["truncated"] = np.zeros(len(log), bool)
    fields |= {name: concatenate([fields[name], more[name]]) for name in PER_ROW if name in fields}
    return take_rows(fields, np.argsort(np.r_[np.arange(len(log)), places], kind="stable"))
