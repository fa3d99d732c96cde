"""Tianshou's replay buffers, in memory or as `save_hdf5` writes their attributes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats import common, flat, paths, rings
from specope.data.formats.bounds import to_bounds
from specope.data.formats.hdf5 import open_archive
from specope.data.formats.paths import Layout, Stored
from specope.data.spool import Fields
from specope.data.tree import leaves
from specope.support.advice import Advice, Option

STEPS = "_meta"

_COUNTS = ("_size", "_insertion_idx", "_index", "last_index", "_lengths", "_offset", "stack_num")
_OLDEST = Advice(
    "The buffer is full and may have overwritten its beginning, so its oldest row was not counted "
    "as a start state. To give the start states, pass `%s`.",
    Option("initial_observations"),
)
_UNSCALED = Advice(
    "Tianshou stores a policy's continuous actions before it clips them to [-1, 1] and maps them "
    "to the environment's bounds. They were read as stored. Pass `%s` and `%s` to have them in the "
    "environment's units, or `%s` to confirm.",
    Option("scaled_actions", True),
    Option("action_space"),
    Option("scaled_actions", False),
)
_NO_NEXT = (
    "The buffer holds no `obs_next`, so each row was taken to lead to the following one. If the "
    "environments were reset in mid-episode, as by collect(reset_before_collect=True), two "
    "episodes were read as one. Record without ignore_obs_next to have that noticed."
)
_STACKED = (
    "The buffer's stack_num was not applied: the log holds single frames. If the policy expects "
    "stacked frames, stack them first."
)


def read(
    source: Any,
    layout: Layout,
    *,
    scaled_actions: bool | None = None,
    action_space: Any = None,
    initial_observations: Any = None,
) -> Fields:
    """Read the filled rows in time order, one environment after another.

    Args:
        source: A file, a `ReplayBuffer` or a `VectorReplayBuffer`.
        layout: Paths are those of a batch, such as `info/cost`.
        scaled_actions: Whether Box actions are stored as a policy emits them, for [-1, 1].
        action_space: The environment's.
        initial_observations: The start states, if the caller knows them.
    """
    has_starts = initial_observations is not None
    if isinstance(source, Path):
        with open_archive(source) as archive:
            root = archive.root
            counts = {key: archive.get(root, key) for key in _COUNTS if key in root}
            steps = archive.stored(archive.child(root, STEPS), layout.roots)
            fields = _read_rings(steps, {**root.attrs, **counts}, layout, has_starts)
    else:
        fields = _read_rings(common.by_path(vars(source)[STEPS]), vars(source), layout, has_starts)
    if scaled_actions:
        if action_space is None:
            raise DataError(
                "It holds no bounds for the actions. Pass `%s`.", Option("action_space")
            )
        fields["actions"] = to_bounds(fields["actions"], action_space)[0]
    elif scaled_actions is None and any(a.dtype.kind == "f" for a in leaves(fields["actions"])):
        fields["notes"] += (_UNSCALED,)
    return fields


def _read_rings(
    steps: Mapping[str, Any], counts: Mapping[str, Any], layout: Layout, has_starts: bool
) -> Fields:
    sizes = np.ravel(counts.get("_lengths", counts.get("_size", 0)))
    if not sizes.any():
        raise DataError("The log is empty: the replay buffer holds no steps yet.")
    capacity = len(steps["rew"])
    edges = np.r_[counts.get("_offset", 0), capacity]
    cursors = np.ravel(counts.get("last_index", -1)) + 1 - edges[:-1]
    # `from_data` fills a buffer and leaves `last_index` at 0. A count that is pickled has a shape.
    stated = counts.get("_insertion_idx", counts.get("_index", ()))
    if "_offset" not in counts and not np.ndim(stated):
        cursors = np.ravel(stated)
    parts = zip(edges[:-1], cursors, sizes, strict=True)
    rows = np.concatenate(
        [edge + np.roll(np.arange(size), -cursor) for edge, cursor, size in parts]
    )
    ring = np.repeat(np.arange(len(sizes)), sizes)
    oldest, is_full = np.r_[True, np.diff(ring) != 0], sizes == np.diff(edges)

    def in_order(path: str) -> Array:
        column = arrays.to_numpy(steps[path], path)
        if column.shape[:1] != (capacity,):
            raise DataError(
                f"`{path}` is stored as a pickle, which can run code; if you trust the file, load "
                "it with Tianshou and pass the buffer."
            )
        return arrays.gather(column, rows)

    fields = paths.load_fields(Stored(steps, in_order), layout) | {"is_first": oldest}
    fields = flat.interpret(fields, layout, float_labels=False)
    fields = rings.find_starts(fields, oldest, ~is_full[ring], has_starts=has_starts)
    notes = {
        _OLDEST: is_full.any() and not has_starts,
        _NO_NEXT: "next_observations" not in fields,
        _STACKED: counts.get("stack_num", 1) > 1,
    }
    return fields | {"notes": (*fields["notes"], *filter(notes.get, notes))}
