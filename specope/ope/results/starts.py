"""Each start state's value, from which any group of them gets a value and an interval."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.results.columns import Columns
from specope.ope.uncertainty import REPLICATES, Uncertainty, signs

_LINEAR = ("values", "errors", "fits", "residuals")  # In the units of the rewards.
# The parts of a result's error that the replicates measure for each group anew.
_REPLICATED = ("sampling", "hidden", "prior", "unseen")
# The variance of a group's own returns is raised towards that of all, as by so many episodes.
_POOLED_EPISODES = 10
_FEW_EPISODES = 20
# As for a whole result, so many guessed steps an episode are a reason for doubt.
_GUESSES = 0.1
# By so many standard errors, a group's episodes must differ from what their states predict.
_UNEXPLAINED = 3.5

_MORE_THAN_THE_STATE = (
    "This group's episodes earn about {:.3g} {} than their states predict, and its value leaves "
    "that out. If the label is not among the observations, add it to them."
)


class Group(NamedTuple):
    value: float
    uncertainty: Uncertainty
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class StartValues:
    """`values` has an entry for each start state. With nothing else, their errors are independent.

    Values that are read from one Q share their errors, which are kept for m distinct starts.

    Attributes:
        place: Each start's row among the m, or -1 if it has none.
        errors: [m, REPLICATES]. Averaged over a group, their squares sum to its variance.
        fits: [m, fits]: the same for the scatter of the fits.
        guessed: [m]: the discounted number of steps at which Q has no logged row behind it.
        residuals: For each start, its episode's sum of TD errors, weighted by the occupancy ratio.
        clusters: The independent part of the log that each start belongs to.
        columns: What the starts can be grouped by.
    """

    values: Array
    place: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    errors: Array = field(default_factory=lambda: np.zeros((0, REPLICATES)))
    fits: Array = field(default_factory=lambda: np.zeros((0, 0)))
    guessed: Array = field(default_factory=lambda: np.zeros(0))
    residuals: Array = field(default_factory=lambda: np.zeros(0))
    clusters: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    columns: Columns = field(default_factory=dict)

    def times(self, unit: float) -> Self:
        """In other units, and with 0 for what training left undefined."""
        scaled: dict[str, Any] = {
            name: np.nan_to_num(getattr(self, name), posinf=0, neginf=0) * unit for name in _LINEAR
        }
        return replace(self, **scaled)

    def towards(self, other: Self, share: float) -> Self:
        """A weighted mean of two estimates of the same starts."""
        mixed: dict[str, Any] = {
            name: (1 - share) * getattr(self, name) + share * getattr(other, name)
            for name in _LINEAR
        }
        return replace(self, **mixed)

    def groups(
        self, members: list[Array], value: float, whole: Uncertainty, bounds: tuple[float, float]
    ) -> Iterator[Group]:
        """For lists of starts. `value` and `whole` are the result's, for all starts together."""
        n, shift = len(self.values), value - float(self.values.mean())
        measured = sum(whole.size(name) ** 2 for name in _REPLICATED)
        overall = self._sampling(np.arange(n)).stderr ** 2
        # The replicates may see less than the result does, and are then scaled up to it.
        boost = float(np.clip(measured / overall, 1, 2)) if overall else 1.0
        anew = (*_REPLICATED, "fits") if self.fits.size else _REPLICATED
        rest = Uncertainty({k: v for k, v in whole.parts.items() if k not in anew}, whole.unpaired)
        for group in members:
            sampling, share = self._sampling(group), len(group) / n
            mean = float(self.values[group].mean()) + shift
            # What else is in doubt grows for a group as its noise does.
            growth = np.clip(sampling.stderr**2 / overall, 1, 1 / share) if overall else 1.0
            error = sampling.times(boost**0.5) + rest.times(growth**0.25)
            error = error.plus(growth * max(measured - boost * overall, 0.0))
            doubts = self._doubts(group)
            if abs(residual := self._unexplained(group)) > max(error.stderr, 1e-3 * abs(mean)):
                error = error.plus(residual**2)
                doubts.append(
                    _MORE_THAN_THE_STATE.format(abs(residual), "more" if residual > 0 else "less")
                )
            if len(self.errors):
                # A value that is not the mean of these shows how far off they may be.
                error = error.plus(shift**2 * (1 - share), fits=self._shares(group) @ self.fits)
                mean = float(np.clip(mean, *bounds))
            above, below = (max(skew, 0.0) / share for skew in (whole.above, whole.below))
            error = replace(
                error, freedom=min(error.freedom, whole.freedom), above=above, below=below
            )
            yield Group(mean, whole if share == 1 else error, doubts)

    def _shares(self, members: Array) -> Array:
        """The share of the group that each of the m stands for. If none does, all count alike."""
        places = self.place[members]
        counts = np.bincount(places[places >= 0], minlength=len(self.errors))
        return (counts + (not counts.any())) / (counts.sum() or len(counts))

    def _unexplained(self, members: Array) -> float:
        """The group's mean residual, if chance does not explain it. Q sees only the state."""
        if not len(self.residuals):
            return 0.0
        residuals, (centre, variance) = self.residuals[members], self._residual_moments
        excess, noise = (
            float(residuals.mean()) - centre,
            max(float(residuals.var()), variance) / len(residuals),
        )
        return (
            excess
            if len(residuals) >= _FEW_EPISODES and excess**2 > _UNEXPLAINED**2 * noise
            else 0.0
        )

    @cached_property
    def _residual_moments(self) -> tuple[float, float]:
        return float(self.residuals.mean()), float(self.residuals.var())

    @cached_property
    def _variance(self) -> float:
        return float(self.values.var())

    def _sampling(self, members: Array) -> Uncertainty:
        """From which starts the log happens to hold, and from the rows behind their values."""
        values, n = self.values[members], len(members)
        deviations = (values - values.mean()) / np.sqrt(n * max(n - 1, 1))
        part = sum(deviations[p] @ signs(self.clusters[members[p]]) for p in slices(n, 1 << 16))
        between_starts = float(deviations @ deviations)
        part = part * np.sqrt(between_starts) / (np.linalg.norm(part) or 1.0)
        if not len(self.errors):
            hidden = (
                max(self._variance / n - between_starts, 0.0)
                * _POOLED_EPISODES
                / (n + _POOLED_EPISODES)
            )
            return Uncertainty({"sampling": part}, hidden, max(n - 1, 1))
        shares = self._shares(members)
        shared = shares @ self.errors
        total = between_starts + float(shared @ shared)
        share = between_starts / total if total else 0.0
        freedom = 1 / (share**2 / max(n - 1, 1) + (1 - share) ** 2 / REPLICATES)
        unknown = not (self.place[members] >= 0).any()
        typical = float(shares @ np.square(self.errors).sum(1)) if unknown else 0.0
        return Uncertainty({"sampling": part + shared}, typical, freedom)

    def _doubts(self, members: Array) -> list[str]:
        if not len(self.errors):
            few = (
                f"This value is a mean over fewer than {_FEW_EPISODES} episodes, too few to tell "
                "its noise. Join small groups."
            )
            return [few] if len(members) < min(_FEW_EPISODES, len(self.values)) else []
        if not (guessed := float(self._shares(members) @ self.guessed)) > _GUESSES:
            return []
        return [
            f"From this group's starts the policy takes an action that was never logged in such a "
            f"state about {guessed:.2g} times an episode, and Q is guessed there. Log more of this "
            "group, or evaluate a policy nearer to the logged one."
        ]
