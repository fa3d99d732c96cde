"""Terminal flags that mark a goal and no reset, as in D4RL's antmaze logs.

Those flags were set after collection, on each row that leads near the goal, while the run went on
to its time-out. They end the return, but the rows after them are not start states.
"""

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.spool import Fields
from specope.support.advice import Advice, Option

_SAMPLE = 256
_USUAL = 0.9  # The quantile that stands for an ordinary step. Unmarked resets must be rarer.
_JUMP = 3.0  # A move of this many ordinary steps is a reset.
_MOST = 0.8


def _some(rows: Array, count: int = _SAMPLE) -> Array:
    return rows[:: len(rows) // count + 1]


class _Ruler:
    """Distances between the states of a log, in units of its ordinary step."""

    def __init__(self, states: Array, unflagged: Array) -> None:
        self._states = states.reshape(len(states), -1)
        rows = _some(unflagged, _SAMPLE**2)
        moves = np.abs(self._states[rows + 1].astype(float) - self._states[rows])
        usual = np.quantile(moves, _USUAL, axis=0)
        scale = np.where(usual > 0, usual, moves.max(axis=0))
        self._scale = np.where(scale > 0, scale, 1.0)
        self._scale *= np.quantile(self.steps(rows), _USUAL) or 1.0

    def between(self, rows: Array, others: Array) -> Array:
        moves = self._states[rows].astype(float) - self._states[others]
        return np.linalg.norm(moves / self._scale, axis=-1)

    def steps(self, rows: Array) -> Array:
        """How far it is from each row to the next."""
        parts = np.array_split(rows, len(rows) // _SAMPLE**2 + 1)
        return np.concatenate([self.between(part, part + 1) for part in parts])


def find_starts(fields: Fields, *, is_antmaze: bool = False) -> Fields:
    """The fields of a flat log, with the true start states if its terminal flags reset nothing.

    They reset nothing if, after most of them, the state moves by an ordinary step and stays far
    from where episodes begin. A log that `is_antmaze` need not show the second.
    """
    states = fields["observations"]
    if {"episode_id", "is_first", "initial_observations"} & fields.keys():
        return fields
    if not isinstance(states, np.ndarray) or states.ndim > 2 or states.dtype.kind not in "iuf":
        return fields
    n = len(fields["rewards"])
    arrays.check_length(states, "observations", n)
    goal, cut = (arrays.to_flags(fields.get(key), key, n) for key in ("terminated", "truncated"))
    unflagged, reached, timeouts = (
        np.flatnonzero(flags[:-1]) for flags in (~goal & ~cut, goal & ~cut, cut)
    )
    if not (len(unflagged) and len(reached) and cut.any()) or arrays.non_finite_rows(states).any():
        return fields
    ruler = _Ruler(states, unflagged)
    tried = _some(reached)
    steps = ruler.steps(tried)
    if np.mean(steps < _JUMP) < _MOST:
        return fields

    notes: list[str] = [_GOAL_FLAGS]
    resets = timeouts
    if len(timeouts) and "next_observations" not in fields:
        marked = timeouts[ruler.steps(timeouts) >= _JUMP]
        others = np.flatnonzero(~cut[:-1])
        unmarked = others[ruler.steps(others) >= _JUMP]
        missed = len(timeouts) - len(marked)
        if missed >= len(marked) and missed / 2 <= len(unmarked) <= 2 * len(timeouts) + 1:
            resets, notes = np.union1d(marked, unmarked), [*notes, _OUT_OF_STEP]
    starts = _some(np.r_[0, resets + 1], _SAMPLE // 4)
    from_start = np.median(ruler.between(tried[:, None] + 1, starts), axis=1)
    if not is_antmaze and np.mean(steps < from_start / 2) < _MOST:
        return fields

    first = np.zeros(n, bool)
    first[np.r_[0, resets + 1, reached[ruler.steps(reached) >= _JUMP] + 1]] = True
    return fields | {
        "is_first": first,
        "truncated": np.r_[first[1:], True],
        "notes": (*fields.get("notes", ()), *notes),
    }


_GOAL_FLAGS = Advice(
    "The state moves on without a reset after the terminal flags, as in D4RL's antmaze logs. A "
    "flag still ends the return, but only the first row and the rows after a reset are start "
    "states. Pass `%s` to choose others.",
    Option("initial_observations"),
)
_OUT_OF_STEP = (
    "The time-outs are out of step with the resets, as in early antmaze files, so episodes were "
    "cut where the state jumps."
)
