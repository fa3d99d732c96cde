"""Replay buffers that overwrite their oldest rows, with a ring for each environment."""

from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.episodes import find_episodes
from specope.data.formats.common import UNKNOWN_STARTS
from specope.data.spool import Fields
from specope.support.advice import Advice, Option

_UNORDERED = Advice(
    f"{UNKNOWN_STARTS}: many rows of the buffer do not lead to the row that follows, so it was not "
    "filled in time order. Pass `%s`.",
    Option("initial_observations"),
)


def find_starts(
    fields: Fields, oldest: Array, keeps_start: Any, *, has_starts: bool, is_ordered: bool = False
) -> Fields:
    """The fields with their start states, and with a flag wherever an episode breaks off.

    Args:
        fields: One ring after another, each from its oldest row.
        oldest: Whether a row opens a ring.
        keeps_start: Whether such a row is the first that was ever written there.
        has_starts: Whether the caller gave the start states.
        is_ordered: Whether the buffer is known to have been filled in time order.
    """
    n, newest = len(oldest), np.roll(oldest, -1)
    ended, cut = (arrays.to_flags(fields.get(key), key, n) for key in ("terminated", "truncated"))
    done, broken, notes = ended | cut, np.zeros(n, bool), []
    if (following := fields.get("next_observations")) is not None:
        episodes = find_episodes(done, newest, None, None, True)
        broken = episodes.jumps(fields["observations"], following)
    is_ordered = is_ordered or broken.sum() <= max(3 * oldest.sum(), (~done).sum() / 4)
    if is_ordered and broken.any():
        notes.append(
            f"{broken.sum():,} episodes break off with no flag, as when learn() or collect() is "
            "called again. They were read as truncated, and the rows after them as start states."
        )
    elif broken.any() and not has_starts:
        notes.append(_UNORDERED)
    return fields | {
        "truncated": cut | broken | newest,
        "is_first": np.where(oldest, keeps_start, np.roll(done | (broken & is_ordered), 1)),
        "notes": (*fields.get("notes", ()), *notes),
    }
