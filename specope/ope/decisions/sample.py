"""A distribution given by weighted points, and two ways to move its mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from specope.data.arrays import Array

_STRONGEST_TILT = 3.0  # In standard deviations. Beyond it, a few points would carry everything.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct `values` in rising order, with `weights` that sum to 1."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, returns: Array) -> "Sample":
        values, counts = np.unique(returns, return_counts=True)
        return cls(values, counts / len(returns))

    @property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    @property
    def std(self) -> float:
        return float(np.sqrt(self.weights @ (self.values - self.mean) ** 2))

    @cached_property
    def _below(self) -> Array:
        return np.r_[0, self.weights.cumsum()[:-1].clip(max=1), 1]

    def cdf(self, x: Array | float) -> Array:
        reach = _ROUNDING * np.abs(self.values[[0, -1]]).max()
        return self._below[np.searchsorted(self.values, x + reach, "right")]

    def quantile(self, q: Array | float) -> Array:
        return self.values[np.searchsorted(self._below[1:], q - _ROUNDING)]

    def cvar(self, q: float) -> float:
        """Of a point that straddles the edge of the worst share, only the part inside counts."""
        return float(np.diff(self._below.clip(max=q)) @ self.values / q)

    def distance(self, other: "Sample") -> float:
        """Between the shapes: the mean gap between like quantiles, after the best shift."""
        levels = (np.arange(500) + 0.5) / 500
        gaps = self.quantile(levels) - other.quantile(levels)
        return float(np.abs(gaps - np.median(gaps)).mean())

    def shifted(self, mean: float) -> "Sample":
        """The same shape around another mean."""
        gap = mean - self.mean
        is_rounding = abs(gap) <= 1e-5 * np.abs(self.values[[0, -1]]).max()
        return self if is_rounding else Sample(self.values + gap, self.weights)

    def tilted(self, mean: float) -> "Sample":
        """The same values, with the nearest weights in entropy that give this mean.

        Outcomes such as 0 and 1 stay what they are. What no weights can do is left to a shift.
        """
        from scipy.optimize import brentq

        if self.std <= _ROUNDING * abs(self.mean):
            return self.shifted(mean)
        scores = (self.values - self.mean) / self.std

        def at(tilt: float) -> Sample:
            weights = self.weights * np.exp(tilt * scores - (tilt * scores).max())
            return Sample(self.values, weights / weights.sum())

        end = np.copysign(_STRONGEST_TILT, mean - self.mean)
        if (at(end).mean - mean) * (at(0).mean - mean) >= 0:
            return (at(end) if abs(at(end).mean - mean) < abs(self.mean - mean) else self).shifted(
                mean
            )
        return at(brentq(lambda tilt: at(tilt).mean - mean, 0, end, xtol=1e-10))

    def within(self, low: float, high: float) -> "Sample":
        return Sample(self.values.clip(low, high), self.weights)
