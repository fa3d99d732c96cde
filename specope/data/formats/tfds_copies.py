"""What tensorflow-datasets' copies of D4RL logs get wrong.

They are known by their name, or else by the marks that the conversion leaves.
"""

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.formats import goal_flags
from specope.data.formats.common import UNKNOWN_STARTS
from specope.data.spool import Fields
from specope.data.tree import leaves
from specope.support.advice import Advice, Option

EXPORT_NAME = "log"  # What our own exports are called.

_SHARED_FINAL = (
    "All episodes close with one and the same observation, as in the TFDS copies of D4RL logs, "
    "where it is not theirs. The last transition of each truncated episode was left out."
)
_FRAGMENTS = Advice(
    f"{UNKNOWN_STARTS}: the TFDS copy of a D4RL antmaze log opens an episode after every step at "
    "the goal, where nothing was reset, and this log looks like one. Pass the task's start states "
    "as `%s`, or load the original HDF5 file.",
    Option("initial_observations"),
)


def correct(fields: Fields, name: str, *, knows_starts: bool) -> Fields:
    """The fields of RLDS episodes, less what such a copy made up."""
    if fields["next_observations"] is None or name == EXPORT_NAME:
        return fields
    last = np.flatnonzero(fields["terminated"] | fields["truncated"])
    lengths = np.diff(last, prepend=-1)
    ended = fields["terminated"][last]
    is_named = "d4rl" in name
    if not knows_starts and (
        (is_named and "antmaze" in name and ended.any()) or _is_cut_at_goals(fields, last, lengths)
    ):
        fields = fields | {"notes": (*fields["notes"], _FRAGMENTS)}
    if ended.all() or not _shares_final(fields, last, is_named):
        return fields
    usable = ended | (lengths > 1)
    tied = fields.get("initial_episode")
    if tied is not None:
        tied = np.r_[np.where(usable, np.cumsum(usable) - 1, -1), -1][tied]
    notes = (*fields["notes"], _SHARED_FINAL)
    return fields | {"next_observations": None, "initial_episode": tied, "notes": notes}


def _equal_rows(column: Array, row: Array) -> Array:
    return np.concatenate([~arrays.by_row(column[part] != row) for part in arrays.chunks(column)])


def _shares_final(fields: Fields, last: Array, is_named: bool) -> bool:
    """Whether every episode ends in one observation, and not because the task leads there."""
    before, after = (leaves(fields[key]) for key in ("observations", "next_observations"))
    if len(after) > 1 or len(last) < 2:
        return False
    final = after[0][last[0]]
    if not all(np.array_equal(after[0][row], final) for row in last):
        return False
    if is_named:
        return True
    varies = any(not np.array_equal(before[0][row], before[0][last[0]]) for row in last)
    return varies and final.dtype.kind == "f" and not _equal_rows(before[0], final).any()


def _is_cut_at_goals(fields: Fields, last: Array, lengths: Array) -> bool:
    """Whether a few long episodes reach a goal, and more of them begin at it and end at once."""
    ended = fields["terminated"][last]
    after = leaves(fields["next_observations"])
    if not ended.any() or any(leaf[row].any() for leaf in after for row in last[ended]):
        return False  # The conversion closes a terminated episode with zeros.
    at_once, soon, later = np.bincount(np.minimum(lengths[ended], 3), minlength=4)[1:]
    pays_at_goal = np.array_equal(np.flatnonzero(fields["rewards"]), last[ended])
    if pays_at_goal and at_once >= later > 0 and at_once > max(1, 5 * soon):
        return True
    # Fragments that are still in their order join up.
    flat = {key: fields[key] for key in ("observations", "rewards", "terminated", "truncated")}
    return goal_flags.find_starts(flat) is not flat
