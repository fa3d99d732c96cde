"""Flat HDF5 files, as D4RL and d3rlpy before 2.0 write them."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from specope.data import arrays
from specope.data.formats import flat, goal_flags
from specope.data.formats.hdf5 import open_archive, write_arrays
from specope.data.formats.paths import Layout, Stored
from specope.data.record import TransitionRecord
from specope.data.spool import Collector, Fields

_ANTMAZE = re.compile("ant[-_]?maze", re.IGNORECASE)
_D3RLPY_SETTINGS = ("create_mask", "mask_size")
_OLD_D3RLPY = (
    "The file has the layout of d3rlpy before 1.1, so each action's reward was taken from the "
    "following row, and each episode's last row is only its final observation. If the rewards are "
    "in their actions' own rows, pass the arrays in a dict instead."
)


def read(path: Path, layout: Layout) -> Fields:
    """Read the known arrays. Groups such as `infos` and `metadata` are opened only if named."""
    with open_archive(path) as archive:
        stored = archive.stored(archive.root, layout.roots)
        nodes = Stored((key for key in stored if key not in _D3RLPY_SETTINGS), stored.__getitem__)
        fields = flat.read(nodes, layout)
        if "discrete_action" not in nodes:
            is_antmaze = _ANTMAZE.search(path.name)
            return goal_flags.find_starts(fields, is_antmaze=True) if is_antmaze else fields
        if "version" not in nodes:
            fields = _from_old_d3rlpy(fields)
        return fields | {"float_labels": bool(archive.get(archive.root, "discrete_action"))}


def _from_old_d3rlpy(fields: Fields) -> Fields:
    """There a row holds a state, with the reward and the ending that led to it."""
    states, actions, rewards = (fields[key] for key in ("observations", "actions", "rewards"))
    n = len(rewards)
    arrays.check_length(states, "observations", n)
    arrays.check_length(actions, "actions", n)
    ended, cut = (arrays.to_flags(fields.get(key), key, n) for key in ("terminated", "truncated"))
    collector = Collector()
    collector.note(_OLD_D3RLPY, *fields.get("notes", ()))
    for start, stop in pairwise([0, *np.flatnonzero((ended | cut)[:-1]) + 1, n] if n else []):
        taken, step_rewards = actions[start : stop - 1], rewards[start + 1 : stop]
        collector.add(states[start:stop], taken, step_rewards, ended[stop - 1])
    return collector.finish()


def write(dataset: TransitionRecord, path: Path) -> None:
    """Write D4RL's layout."""
    write_arrays(flat.to_arrays(dataset, terminated="terminals", truncated="timeouts"), path)
