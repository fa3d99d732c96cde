"""Flat arrays by name, as in D4RL, d3rlpy 1.x, npz archives and plain dicts."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.episodes import Episodes, find_episodes, to_ids
from specope.data.errors import DataError
from specope.data.formats import common, goal_flags, paths
from specope.data.formats.paths import EXTRAS, Layout
from specope.data.record import COLUMNS, TransitionRecord
from specope.data.rows import any_flag, flags_of
from specope.data.spool import Fields
from specope.support.advice import Advice, Option


def read(source: Mapping[str, Any], layout: Layout, *, float_labels: bool = True) -> Fields:
    """Arrays by path, with a row for each step."""
    fields = interpret(paths.load_fields(source, layout), layout, float_labels=float_labels)
    return goal_flags.find_starts(fields) if {"terminals", "timeouts"} <= set(source) else fields


def read_mapping(source: Mapping[Any, Any], layout: Layout) -> Fields:
    """A dict of the arguments of `Dataset`, or of the same arrays under their other names."""
    stored = paths.by_text(source)
    return read(
        stored, layout, float_labels=any(paths.FIELD.get(key, key) != key for key in stored)
    )


def interpret(fields: Fields, layout: Layout, *, float_labels: bool) -> Fields:
    """Settle what the flags mean. `float_labels` lets a column of whole floats be discrete."""
    if EXTRAS in fields:
        fields |= common.read_extras(json.loads(fields.pop(EXTRAS).tobytes()))
    elif float_labels and "action_space" not in fields:
        fields["float_labels"] = True
    n = len(arrays.column(arrays.to_numbers(fields["rewards"], "rewards"), "rewards"))
    if layout.time_limit is not None and n:
        _mark_time_limit(fields, layout.time_limit)
    if layout.episodes_end and n and not {"done", "terminated"} & set(fields):
        episodes = _episodes(fields, np.zeros(n, bool))
        fields["done"] = episodes.logged(episodes.last)
    if "done" in fields:
        _split_done(fields, n, layout.episodes_end)
    for name in ("steps", "times"):
        if name in fields and not _is_clock(fields[name], n, whole=name == "steps"):
            del fields[name]
    if "steps" in fields and n:
        _check_order(fields, n)
    marks = {"truncated", "episode_id", "is_first", "next_observations"}
    if "terminated" in fields and float_labels and not marks & set(fields):
        fields["notes"] += (_NO_TIMEOUTS,)
    return fields


_NO_TIMEOUTS = Advice(
    "The log marks no time-outs, so episodes were taken to end only where it marks a terminal. If "
    "the task had a time limit, pass it as `%s`.",
    Option("time_limit"),
)


def _episodes(fields: Fields, ended: Array) -> Episodes:
    n = len(ended)
    ids = to_ids(fields["episode_id"], n) if "episode_id" in fields else None
    return find_episodes(ended, ended, ids, flags_of(fields, "is_first"), True)


def _mark_time_limit(fields: Fields, limit: int) -> None:
    if not isinstance(limit, int | np.integer) or limit < 1:
        raise DataError(f"`%s` is {limit!r}, but must be a positive integer.", Option("time_limit"))
    episodes = _episodes(fields, any_flag(fields, ("terminated", "truncated", "done")))
    timed_out = rowwise.apply(lambda step: (step + 1) % limit == 0, rowwise.elapsed(episodes.first))
    fields["truncated"] = flags_of(fields, "truncated") | episodes.logged(timed_out)


def _split_done(fields: Fields, n: int, meaning: str | None) -> None:
    done = arrays.to_flags(fields.pop("done"), "done", n)
    truncated = arrays.to_flags(fields.get("truncated"), "truncated", n)
    if "terminated" in fields or meaning == "truncated":
        fields["truncated"] = done | truncated
    elif "truncated" in fields or meaning or not done.any():
        fields["terminated"] = done & ~truncated
    else:
        raise DataError(
            "The log has a lone `done` flag, which may hide time-outs among the true endings. Pass "
            "`%s` if all are true endings, `%s` if none is, or the number of steps at which "
            "episodes time out as `%s`.",
            Option("episodes_end", "terminated"),
            Option("episodes_end", "truncated"),
            Option("time_limit"),
        )


def _is_clock(value: Any, n: int, *, whole: bool) -> bool:
    """Other things go by these names too, such as the length of a run."""
    column = arrays.to_numpy(value, "step")
    if (
        column.size != n
        or column.dtype.kind not in ("iuf" if whole else "iufMm")
        or not column.ndim
    ):
        return False
    return not whole or arrays.first_fraction(column) is None


def _check_order(fields: Fields, n: int) -> None:
    """Rows out of step order would give wrong successors and wrong start states."""
    step = arrays.to_numpy(fields["steps"], "step")
    if "episode_id" not in fields:
        return
    never = np.zeros(n, bool)
    episodes = find_episodes(never, never, to_ids(fields["episode_id"], n), None, True)
    step = step.reshape(n)
    backwards = (rowwise.take(step, episodes.successors()) < step) & ~any_flag(fields)
    if backwards.any():
        raise DataError(
            f"`step` goes backwards after row {backwards.argmax()}. Sort the rows by episode and "
            "step."
        )


def to_arrays(dataset: TransitionRecord, **renamed: str) -> dict[str, Array]:
    """The arrays, by path, from which `read` gives the same dataset."""
    names = (*COLUMNS, "initial_observations", "initial_episode", "action_features")
    found = {name: getattr(dataset, name) for name in names} | {"actions": dataset.logged_actions()}
    if (lost := dataset.logged_unfollowed()) is not None:
        found["unfollowed"] = {k: v for k, v in lost._asdict().items() if v is not None}
    extras = json.dumps(common.extras(dataset)).encode()
    result: dict[str, Array] = {EXTRAS: np.frombuffer(extras, np.uint8)}
    for name, tree in found.items():
        if tree is not None:
            result |= common.flatten(tree, renamed.get(name, name))
    return result
