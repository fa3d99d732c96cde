"""Gaussian-kernel features through landmark rows (the Nystroem method), in float64."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from specope.npiv.inputs import Array

_CHUNK = 2048


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    squares = left.square().sum(1)[:, None] + right.square().sum(1)
    return torch.addmm(squares, left, right.mT, alpha=-2).clamp_(min=0)


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    """f(a) . f(b) equals the kernel exactly when a or b is a landmark."""

    landmarks: Array
    squared_bandwidth: float
    projection: Array

    @classmethod
    def of(cls, landmarks: Array, bandwidth: float = 1.0) -> Self:
        """The bandwidth is a multiple of the median distance between distinct landmarks."""
        points = torch.tensor(landmarks, dtype=torch.float64)
        distances = _squared_distances(points, points)
        apart = distances[distances > 1e-12 * distances.max()]
        scale = bandwidth**2 * (float(apart.median()) if len(apart) else 1.0)
        values, vectors = torch.linalg.eigh((distances / (-2 * scale)).exp())
        kept = values > 1e-11 * values[-1]
        return cls(landmarks, scale, (vectors[:, kept] / values[kept].sqrt()).numpy())

    def leading(self, count: int) -> Self:
        """Only the `count` directions of most variance."""
        return replace(self, projection=self.projection[:, -count:])

    def __call__(self, rows: Array) -> Tensor:
        """[n, r], with the direction of most variance last."""
        points, projection = torch.tensor(self.landmarks).double(), torch.tensor(self.projection)
        parts = []
        for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
            distances = _squared_distances(torch.tensor(chunk).double(), points)
            parts.append(distances.div_(-2 * self.squared_bandwidth).exp_() @ projection)
        return torch.cat(parts)
