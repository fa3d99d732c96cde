"""Fixed features of the state, which owe nothing to Q, to a seed or to the order of labels."""

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import Tree, take
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import tuning
from specope.ope.inputs.coding import StateCoder


class StateBasis:
    """An additive linear spline: a constant, the columns, and hinges at their quantiles."""

    def __init__(self, dataset: Dataset, coder: StateCoder) -> None:
        self._coder, self._axes = coder, None
        # A label's position means nothing, and its indicators or its profile stand in for it.
        described = np.isin(coder.kept, np.r_[coder.indicated, coder.profiled])
        self._dropped = np.flatnonzero(coder.labelled & described)
        count = min(len(dataset), tuning.BASIS_ROWS)
        rows = fixed_sample(len(dataset), count)
        parts = (take(dataset.observations, rows[part]) for part in slices(count, 256))
        sample = np.concatenate([self.columns(part) for part in parts])
        if sample.shape[1] > tuning.BASIS_COLUMNS:
            from sklearn.utils.extmath import randomized_svd

            centred = sample - sample.mean(0)
            _, sizes, axes = randomized_svd(centred, tuning.BASIS_COLUMNS // 4, random_state=0)
            self._axes = axes.T / max(sizes[0] / count**0.5, 1.0)
            sample = sample @ self._axes
        self._curved = np.flatnonzero([len(np.unique(column)) > 2 for column in sample.T])
        hinges = min(tuning.HINGES // max(len(self._curved), 1), tuning.MOST_HINGES)
        levels = np.arange(1, hinges + 1) / (hinges + 1)
        self._knots = np.quantile(sample, levels, axis=0)[:, self._curved].astype(np.float32)
        self._mean = self._spline(sample).mean(0)
        self.size = 1 + len(self._mean)

    def columns(self, observations: Tree) -> Array:
        """The coded columns, or their principal components if they are many."""
        columns = np.delete(self._coder.few_columns(observations), self._dropped, 1)
        return columns if self._axes is None else columns @ self._axes

    def _spline(self, columns: Array) -> Array:
        hinges = (columns[:, None, self._curved] - self._knots).clip(min=0)
        return np.hstack([columns, hinges.reshape(len(columns), self._knots.size)])

    def __call__(self, observations: Tree) -> Array:
        """[n, size]. All but the first have a mean of about 0 on the log."""
        features = self._spline(self.columns(observations)) - self._mean
        return np.hstack([np.ones((len(features), 1)), features])
