"""Cuts rows into cells of like rows, by a regression tree.

scikit-learn's trees search every threshold, and so sort rows by the noise that a cell must keep.
"""

import numpy as np

from specope.data.arrays import Array

# How much the columns' variance counts, all together, beside one outcome. It keeps a cell narrow
# in a column that matters only many steps later, and lets no crowd of idle columns take the cuts.
_GEOMETRY = 1.0


class Partition:
    """Each cut is at the mean of the column that best separates the `outcomes` [n, t].

    Attributes:
        cells: The cell of each of the rows `columns` [n, p]. Each holds at least `least` rows.
    """

    def __init__(self, columns: Array, outcomes: Array, least: int) -> None:
        outcomes = outcomes / _std(outcomes)
        weights = _GEOMETRY / columns.shape[1] / _std(columns) ** 2
        self.cells, self.n_cells = np.zeros(len(columns), np.int64), 0
        # For each node: its column (-1 in a leaf), its threshold, and its first child or its cell.
        nodes: list[tuple[int, float, int]] = []
        waiting = [np.arange(len(columns))]
        for rows in waiting:
            cut = _best_cut(columns[rows], outcomes[rows], weights, least)
            if cut is None:
                nodes.append((-1, 0.0, self.n_cells))
                self.cells[rows] = self.n_cells
                self.n_cells += 1
            else:
                nodes.append((*cut, len(waiting)))
                above = columns[rows, cut[0]] > cut[1]
                waiting += [rows[~above], rows[above]]
        self._column, self._threshold, self._link = map(np.array, zip(*nodes, strict=True))

    def __call__(self, columns: Array) -> Array:
        """The cells of other rows."""
        node, moving = np.zeros(len(columns), np.int64), np.arange(len(columns))
        while len(moving := moving[self._column[node[moving]] >= 0]):
            at = node[moving]
            node[moving] = self._link[at] + (
                columns[moving, self._column[at]] > self._threshold[at]
            )
        return self._link[node]


def _std(values: Array) -> Array:
    std = values.std(0, dtype=np.float64)
    return np.where(std > 1e-6, std, np.inf)


def _best_cut(
    columns: Array, outcomes: Array, weights: Array, least: int
) -> tuple[int, float] | None:
    n = len(columns)
    if n < 2 * least:
        return None
    means = columns.mean(0, dtype=np.float64).astype(columns.dtype)
    above = columns > means
    count = above.sum(0)
    allowed = np.minimum(count, n - count) >= least
    if not allowed.any():
        return None
    sums = above.T @ (outcomes - outcomes.mean(0))
    gain = (sums**2).sum(1) / np.maximum(count * (n - count), 1) + weights * columns.var(0)
    best = int(np.where(allowed, gain, -1).argmax())
    return best, float(means[best])
