"""Nearest neighbours by matrix products, which beat a tree on few queries or many columns."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_AT_ONCE = 128  # The distances of so many points stay in the processor's cache.


def squared_distances(points: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    """[n, m], from each of `points` [n, p] to each of `others` [m, p]."""
    squares = points @ (-2 * others.T)
    squares += np.square(points).sum(1)[:, None]
    squares += np.square(others).sum(1)
    return squares


def draw_anchors(points: Any, rows_a_cell: float, rng: np.random.Generator) -> Any:
    """One in `rows_a_cell` of the `points`. So cells are small where points are dense."""
    return points[rng.choice(len(points), math.ceil(len(points) / rows_a_cell), replace=False)]


class Cells:
    """Cuts the space by the nearest of `anchors` [m, p], an array or a tensor."""

    def __init__(self, anchors: Any) -> None:
        self._anchors, self._halves = anchors, (anchors * anchors).sum(1) / 2

    def __len__(self) -> int:
        return len(self._anchors)

    def cell_of(self, points: Any) -> NDArray[np.int64]:
        """The number of the anchor that is nearest to each of `points` [n, p]."""
        cells = np.empty(len(points), np.int64)
        for start in range(0, len(points), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            cells[part] = self._nearness(points[part]).argmax(1)
        return cells

    def _nearness(self, points: Any) -> NDArray[Any]:
        if isinstance(points, np.ndarray):
            return points @ self._anchors.T - self._halves
        # NumPy's argmax is several times quicker than torch's.
        return self._halves.addmm(points, self._anchors.T, beta=-1).numpy(force=True)
