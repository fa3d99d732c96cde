"""The gap between two values: as an amount, as a share, and in the episodes that would show it."""

import math
import numbers
from dataclasses import dataclass, field, fields
from statistics import NormalDist
from typing import Any, Self

from specope.ope.results.value import PolicyValue, plain
from specope.ope.uncertainty import LEVEL, UNBOUNDED, Uncertainty

POWER = 0.8


@dataclass(frozen=True, kw_only=True)
class Difference:
    """One policy's value minus another's. Noise that both are known to share cancels.

    Attributes:
        reliable: Whether both values are.
        relative: The gain as a share of the size of the second value, so that it keeps its sign
            among costs. It is NaN if that value is 0.
        relative_interval: It holds 0 just if `interval` does, and is unbounded if the second value
            cannot be told from 0.
    """

    value: float
    interval: tuple[float, float]
    stderr: float
    reliable: bool
    relative: float = math.nan
    relative_interval: tuple[float, float] = UNBOUNDED
    _second: float = field(default=math.nan, repr=False, compare=False)
    _episodes: int = field(default=0, repr=False, compare=False)
    _level: float = field(default=LEVEL, repr=False, compare=False)

    @classmethod
    def between(cls, first: PolicyValue, second: PolicyValue, *, same: bool = False) -> Self:
        """Of two results on one log. If they are the `same` policy's, all their error cancels."""
        noise = Uncertainty() if same else first._uncertainty - second._uncertainty
        value, stderr = first.value - second.value, noise.stderr
        low, high = first.diagnostics.return_bounds
        interval = noise.around(value, first.level, (low - high, high - low))
        return cls(
            value=value,
            interval=interval,
            stderr=stderr,
            reliable=first.reliable and second.reliable,
            relative=value / abs(second.value) if second.value else math.nan,
            relative_interval=_fieller(first, second, stderr, interval),
            _second=second.value,
            _episodes=first.diagnostics.n_episodes,
            _level=first.level,
        )

    def __float__(self) -> float:
        return self.value

    @property
    def distinct(self) -> bool:
        """Whether the interval leaves out zero."""
        return self.interval[0] > 0 or self.interval[1] < 0

    def episodes_needed(self, relative: float) -> int:
        """How many episodes in all, like these, would show a true gain of that share.

        The interval then leaves out zero four times in five, if its width falls with the root of
        the number of episodes. For a group, this is the size of the whole log.

        Args:
            relative: A share of the second policy's value, such as 0.03 for 3%. A loss is
                negative.
        """
        is_number = isinstance(relative, numbers.Real) and not isinstance(relative, bool)
        if not is_number or not 0 < abs(float(relative)) < math.inf:
            raise ValueError(
                f"`relative` is {relative!r:.60}, but must be a share other than 0. Pass 0.03 for "
                "a gain of 3%."
            )
        gain = float(relative) * abs(self._second)
        needed = self._episodes_for(gain) if gain else math.inf
        if not math.isfinite(needed):
            raise ValueError(
                f"No number of episodes can be given for a share of {relative:g}: the second "
                f"policy's value is {self._second:g}, and the gap's standard error is "
                f"{self.stderr:g}. Compare with a policy whose value is known and is not 0."
            )
        return max(math.ceil(needed), 1)

    def _episodes_for(self, gain: float) -> float:
        """For a gain in the units of the rewards.

        In a log 1 / u^2 times as large, the side h of the interval that faces zero solves
        h^2 = u^2 (half^2 + skew h), as in `Uncertainty.around`. The gain must be h + u margin.
        """
        if not 0 < self.stderr < math.inf:
            return self.stderr
        quantile = NormalDist().inv_cdf
        half, margin = (quantile(p) * self.stderr for p in ((1 + self._level) / 2, POWER))
        side = max(abs(self.value - self.interval[gain < 0]), half)
        skew, root = side - half * half / side, half + margin
        for _ in range(20):  # `root` is |gain| / u.
            root = margin + math.sqrt(half * half + skew * abs(gain) * (1 - margin / root))
        return self._episodes * (root / gain) * (root / gain)

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON."""
        public = (f.name for f in fields(self) if not f.name.startswith("_"))
        return {name: plain(getattr(self, name)) for name in public}


def _fieller(
    first: PolicyValue, second: PolicyValue, stderr: float, interval: tuple[float, float]
) -> tuple[float, float]:
    """The shares r for which gap - r |second| cannot be told from 0 (Fieller's interval).

    Each side allows as many standard errors as that side of the gap's `interval` does.
    """
    gap, size = first.value - second.value, abs(second.value)
    variance = second.stderr * second.stderr
    shared = (first.stderr * first.stderr - variance - stderr * stderr) / 2
    covariance = shared if second.value > 0 else -shared  # Of the gap and the size.
    ends = []
    for side, end in zip((-1, 1), interval, strict=True):
        z = (end - gap) / stderr if stderr else 0.0
        # (gap - r size)^2 = z^2 var(gap - r size), as a r^2 - 2 b r + c = 0.
        a = size * size - z * z * variance
        b = gap * size - z * z * covariance
        c = gap * gap - z * z * stderr * stderr
        if not (a > 0 and math.isfinite(b * b - a * c)):
            return UNBOUNDED
        ends.append((b + side * math.sqrt(max(b * b - a * c, 0.0))) / a)
    return min(ends[0], gap / size), max(ends[1], gap / size)
