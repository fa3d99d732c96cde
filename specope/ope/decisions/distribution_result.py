"""What `return_distribution` returns."""

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.ope.decisions.answer import Answer
from specope.ope.decisions.sample import Sample
from specope.ope.results import PolicyValue
from specope.ope.results.value import plain, remarks
from specope.support.text import aligned, format_estimate, interval_name

QUANTILES, TAILS = (0.05, 0.25, 0.5, 0.75, 0.95), (0.05, 0.25)


@dataclass(frozen=True, kw_only=True, eq=False)
class ReturnSamples:
    """A distribution and three independent ways in which it may be off.

    Attributes:
        replicates: From a bootstrap of the log's episodes, all with the estimate's mean.
        coarse: From larger cells, with that mean too.
        moved: With the mean at either end of the evaluation's interval.
        episodes: How many independent parts the log has.
        bounds: The least and the greatest return that the logged rewards allow.
    """

    estimate: Sample
    replicates: tuple[Sample, ...]
    coarse: Sample
    moved: tuple[Sample, Sample]
    episodes: int
    bounds: tuple[float, float]
    level: float

    @property
    def unseen(self) -> float:
        """An outcome as rare as this may be missing from the log altogether."""
        return min(-math.log((1 - self.level) / 2) / self.episodes, 1.0)

    def interval(self, figure: Callable[[Sample], Any], least: float = 0.0) -> tuple[Array, Array]:
        """Of any `figure` of the distribution. `least` is a further error on either side."""
        from scipy.special import ndtri, stdtrit

        centre, tail = figure(self.estimate), (1 + self.level) / 2
        noise = np.std([figure(sample) for sample in self.replicates], 0, ddof=1)
        variance = (stdtrit(len(self.replicates) - 1, tail) * noise) ** 2 + least**2
        variance += (ndtri(tail) * (figure(self.coarse) - centre)) ** 2
        moved = [centre, *map(figure, self.moved)]
        down, up = centre - np.min(moved, 0), np.max(moved, 0) - centre
        return centre - np.sqrt(variance + down**2), centre + np.sqrt(variance + up**2)

    @cached_property
    def band(self) -> tuple[Array, Array, Array]:
        """The points at which the cdf's interval steps, and its two ends from each point on."""
        samples = (self.estimate, self.coarse, *self.moved, *self.replicates)
        levels = np.linspace(0, 1, 501)
        x = np.unique([sample.quantile(levels) for sample in samples])
        low, high = self.cdf_interval(x)
        return x, np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)

    def cdf_interval(self, x: Array | float) -> tuple[Array, Array]:
        low, high = self.interval(lambda sample: sample.cdf(x), self.unseen)
        return low.clip(0, 1), high.clip(0, 1)

    def quantile_interval(self, q: float) -> tuple[float, float]:
        """The returns at which the cdf may pass `q`. Unlike a bootstrap, this suits atoms too."""
        (x, low, high), centre = self.band, float(self.estimate.quantile(q))
        x = np.append(x, self.bounds[1])
        first = self.bounds[0] if q <= self.unseen else x[np.searchsorted(high, q)]
        return min(float(first), centre), max(float(x[np.searchsorted(low, q)]), centre)

    def cvar_interval(self, q: float) -> tuple[float, float]:
        low, high = map(float, self.interval(lambda sample: sample.cvar(q)))
        # Few episodes lie in a thin tail, and a bootstrap cannot show worse ones than those.
        if q <= self.unseen:
            low = self.bounds[0]
        elif q < 1:
            centre = self.estimate.cvar(q)
            depth = float(self.estimate.quantile(q)) - centre
            low = centre - math.hypot(centre - low, 2 * depth * self.unseen / q)
        return max(low, self.bounds[0]), min(high, self.bounds[1])


