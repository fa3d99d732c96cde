"""The range that each column has in the log, and the walls at its edges.

A *wall* is an edge from which logged episodes go on: a sensor that saturates, a speed that is
capped, a flag, a stock that is empty.
"""

import numpy as np

from specope.data.arrays import Array
from specope.ope.inputs import StateCoder
from specope.ope.simulator import tuning


class Limits:
    """All states are scaled, [n, columns].

    Args:
        reached: The next states of logged rows that did not end.
        usual_step: The size of a step in each column.

    Attributes:
        walls: Each column's lower and upper one, [2, columns]. They are infinite where it has none.
    """

    def __init__(self, coder: StateCoder, reached: Array, usual_step: Array) -> None:
        scaler, half, leeway = coder.scaler, coder.whole / 2, tuning.LEEWAY * usual_step
        ends = np.stack([scaler.low, scaler.high, scaler.low - half, scaler.high + half])
        edges, outer = np.split(scaler(ends)[:, coder.kept], 2)
        is_wall = _at(reached, edges).sum(1) >= tuning.ROWS_AT_A_WALL
        nowhere = np.array([[-np.inf], [np.inf]], edges.dtype)
        self.walls = np.where(is_wall, edges, nowhere)
        self._range = outer + np.stack([-leeway, leeway])
        self._cliffs = np.where(is_wall, nowhere, self._range)

    def sides(self, states: Array) -> Array:
        """-1 at the lower wall, 1 at the upper one, and else 0."""
        below, above = _at(states, self.walls).astype(np.int8)
        return above - below

    def escapes(self, states: Array) -> Array:
        """Which of the states lie clearly beyond the range."""
        return _beyond(states, *self._range).sum(1) > 0

    def overshoots(self, states: Array) -> Array:
        """In which columns they lie clearly beyond an edge that is no wall."""
        return _beyond(states, *self._cliffs)


def _at(states: Array, edges: Array) -> Array:
    """[2, n, columns]."""
    return np.abs(states - edges[:, None]) <= 1e-5


def _beyond(states: Array, low: Array, high: Array) -> Array:
    return (states < low) | (states > high)
