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
        self._residuals = to_array(residuals)[:, order]
        self._totals = np.pad(weights[:, order].cumsum(1), ((0, 0), (1, 0)))
        self._edges = np.r_[0, np.bincount(cell).cumsum()]

    def draw(self, keys: Tensor, members: Array, uniform: Array) -> Array:
        """A residual [n, d] for each of the `keys`, from its member, by its `uniform` number."""
        cells, rows = self.cell_of(keys), np.empty(len(keys), np.int64)
        first, stop = self._edges[cells], self._edges[cells + 1]
        for member, totals in enumerate(self._totals):
            asked = members == member
            low, high = totals[first[asked]], totals[stop[asked]]
            rows[asked] = np.searchsorted(totals, low + uniform[asked] * (high - low), "right") - 1
        return self._residuals[members, rows.clip(first, stop - 1)]
