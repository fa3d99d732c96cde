"""Noise that is drawn from what a prediction missed in similar rows."""

import math

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.simulator import tuning


class NeighbourNoise:
    """It assumes no shape, so it holds a slipped action as well as the jolt of a contact. Where a
    member is biased, it also draws that bias back out.

    Args:
        keys: What makes rows similar, [n, p]. Anchor rows cut them into cells.
        misses: What each member missed in each row, [M, n, d].
        weights: How much each row counts for each member, [M, n].
    """

    def __init__(
        self, keys: Tensor, misses: Tensor, weights: Array, rng: np.random.Generator
    ) -> None:
        count = math.ceil(len(keys) / tuning.ROWS_A_NOISE_CELL)
        self._set_anchors(keys[torch.as_tensor(rng.choice(len(keys), count, replace=False))])
        # An anchor that repeats another gets no rows.
        used, cell = np.unique(self._cells(keys), return_inverse=True)
        self._set_anchors(self._anchors[torch.as_tensor(used)])
        order = np.argsort(cell, kind="stable")
        self._misses = to_array(misses)[:, order]
        self._totals = np.pad(weights[:, order].cumsum(1), ((0, 0), (1, 0)))
        self._edges = np.r_[0, np.bincount(cell).cumsum()]

    def _set_anchors(self, anchors: Tensor) -> None:
        self._anchors, self._halves = anchors, anchors.square().sum(1) / 2

    def _cells(self, keys: Tensor) -> Array:
        nearness = (torch.addmm(-self._halves, part, self._anchors.T) for part in keys.split(128))
        return np.concatenate([to_array(part).argmax(1) for part in nearness])

    def draw(self, keys: Tensor, members: Array, chance: Array) -> Array:
        """A miss [n, d] for each of the `keys`, from its member, by its uniform `chance`."""
        cells, rows = self._cells(keys), np.empty(len(keys), np.int64)
        first, stop = self._edges[cells], self._edges[cells + 1]
        for member, totals in enumerate(self._totals):
            own = members == member
            low, high = totals[first[own]], totals[stop[own]]
            rows[own] = np.searchsorted(totals, low + chance[own] * (high - low), "right") - 1
        return self._misses[members, rows.clip(first, stop - 1)]
