"""The logged episodes in which the logger acted as the policy would, or nearly so.

They are a backtest of this very policy, and no model has a part in what they returned.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import chunks, to_array
from specope.data.tree import take
from specope.ope.bellman import Solution, linear
from specope.ope.inputs import StateActions, TargetPolicy
from specope.ope.trust import tuning


@dataclass(frozen=True)
class NearEpisodes:
    """How far their returns lie above the estimated values of their own start states.

    Attributes:
        residual: The mean of that, with its `stderr`.
        exact: Whether the policy would have taken every one of their actions.
    """

    count: int
    residual: float
    stderr: float
    exact: bool

    @classmethod
    def find(cls, target: TargetPolicy, solution: Solution, shift: float) -> Self | None:
        """None if there are too few. The estimated Q is that of `solution`, plus `shift`.

        Episodes are chosen by their first steps alone. To drop those that depart from the policy
        later would be to choose by the outcome, so they count against the whole set.
        """
        log, dataset = target.log, target.log.dataset
        started = dataset.initial_episode
        is_plain = log.gamma < 1 and log.asked.horizon is None and log.asked.per is None
        if dataset.discrete or started is None or not is_plain:
            return None
        episodes = np.unique(started[started >= 0])
        first = _distances(target, episodes, log.gamma ** (tuning.FIRST_STEPS - 0.5))
        if len(episodes := episodes[first < tuning.NEAR**2]) < tuning.FEW_NEAR:
            return None
        whole = _distances(target, episodes, tuning.LEAST_DISCOUNT)
        if not whole.mean() < tuning.NEAR**2:
            return None

        def value(states: StateActions) -> Array:
            found = linear.state_values(solution.learned.features, solution.readout, states)
            return (to_array(found).mean(0) + shift).clip(*log.bounds)

        residuals = log.returns.copy()
        starts = value(target.starts).reshape(len(started), -1).mean(1)
        residuals[started[started >= 0]] -= starts[started >= 0]
        cut = np.flatnonzero(dataset.truncated)
        if len(cut := cut[np.isin(dataset.episode_id[cut], episodes)]):
            ahead = value(target.rows(cut).next)
            residuals[dataset.episode_id[cut]] += log.gamma * log.discounts[cut] * ahead
        residuals, count = residuals[episodes], len(episodes)
        stderr = float(residuals.std(ddof=1)) / math.sqrt(count)
        return cls(count, float(residuals.mean()), stderr, bool(whole.max() < tuning.EXACT**2))

    def correction(self, stderr: float) -> float:
        """What the policy's own episodes add to an estimate, whose `stderr` includes theirs."""
        return self.residual * (1 - (self.stderr / stderr) ** 2) if self.exact else 0.0

    @property
    def variance(self) -> float:
        """What they add to its variance. Other actions may be the cause of one, at even odds."""
        return self.stderr**2 if self.exact else max(self.residual**2 - self.stderr**2, 0.0) / 4


def _distances(target: TargetPolicy, episodes: Array, least: float) -> Array:
    """Each episode's mean squared distance from the policy's actions, in standard deviations.

    Rows count by their discount, down to the `least`.
    """
    log, dataset = target.log, target.log.dataset
    wanted, sums = np.zeros(dataset.n_episodes, bool), np.zeros((2, dataset.n_episodes))
    wanted[episodes] = True
    for part in chunks(dataset.observations):
        kept = wanted[dataset.episode_id[part]] & (log.discounts[part] > least)
        if len(rows := part.start + np.flatnonzero(kept)):
            actions = target.choose(take(dataset.observations, rows), 1)[:, 0]
            apart = (actions - dataset.actions[rows]) / log.action_coder.scaler.std
            for total, values in zip(sums, (np.square(apart).mean(1), 1.0), strict=True):
                np.add.at(total, dataset.episode_id[rows], log.discounts[rows] * values)
    return sums[0, episodes] / sums[1, episodes]
