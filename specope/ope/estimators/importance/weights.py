"""The products of ratios along each episode, and how healthy they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from specope.data.arrays import Array
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.trajectories import Trajectories


@dataclass(frozen=True)
class Health:
    """How far weights can be trusted.

    Attributes:
        effective: How many equally heavy episodes or steps they are worth.
        mean: Their mean, which is 1 if the propensities are right and the log has every action.
        stderr: That mean's standard error.
    """

    effective: float
    mean: float
    stderr: float

    @classmethod
    def of(cls, weights: Array) -> "Health":
        """Of independent `weights`."""
        effective = weights.sum() ** 2 / (weights @ weights or 1.0)
        return cls(float(effective), float(weights.mean()), weights.std() / len(weights) ** 0.5)

    @property
    def missing(self) -> float:
        """How much further the mean is from 1 than chance explains."""
        return float(np.clip((self.mean - 1) ** 2 - (tuning.NOISE * self.stderr) ** 2, 0, 1) ** 0.5)


def bounded_exp(logs: Array) -> Array:
    return np.exp(logs.clip(max=tuning.MOST_LOG_WEIGHT)) * (logs > tuning.LEAST_LOG_WEIGHT)


class Weights:
    """One policy's weights on the steps of `trajectories`.

    Attributes:
        whole: For each episode, the product of all its ratios.
        so_far: For each step, the product up to and including it, times its weight for follow-up.
    """

    def __init__(self, trajectories: Trajectories, log_ratios: Array) -> None:
        self.trajectories = paths = trajectories
        logs = log_ratios[paths.index]
        never = logs < tuning.LEAST_LOG_WEIGHT
        products = bounded_exp(paths.running_sum(np.where(never, 0, logs)))
        products[paths.running_sum(never.astype(int)) > 0] = 0
        self.whole, self.so_far = products[paths.last], products * paths.follow_up
        # An episode that is over keeps its weight, as if it went on with rewards of 0.
        self._kept = self.so_far[paths.last] * paths.stays

    def _over_episodes(self, power: int) -> Array:
        """At each time, the sum of the weights to that power, [length]."""
        paths = self.trajectories
        over = np.bincount(paths.time[paths.last] + 1, self._kept**power, paths.length + 1)
        return paths.by_time(self.so_far**power) + over.cumsum()[:-1]

    @cached_property
    def means(self) -> Array:
        """The mean weight at each time, [length], or 1 where no weight is left."""
        totals = self._over_episodes(1)
        return np.where(totals > 0, totals / self.trajectories.n, 1.0)

    def summed(self, by_time: Array) -> Array:
        """For each episode, the sum over all times of its weight times `by_time`, [n]."""
        paths, later = self.trajectories, np.r_[by_time[::-1].cumsum()[::-1], 0.0]
        running = np.bincount(paths.episode, self.so_far * by_time[paths.time], paths.n)
        return running + self._kept * later[paths.time[paths.last] + 1]

    @cached_property
    def health(self) -> Health:
        """That at the time when the discount, read as a chance of going on, ends the episodes."""
        stopping = -np.diff(self.trajectories.discounts, append=0)
        squares = self._over_episodes(2)
        effective = self._over_episodes(1) ** 2 / np.where(squares > 0, squares, 1)
        average = Health.of(self.summed(stopping))
        return Health(
            1 / float(stopping @ (1 / effective.clip(min=1))), average.mean, average.stderr
        )

    @property
    def tail(self) -> float:
        """The share of the policy's discounted steps that lie beyond the end of the record."""
        paths = self.trajectories
        return float(self._kept @ (paths.tail * paths.cut_off) / (paths.n * self.means[-1]))
