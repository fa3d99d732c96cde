"""Brings columns of any size, and of any skew, to one scale."""

from dataclasses import dataclass, field

import numpy as np

from specope.data.arrays import Array
from specope.ope.inputs import tuning


@dataclass(frozen=True, eq=False)
class Scaler:
    """Centres and scales columns. `low` and `high` are the extremes of the whole log.

    Attributes:
        skewed: The columns that are first taken to asinh(x / knee). That is a logarithm which
            passes through 0, and their `centre` and `std` are in its units.
        knees: One for each of those.
    """

    centre: Array
    std: Array
    low: Array
    high: Array
    skewed: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    knees: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def fit(cls, sample: Array, low: Array, high: Array, amounts: Array | None = None) -> "Scaler":
        """Outliers in `sample` [n, columns] move neither the centre nor the std. Only the
        columns `amounts` may be taken for skewed."""
        skew = _find_knees(sample, np.zeros(0, np.int64) if amounts is None else amounts)
        sample, least, most = (_logarithms(values, *skew) for values in (sample, low, high))
        # Working in units of each column's largest value keeps the squares finite.
        unit = np.maximum(np.abs(least), np.abs(most))
        unit[unit == 0] = 1
        core = np.clip(sample, *np.quantile(sample, [0.005, 0.995], axis=0, method="nearest"))
        size = np.where(core.any(0), np.abs(core).max(0), unit)
        std = (core / size).std(0) * size
        std = np.where(np.ptp(core, axis=0) > 0, std, most / 4 - least / 4)
        centre = (core / size).mean(0) * size
        return cls(centre, np.where(std > 0, std, unit), low, high, *skew)

    def __call__(self, columns: Array) -> Array:
        scaled = (_logarithms(columns, self.skewed, self.knees) - self.centre) / self.std
        return np.clip(scaled, -tuning.LARGEST_SCALED, tuning.LARGEST_SCALED, out=scaled).astype(
            np.float32
        )

    def inverse(self, scaled: Array) -> Array:
        """In the logged units, and within the logged range."""
        columns = scaled * self.std + self.centre
        with np.errstate(over="ignore"):
            columns[..., self.skewed] = np.sinh(columns[..., self.skewed]) * self.knees
        return np.clip(columns, self.low, self.high, out=columns)


def adds_up(now: Array, following: Array) -> Array:
    """Which columns take steps that do not grow with their size, as a clock does."""
    if (half := len(now) // 2) < 1:
        return np.zeros(now.shape[1], bool)
    steps = np.take_along_axis(np.abs(following / 2 - now / 2), np.abs(now).argsort(0), 0)
    small, large = np.median(steps[:half], axis=0), np.median(steps[half:], axis=0)
    return large < tuning.GROWING_STEPS * small


def _logarithms(columns: Array, skewed: Array, knees: Array) -> Array:
    if not len(skewed):
        return columns
    columns = columns.astype(np.float64)
    columns[..., skewed] = np.arcsinh(columns[..., skewed] / knees)
    return columns


def _find_knees(sample: Array, amounts: Array) -> tuple[Array, Array]:
    """The columns of one sign that a logarithm makes much more nearly normal, each with its knee.

    A column that swings to both sides, such as a velocity, adds up in its own units.
    """
    from scipy.special import ndtri

    levels = np.linspace(0.005, 0.995, 100)
    quantiles = np.quantile(sample[:, amounts], levels, axis=0, method="nearest")
    varies = (quantiles[0] < quantiles[-1]) & ((quantiles[0] >= 0) | (quantiles[-1] <= 0))
    amounts, quantiles, normal = amounts[varies], quantiles[:, varies], ndtri(levels)

    def normality(values: Array) -> Array:
        """The squared correlation of a normal quantile plot."""
        values = values / np.abs(values).max(-2, keepdims=True)
        return (normal @ values) ** 2 / (normal @ normal) / (values.var(-2) * len(normal) + 1e-30)

    if not len(amounts):
        return amounts, np.zeros(0)
    knees = np.nanquantile(np.where(quantiles, np.abs(quantiles), np.nan), tuning.KNEES, axis=0)
    gains = normality(np.arcsinh(quantiles / knees[:, None])) - normality(quantiles)
    chosen = np.flatnonzero(gains.max(0) > tuning.SKEW_GAIN)
    return amounts[chosen], knees[gains.argmax(0)[chosen], chosen]
