"""Brings columns of any size to one scale."""

from dataclasses import dataclass

import numpy as np

from specope.data.arrays import Array
from specope.ope.inputs import tuning


@dataclass(frozen=True, eq=False)
class Scaler:
    """Centres and scales columns. `low` and `high` are the extremes of the whole log."""

    centre: Array
    spread: Array
    low: Array
    high: Array

    @classmethod
    def fit(cls, sample: Array, low: Array, high: Array) -> "Scaler":
        """Outliers in `sample` [n, columns] move neither the centre nor the spread."""
        # Working in units of each column's largest value keeps the squares finite.
        unit = np.maximum(np.abs(low), np.abs(high))
        unit[unit == 0] = 1
        core = np.clip(sample, *np.quantile(sample, [0.005, 0.995], axis=0, method="nearest"))
        size = np.where(core.any(0), np.abs(core).max(0), unit)
        spread = (core / size).std(0) * size
        spread = np.where(np.ptp(core, axis=0) > 0, spread, high / 4 - low / 4)
        return cls((core / size).mean(0) * size, np.where(spread > 0, spread, unit), low, high)

    def __call__(self, columns: Array) -> Array:
        scaled = (columns - self.centre) / self.spread
        return np.clip(scaled, -tuning.LARGEST_SCALED, tuning.LARGEST_SCALED, out=scaled).astype(
            np.float32
        )
