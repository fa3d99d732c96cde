"""Random features of the state, in which a value or a marginal ratio is linear."""

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows
from specope.data.tree import Tree, take
from specope.learn.fourier import FourierFeatures
from specope.ope.inputs import tuning
from specope.ope.inputs.coding import StateCoder


class SmoothFeatures:
    """A constant, at most `linear` principal components, and `curved` Fourier features of those."""

    def __init__(
        self, coder: StateCoder, sample: Tree, linear: int, curved: int, rng: np.random.Generator
    ) -> None:
        self._coder = coder
        points = self._coded(take(sample, slice(None, None, max(n_rows(sample) // 5000, 1))))
        self._centre = points.mean(0)
        self._axes = np.linalg.svd(points - self._centre, full_matrices=False)[2][:linear].T
        std = np.sqrt(((points - self._centre) @ self._axes).var(0).sum()) or 1.0
        self._scales = np.geomspace(*tuning.FREQUENCIES, curved)
        self._fourier_features = FourierFeatures(self._axes.shape[1], self._scales / std, rng)
        self.size = 1 + self._axes.shape[1] + curved

    def _coded(self, states: Tree) -> Array:
        parts = [self._coder.few_columns(take(states, part)) for part in chunks(states)]
        return np.concatenate(parts, dtype=np.float64)

    def __call__(self, states: Tree) -> Array:
        """[n, size]."""
        if not n_rows(states):
            return np.zeros((0, self.size))
        components = (self._coded(states) - self._centre) @ self._axes
        # High frequencies are made smaller, so that a ridge prefers smooth values.
        curved = self._fourier_features(components.astype(np.float32)) / (1 + self._scales)
        return np.hstack([np.ones((len(components), 1)), components, curved])
