"""The episodes that run from a start state, each as far as its record is unbroken."""

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.tree import take
from specope.ope.estimators.importance.follow_up import follow_up_weights
from specope.ope.estimators.importance.steps import Steps
from specope.ope.horizon import discounted_steps, discounts_along
from specope.ope.inputs import fingerprints
from specope.ope.inputs.episodes import steps_from_starts
from specope.support.advice import AdvisedError, Option


class Trajectories:
    """n episodes, with their steps laid end to end. Arrays are by step unless they say otherwise.

    Attributes:
        index: The step's number in `Steps`.
        episode, time: Its episode, from 0 to n - 1, and the number of steps before it.
        first, last: For each episode, the places of its first and last step.
        origin: For each episode, the number of its start state, or its `episode_id` if the log
            gives other starts than those of its episodes.
        start_weights: For each episode, what it counts for among those other starts.
        unmatched: The share of those other starts with which no episode begins.
        discounts: For each time, `gamma` to its power.
        along: The step's own discount, which by the clock is another.
        follow_up: How much the step counts, to stand in for episodes that broke off before it.
        stays: For each episode, whether no other stands in for it after its last step.
        cut_off: For each episode, whether it was still running when the longest record stopped.
            By the clock, that goes for every record that stopped.
        tail: For each episode, the share of the discounted steps that lie beyond its last step.
    """

    def __init__(self, steps: Steps, rng: np.random.Generator) -> None:
        dataset, discount = steps.log.dataset, steps.log.discount
        self.gamma, self.horizon = gamma, horizon = discount.gamma, discount.horizon
        index, origin, time = steps_from_starts(dataset, horizon)
        if not len(index):
            raise AdvisedError(
                "No logged step begins at a start state, so there is no episode to weight. Use "
                "`%s` or the default method, which need no whole episodes.",
                Option("method", "mis"),
            )
        weights, self.unmatched = _start_weights(dataset, index[time == 0])
        kept = weights[np.cumsum(time == 0) - 1] > 0
        self.index, self.time, self.start_weights = index[kept], time[kept], weights[weights > 0]
        self.episode, self.first = np.cumsum(self.time == 0) - 1, np.flatnonzero(self.time == 0)
        self.last = np.r_[self.first[1:], len(self.index)] - 1
        self.origin = origin[kept][self.first]
        self.n, self.length = len(self.first), int(self.time.max()) + 1
        self.discounts = gamma ** np.arange(self.length)
        onward = steps.continuation[self.index]
        self.along = discounts_along(gamma, onward, self.time)

        ended, followed = steps.ended[self.index], np.ones(len(self.index), bool)
        followed[self.last] = False
        # Where records stop at a date, those of more steps are the quick ones, and unlike the rest.
        by_clock = steps.log.asked.per is not None
        self.cut_off = ~ended[self.last] & (by_clock | (self.time[self.last] == self.length - 1))
        self.stays = self.cut_off | ended[self.last]
        self.tail = gamma * (self.along * onward)[self.last]
        if horizon is not None:
            self.tail *= discounted_steps(gamma, horizon - self.length)
            self.tail /= discounted_steps(gamma, horizon)

        factors = np.roll(self._among_survivors(steps, followed | by_clock, rng), 1)
        factors[self.first] = self.start_weights
        self.follow_up = np.exp(self.running_sum(np.log(factors)))

    def with_successor(self, steps: Steps, rng: np.random.Generator) -> Array:
        """Factors for a quantity that needs a step's next state, which an unfollowed one lacks."""
        known = (self.index < len(steps.log)) | (self.time + 1 == self.horizon)
        factors, alive = self._among_survivors(steps, known, rng), ~steps.ended[self.index]
        # Where no survivor has a next state, the endings alone would not be a fair sample.
        lacking = (self.by_time(~known) > 0) & (self.by_time(factors * alive) == 0)
        return factors * ~lacking[self.time]

    def _among_survivors(self, steps: Steps, followed: Array, rng: np.random.Generator) -> Array:
        factors, alive = np.ones(len(self.index)), ~steps.ended[self.index]
        factors[alive] = follow_up_weights(
            steps, self.index[alive], followed[alive], self.time[alive], rng
        )
        return factors

    def running_sum(self, values: Array) -> Array:
        """The sum of each episode's finite `values` up to and including each step."""
        totals = np.cumsum(values)
        return totals - (totals - values)[self.first][self.episode]

    def by_time(self, values: Array) -> Array:
        """Sums, [length]."""
        return np.bincount(self.time, values, self.length)

    def discounted(self, values: Array) -> Array:
        """Each episode's discounted sum, [n]."""
        return np.bincount(self.episode, self.along * values, self.n)


def _start_weights(dataset: Dataset, heads: Array) -> tuple[Array, float]:
    """What each episode must count for, so that their first states are the given start states.

    Also the share of those that no episode stands for.
    """
    if dataset.initial_episode is not None:
        return np.ones(len(heads)), 0.0
    begun, given = map(
        fingerprints, (take(dataset.observations, heads), dataset.initial_observations)
    )
    _, keys = np.unique(np.r_[begun, given], return_inverse=True)
    logged, wanted = (np.bincount(k, None, keys.max() + 1) for k in np.split(keys, [len(heads)]))
    weights = (wanted / logged.clip(min=1))[keys[: len(heads)]]
    weights = weights / weights[weights > 0].mean() if weights.any() else np.ones(len(heads))
    return weights, float(wanted[logged == 0].sum() / wanted.sum())