@dataclass(frozen=True, kw_only=True, eq=False)
class ReturnDistribution(Answer):
    """The distribution of the discounted return of one episode.

    Each interval holds its one figure as often as `level` says, if `reliable`.

    Attributes:
        result: The evaluation of the policy, whose value is the mean.
    """

    result: PolicyValue = field(repr=False)
    _samples: ReturnSamples = field(repr=False)

    @property
    def mean(self) -> float:
        return self.result.value

    @property
    def std(self) -> float:
        """The standard deviation of the return."""
        return self._samples.estimate.std

    def cdf(self, x: float) -> float:
        """The chance that the return is at most `x`."""
        return float(self._samples.estimate.cdf(_check_return(x)))

    def quantile(self, q: float) -> float:
        """The least return at which `cdf` reaches `q`."""
        return float(self._samples.estimate.quantile(check_share(q, zero=True)))

    def cvar(self, q: float) -> float:
        """The mean return of the worst share `q` of the episodes."""
        return self._samples.estimate.cvar(check_share(q))

    def cdf_interval(self, x: float) -> tuple[float, float]:
        low, high = self._samples.cdf_interval(_check_return(x))
        return float(low), float(high)

    def quantile_interval(self, q: float) -> tuple[float, float]:
        return self._samples.quantile_interval(check_share(q, zero=True))

    def cvar_interval(self, q: float) -> tuple[float, float]:
        return self._samples.cvar_interval(check_share(q))

    def curve(self) -> tuple[Array, Array, Array, Array]:
        """Rising returns, the cdf at each, and the two ends of its interval."""
        x, low, high = self._samples.band
        return x, self._samples.estimate.cdf(x), low, high

    def figures(
        self,
        quantiles: Iterable[float] = QUANTILES,
        tails: Iterable[float] = TAILS,
        thresholds: Iterable[float] = (),
    ) -> list[tuple[str, float, tuple[float, float]]]:
        """The mean, then these quantiles, CVaRs and values of the cdf: name, value and interval."""
        return [
            ("mean", self.mean, self.result.interval),
            *((f"quantile {q:g}", self.quantile(q), self.quantile_interval(q)) for q in quantiles),
            *(
                (f"mean of the worst {100 * q:g}%", self.cvar(q), self.cvar_interval(q))
                for q in tails
            ),
            *((f"chance of at most {x:g}", self.cdf(x), self.cdf_interval(x)) for x in thresholds),
        ]

    def summary(
        self,
        quantiles: Iterable[float] = QUANTILES,
        tails: Iterable[float] = TAILS,
        thresholds: Iterable[float] = (),
    ) -> str:
        """The `figures` as a table, then the doubts and the notes."""
        table = [["return of one episode", "estimate", interval_name(self.level)]]
        for name, value, interval in self.figures(quantiles, tails, thresholds):
            table.append([name, *format_estimate(value, interval)])
        return "\n".join([*aligned(table), self.verdict, *remarks(self.doubts, self.notes)])

    def to_dict(
        self,
        quantiles: Iterable[float] = QUANTILES,
        tails: Iterable[float] = TAILS,
        thresholds: Iterable[float] = (),
    ) -> dict[str, Any]:
        """Ready for strict JSON."""
        asked = {
            "quantile": (quantiles, self.quantile, self.quantile_interval),
            "cvar": (tails, self.cvar, self.cvar_interval),
            "cdf": (thresholds, self.cdf, self.cdf_interval),
        }
        figures: dict[str, Any] = {
            name: [{"at": at, "value": figure(at), "interval": interval(at)} for at in places]
            for name, (places, figure, interval) in asked.items()
        }
        figures |= {"mean": self.mean, "std": self.std, "level": self.level}
        return plain(figures | self._trust()) | {"result": self.result.to_dict()}


def check_share(q: Any, *, zero: bool = False) -> float:
    if not _is_number(q) or not 0 <= q <= 1 or not (q or zero):
        least = "from 0" if zero else "above 0 and up"
        raise ValueError(f"`q` is {q!r}, but must be a share {least} to 1. Pass 0.05 for 5%.")
    return float(q)


def _check_return(x: Any) -> float:
    if not _is_number(x) or math.isnan(x):
        raise ValueError(f"`x` is {x!r}, but must be one number: a return.")
    return float(x)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
