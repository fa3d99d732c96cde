"""Logs that keep each episode apart: dicts in a list, or the groups of an HDF5 file."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.errors import DataError
from specope.data.formats import common, flat, paths
from specope.data.formats.hdf5 import Archive, open_archive
from specope.data.formats.paths import Layout
from specope.data.observations import to_tree
from specope.data.spool import Fields, TreeSpool
from specope.data.tree import take
from specope.support.advice import Option

_FLAGS = ("terminated", "truncated", "done")
_CUT = "Some episodes go on after they are done; those steps were left out."


def read(episodes: Iterable[Mapping[str, Any]], layout: Layout) -> Fields:
    """A mapping for each episode, of T steps and T or T + 1 observations."""
    return collect(map(paths.by_text, episodes), layout)


def collect(episodes: Iterable[Mapping[str, Any]], layout: Layout, done: str = "") -> Fields:
    """Join episodes end to end.

    Args:
        episodes: The arrays of each, by path. A flag may be one value, for the last step.
        layout: Where their fields are.
        done: If the format sets a lone `done` at time-outs too, its name there. The first such
            flag ends an episode, and the episodes' lengths tell which endings are time-outs.
    """
    spool, notes, lengths = TreeSpool("episode"), dict[str, None](), list[tuple[int, int]]()
    for number, episode in enumerate(episodes):
        fields = paths.load_fields(episode, layout)
        notes |= dict.fromkeys(fields.pop("notes"))
        block = _steps_of(fields)
        kept = n = len(block["rewards"])
        if done and "done" in block and layout.episodes_end == "truncated":
            del block["done"]
        elif done and "done" in block and block["done"][:-1].any():
            kept, notes[_CUT] = int(np.argmax(block["done"] != 0)) + 1, None
        spool.append(take(block | {"episode_id": np.full(n, number)}, slice(kept)))
        lengths += [(n, kept)] * bool(n)
    if not lengths:
        raise DataError("The log is empty: it holds no transition. Give at least one step.")
    fields = spool.finish() | {"notes": tuple(notes)}
    is_told = layout.episodes_end is not None or layout.time_limit is not None
    if done and not is_told and fields.keys() & _FLAGS == {"done"}:
        _settle_done(fields, np.array(lengths), done)
    return flat.interpret(fields, layout, float_labels=False)


def _steps_of(fields: Fields) -> Fields:
    """The fields of one episode, with a row for each step."""
    n = len(arrays.column(arrays.to_numbers(fields["rewards"], "rewards"), "rewards"))
    block = {key: fields[key] for key in fields if key not in ("episode_id", "steps", "times")}
    for flag in block.keys() & _FLAGS:
        if not (value := arrays.to_numpy(block[flag], flag)).ndim:
            block[flag] = (np.arange(n) == n - 1) & bool(value)
    if "next_observations" not in block:
        with suppress(DataError):  # It fits only if the final observation is stored too.
            states = to_tree(block["observations"], "observations", n + 1)
            block["observations"] = take(states, slice(n))
            block["next_observations"] = take(states, slice(1, None))
    return {field: to_tree(value, field, n) for field, value in block.items()}


def _settle_done(fields: Fields, counts: arrays.Array, name: str) -> None:
    """Put `terminated` in place of `done`, from how many steps each episode had and kept."""
    lengths, kept = counts.T
    tails = np.cumsum(kept) - 1
    done = arrays.to_flags(fields.pop("done"), name, tails[-1] + 1)[tails]
    # If one of the longest episodes has no flag, then time-outs get none.
    if done[lengths == lengths.max()].all():
        done, note = common.settle_endings(np.ones_like(done), lengths, done, kept < lengths, name)
        fields["notes"] += (note,)
    fields["terminated"] = np.zeros(tails[-1] + 1, bool)
    fields["terminated"][tails] = done


def find_groups(archive: Archive) -> tuple[Any, list[str]] | None:
    """The group that holds a numbered group for each episode, and their names in order."""
    if "rewards" in map(paths.field_of, archive.root):
        return None
    outer = archive.groups(archive.root)
    for parent in (archive.root, *outer.values()):
        names = [name for name in archive.groups(parent) if re.search(r"\d", name)]
        # Arrays at the top are the steps themselves, unless the groups plainly hold those.
        is_bare = len(outer) == len(archive.root)
        if names and (is_bare or "actions" in map(paths.field_of, parent[names[0]])):
            return parent, sorted(names, key=lambda name: common.by_number(Path(name)))
    return None


def read_groups(path: Path, layout: Layout, *, split: str | None = None) -> Fields:
    """An HDF5 file with a group for each episode, as robomimic's `data/demo_0`.

    Args:
        path: The file.
        layout: Where the fields are inside each group.
        split: One of the lists of episodes that robomimic keeps under `mask`, such as "train".
    """
    with open_archive(path) as archive:
        parent, names = find_groups(archive) or (archive.root, [])
        if split is not None:
            listed = _split(archive, split)
            names = [name for name in names if name in listed]
        is_robomimic = all(re.fullmatch(r"demo_\d+", name) for name in names)
        if names and is_robomimic and layout.observations is None and "obs" in parent[names[0]]:
            layout = replace(layout, observations="obs")  # Its `states` are the simulator's.
        episodes = (archive.stored(parent[name], layout.roots) for name in names)
        return collect(episodes, layout, "dones" * is_robomimic) | {"float_labels": True}


def _split(archive: Archive, split: str) -> set[str]:
    masks = archive.groups(archive.root).get("mask", ())
    if split not in list(masks):
        raise DataError(f"`%s` is {split!r:.60}, but the file has {list(masks)}.", Option("split"))
    return set(archive.get(masks, split).astype(str).tolist())
