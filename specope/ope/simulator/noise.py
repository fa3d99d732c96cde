"""Noise that is drawn from a prediction's residuals in similar rows."""

import numpy as np
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.learn.neighbours import Cells, draw_anchors
from specope.ope.simulator import tuning


class NeighbourNoise(Cells):
    """It assumes no shape, so it holds a slipped action as well as the jolt of a contact. Where a
    member is biased, it also draws that bias back out.

    Args:
        keys: What makes rows similar, [n, p].
        residuals: Of each member in each row, [M, n, d].
        weights: How much each row counts for each member, [M, n].
    """

    def __init__(
        self, keys: Tensor, residuals: Tensor, weights: Array, rng: np.random.Generator
    ) -> None:
        anchors = draw_anchors(keys, tuning.ROWS_A_NOISE_CELL, rng)
        # An anchor that repeats another gets no rows.
        used, cell = np.unique(Cells(anchors).cell_of(keys), return_inverse=True)
        super().__init__(anchors[used])
        order = np.argsort(cell, kind="stable")
        self._totals = np.pad(weights[:, order].cumsum(1), ((0, 0), (1, 0)))
        self._edges = np.r_[0, np.bincount(cell).cumsum()]
        self._residuals = _without_own_error(to_array(residuals)[:, order], self._edges)

    def draw(self, keys: Tensor, members: Array, uniform: Array) -> Array:
        """A residual [n, d] for each of the `keys`, from its member, by its `uniform` number."""
        cells, rows = self.cell_of(keys), np.empty(len(keys), np.int64)
        first, stop = self._edges[cells], self._edges[cells + 1]
        for member, totals in enumerate(self._totals):
            asked = members == member
            low, high = totals[first[asked]], totals[stop[asked]]
            rows[asked] = np.searchsorted(totals, low + uniform[asked] * (high - low), "right") - 1
        return self._residuals[members, rows.clip(first, stop - 1)]


def _without_own_error(residuals: Array, edges: Array) -> Array:
    """Narrow the residuals [M, n, d] of each cell by what their members' own errors explain.

    A residual holds the task's noise and the member's error, and a step holds that error once
    more. Left so, a good policy is jostled more than it ever was. The members' variance measures
    the error, so a noisy task that is well learned keeps all its noise.
    """
    if len(residuals) < 2:
        return residuals
    sizes = np.diff(edges)

    def mean_in_cell(values: Array) -> Array:
        means = np.add.reduceat(values, edges[:-1], -2) / sizes[:, None]
        return means.astype(values.dtype).repeat(sizes, -2)

    bias = mean_in_cell(residuals)
    centred = residuals - bias
    own = mean_in_cell(centred.var(0, ddof=1).sum(1, keepdims=True))
    total = mean_in_cell(np.square(centred).mean(0).sum(1, keepdims=True))
    return bias + np.sqrt((1 - 2 * own / (total + 1e-12)).clip(min=0)) * centred
