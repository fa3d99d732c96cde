"""Standard errors and intervals, in a form that can be subtracted between policies."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from specope.data.arrays import Array

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of an estimate, as a sum of independent parts.

    Attributes:
        parts: Vectors whose squares sum to a variance. Entries of the same name and place stem
            from the same chance event in every policy on one log, so differences are paired.
            "sampling" has an entry for each cluster of the log.
        unpaired: Further variance, which is not shared with any other policy.
        freedom: The degrees of freedom of the sampling part.
    """

    parts: dict[str, Array] = field(default_factory=dict)
    unpaired: float = 0.0
    freedom: float = np.inf

    @classmethod
    def of(cls, stderr: float, influence: ArrayLike | None) -> "Uncertainty":
        """The episodes' influences explain what they can of `stderr`. The rest is unpaired."""
        if influence is None:
            return cls({}, stderr**2)
        part = np.subtract(influence, np.mean(np.asarray(influence)), dtype=np.float64)
        part *= min(stderr / (float(np.linalg.norm(part)) or 1.0), 1.0)
        return cls({"episodes": part}, max(stderr**2 - float(part @ part), 0.0))

    @classmethod
    def of_mean(cls, values: Array) -> "Uncertainty":
        """That of the mean of independent `values`."""
        n = len(values)
        return cls({"sampling": (values - values.mean()) / np.sqrt(n * (n - 1))}, freedom=n - 1)

    def size(self, name: str) -> float:
        return float(np.linalg.norm(self.parts.get(name, 0.0)))

    @property
    def stderr(self) -> float:
        return float(np.sqrt(sum(self.size(name) ** 2 for name in self.parts) + self.unpaired))

    @property
    def half_width(self) -> float:
        from scipy.special import ndtri, stdtrit

        tail, sampling = (1 + LEVEL) / 2, self.size("sampling")
        others = np.sqrt(max(self.stderr**2 - sampling**2, 0.0))
        student = stdtrit(min(self.freedom, 1e6), tail)
        return float(np.hypot(student * sampling, ndtri(tail) * others))

    def around(self, value: float) -> tuple[float, float]:
        """The interval."""
        return value - self.half_width, value + self.half_width

    def times(self, factor: float) -> "Uncertainty":
        parts = {name: factor * part for name, part in self.parts.items()}
        return Uncertainty(parts, factor * factor * self.unpaired, self.freedom)

    def plus(self, unpaired: float = 0.0, **parts: Array) -> "Uncertainty":
        return Uncertainty(self.parts | parts, self.unpaired + unpaired, self.freedom)

    def __sub__(self, other: "Uncertainty") -> "Uncertainty":
        names = sorted(self.parts.keys() | other.parts.keys())
        zero = np.zeros(1)
        parts = {name: self.parts.get(name, zero) - other.parts.get(name, zero) for name in names}
        return Uncertainty(parts, self.unpaired + other.unpaired, min(self.freedom, other.freedom))


def scatter(values: Array, centre: float) -> Array:
    """The part for fits that scatter around `centre`: its size is their root mean square miss."""
    return (values - centre) / np.sqrt(len(values))
