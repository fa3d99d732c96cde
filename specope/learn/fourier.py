"""Random Fourier features (Rahimi and Recht, 2007)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class FourierFeatures:
    """Cosines of random projections: [n, `n_in`] to [n, d], in the precision of the points.

    Args:
        scales: For each feature, the standard deviation of its frequencies, [d]. Equal ones give
            a Gaussian kernel whose width is their inverse.
    """

    def __init__(self, n_in: int, scales: NDArray[Any], rng: np.random.Generator) -> None:
        self._frequencies = rng.standard_normal((n_in, len(scales))) * scales
        self._phases = rng.uniform(0, 2 * np.pi, len(scales))

    def __call__(self, points: NDArray[Any]) -> NDArray[Any]:
        angles = points @ self._frequencies.astype(points.dtype)
        angles += self._phases
        return np.cos(angles, out=angles)
