"""Standard errors and intervals, in a form that can be subtracted between policies."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from specope.data.arrays import Array
from specope.support.advice import AdvisedError, Option

LEVEL = 0.95
REPLICATES = 64  # The bits of a word.
UNBOUNDED = (-np.inf, np.inf)
_ROUNDING = 1e-6  # Of rewards that are stored as float32.


def check_level(level: Any) -> float:
    if getattr(level, "ndim", None) == 0:
        level = level.item()
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise AdvisedError(
            f"`%s` is {level!r}, but must lie between 0 and 1. Pass 0.9 for a 90% interval.",
            Option("level"),
        )
    return float(level)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of an estimate, as a sum of independent parts.

    Attributes:
        parts: Vectors whose squares sum to a variance. Entries of the same name and place stem
            from the same chance event in every policy on one log, so differences are paired.
            "sampling" has an entry for each cluster of the log.
        unpaired: Further variance, which is not shared with any other policy.
        freedom: The degrees of freedom of the sampling part.
        above: The skew on the upper side. If the truth lay h above the estimate, the variance would
            be larger by h times this, as in Wilson's interval. For a mean of rare events it is
            what one more event would add to the value, and `below` is 0 or its negative.
        below: The same on the lower side.
    """

    parts: dict[str, Array] = field(default_factory=dict)
    unpaired: float = 0.0
    freedom: float = np.inf
    above: float = 0.0
    below: float = 0.0

    @classmethod
    def of(cls, stderr: float, influence: ArrayLike | None) -> "Uncertainty":
        """The episodes' influences explain what they can of `stderr`. The rest is unpaired."""
        if influence is None:
            return cls({}, stderr**2)
        part = np.subtract(influence, np.mean(np.asarray(influence)), dtype=np.float64)
        part *= min(stderr / (float(np.linalg.norm(part)) or 1.0), 1.0)
        return cls({"sampling": part}, max(stderr**2 - float(part @ part), 0.0))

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
        """Of the 95% interval, by which results are judged whatever their `level`."""
        low, high = self.around(0.0)
        return (high - low) / 2

    def _symmetric(self, level: float) -> tuple[float, float]:
        """Half the width with no skew, and the square of the normal quantile."""
        from scipy.special import ndtri, stdtrit

        tail, sampling = (1 + level) / 2, self.size("sampling")
        others = np.sqrt(max(self.stderr**2 - sampling**2, 0.0))
        normal = float(ndtri(tail))
        student = stdtrit(self.freedom, tail) if self.freedom < 1e6 else normal
        return float(np.hypot(student * sampling, normal * others)), normal**2

    def around(
        self, value: float, level: float = LEVEL, bounds: tuple[float, float] = UNBOUNDED
    ) -> tuple[float, float]:
        """The interval. Each side's length h solves h^2 = symmetric^2 + z^2 skew h.

        It stops at the `bounds` that the rewards set, unless those never varied or the value itself
        is beyond them.
        """
        half, z2 = self._symmetric(level)
        down, up = (
            z2 * s / 2 + float(np.hypot(half, z2 * s / 2)) for s in (self.below, self.above)
        )
        low, high = bounds if bounds[0] < bounds[1] else UNBOUNDED
        low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
        low, high = (low, high) if low <= value <= high else UNBOUNDED
        return max(value - down, low), min(value + up, high)

    def skewed_to(self, down: float, up: float, level: float) -> "Uncertainty":
        """The same error, with an interval at `level` that reaches so far down and up."""
        half, z2 = self._symmetric(level)
        below, above = ((h * h - half * half) / (z2 * (h or 1e-12)) for h in (down, up))
        return replace(self, above=above, below=below)

    def times(self, factor: float) -> "Uncertainty":
        parts = {name: factor * part for name, part in self.parts.items()}
        above, below = (
            abs(factor) * s for s in (self.above, self.below)[:: -1 if factor < 0 else 1]
        )
        return Uncertainty(parts, factor * factor * self.unpaired, self.freedom, above, below)

    def plus(self, unpaired: float = 0.0, **parts: Array) -> "Uncertainty":
        return replace(self, parts=self.parts | parts, unpaired=self.unpaired + unpaired)

    def __add__(self, other: "Uncertainty") -> "Uncertainty":
        """That of the sum of two estimates from one log."""
        parts = {}
        for name in sorted(self.parts.keys() | other.parts.keys()):
            pair = [side.parts.get(name, np.zeros(0)) for side in (self, other)]
            first, second = (np.pad(part, (0, max(map(len, pair)) - len(part))) for part in pair)
            parts[name] = first + second
        above, below = max(self.above, other.above), max(self.below, other.below)
        unpaired, freedom = self.unpaired + other.unpaired, min(self.freedom, other.freedom)
        return Uncertainty(parts, unpaired, freedom, above, below)

    def __sub__(self, other: "Uncertainty") -> "Uncertainty":
        return self + other.times(-1.0)


def scatter(values: Array, centre: float) -> Array:
    """The part for fits that scatter around `centre`: its size is their RMS residual."""
    return (values - centre) / np.sqrt(len(values))


def signs(clusters: Array, stream: int = 0) -> Array:
    """[n, REPLICATES]: random signs, which are the same for a cluster whenever it is asked for.

    They are scaled so that the errors of the clusters, summed with these signs, make a part.
    """
    last = int(clusters.max(initial=0))
    first = int(clusters.min(initial=last))
    words = np.random.PCG64(stream).advance(first).random_raw(last - first + 1)[clusters - first]
    bits = np.unpackbits(words.astype("<u8").view(np.uint8)).reshape(-1, REPLICATES)
    return (2 * bits.astype(np.float32) - 1) / np.float32(REPLICATES**0.5)


def beyond(gap: float, noise: float) -> float:
    """The part of a gap that its noise does not explain."""
    return float(np.sqrt(max(gap * gap - noise * noise, 0.0)))
