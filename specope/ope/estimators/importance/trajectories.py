"""The episodes that run from a start state, each as far as its record is unbroken."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.episodes import Episodes, group
from specope.data.tree import take
from specope.ope.estimators.importance.follow_up import follow_up_weights
from specope.ope.estimators.importance.steps import Steps
from specope.ope.horizon import discounted_steps
from specope.ope.inputs import fingerprints
from specope.support.advice import AdvisedError, Option


class Trajectories:
    """n episodes, with their steps laid end to end. Arrays are by step unless they say otherwise.

    An episode that entered late has no start, and is left out. So is what follows a lost row.

    Attributes:
        index: The step's number in `Steps`.
        episode, time: Its episode, from 0 to n - 1, and the number of steps before it.
        first, last: For each episode, the places of its first and last step.
        origin: For each episode, the number of its start state, or its `episode_id` if the log
            gives other starts than those of its episodes.
        start_weights: For each episode, what it counts for among those other starts.
        unmatched: The share of those other starts with which no episode begins.
        follow_up: How much the step counts, to stand in for episodes that broke off before it.
        stays: For each episode, whether no other stands in for it after its last step.
        cut_off: For each episode, whether it was still running when the longest record stopped.
        tail: The share of the discounted steps that lie beyond that point.
    """

    def __init__(
        self, steps: Steps, gamma: float, horizon: int | None, rng: np.random.Generator
    ) -> None:
        self.steps, self.gamma, self.horizon, self._rng = steps, gamma, horizon, rng
        index, origin, weights, self.unmatched = _from_starts(steps.log.dataset)
        first = np.flatnonzero(np.diff(origin, prepend=-1))
        episode = np.repeat(np.arange(len(first)), np.diff(first, append=len(index)))
        time = np.arange(len(index)) - first[episode]
        kept = slice(None) if horizon is None else time < horizon
        self.index, self.episode, self.time = index[kept], episode[kept], time[kept]
        self.first = np.flatnonzero(self.time == 0)
        self.last = np.r_[self.first[1:], len(self.index)] - 1
        self.origin = origin[first]
        self.n, self.length = len(first), int(self.time.max()) + 1
        self.discounts = gamma ** np.arange(self.length)

        ended, followed = steps.ended[self.index], np.ones(len(self.index), bool)
        followed[self.last] = False
        self.cut_off = ~ended[self.last] & (self.time[self.last] == self.length - 1)
        self.stays = self.cut_off | ended[self.last]
        self.tail = gamma**self.length
        if horizon is not None:
            self.tail *= discounted_steps(gamma, horizon - self.length)
            self.tail /= discounted_steps(gamma, horizon)

        self.start_weights = weights[self.origin]
        factors = np.roll(self._among_survivors(followed), 1)
        factors[self.first] = self.start_weights
        self.follow_up = np.exp(self.running_sum(np.log(factors)))

    @cached_property
    def with_successor(self) -> Array:
        """Factors for a quantity that needs a step's next state, which an unfollowed one lacks."""
        known = (self.index < len(self.steps.log)) | (self.time + 1 == self.horizon)
        factors = self._among_survivors(known)
        # Where no survivor has a next state, the endings alone would not be a fair sample.
        lacking = (self.by_time(~known) > 0) & (self.by_time(factors * self._alive) == 0)
        return factors * ~lacking[self.time]

    @property
    def _alive(self) -> Array:
        return ~self.steps.ended[self.index]

    def _among_survivors(self, followed: Array) -> Array:
        factors, alive = np.ones(len(self.index)), self._alive
        factors[alive] = follow_up_weights(
            self.steps, self.index[alive], followed[alive], self.time[alive], self._rng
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
        return np.bincount(self.episode, self.discounts[self.time] * values, self.n)


def _from_starts(dataset: Dataset) -> tuple[Array, Array, Array, float]:
    """The steps, episode by episode, and the origin of each: its start state or else its episode.

    Then the weight of each origin, and the share of the start states that no episode stands for.
    """
    rows = _unbroken(dataset)
    episode, unmatched = dataset.episode_id[rows], 0.0
    heads = rows[np.diff(episode, prepend=-1) != 0]
    if (starts := dataset.initial_episode) is None:
        weights, unmatched = _start_weights(dataset, heads)
        origin = np.where(weights > 0, np.arange(len(weights)), -1)
    else:
        weights, origin = np.ones(len(starts)), np.full(dataset.n_episodes, -1)
        origin[starts[starts >= 0]] = np.flatnonzero(starts >= 0)
    more, their_origin = _unfollowed(dataset, rows[np.diff(episode, append=-1) != 0], origin)
    index, origins = np.r_[rows, more], np.r_[origin[episode], their_origin]
    order = np.argsort(origins, kind="stable")[np.count_nonzero(origins < 0) :]
    if not len(order):
        raise AdvisedError(
            "No logged step begins at a start state, so there is no episode to weight. Use `%s` or "
            "the default method, which need no whole episodes.",
            Option("method", "mis"),
        )
    return index[order], origins[order], weights, unmatched


def _unbroken(dataset: Dataset) -> Array:
    """The usable rows, episode by episode, up to each episode's first gap."""
    order = group(dataset.episode_id)
    rows = np.arange(len(dataset)) if order is None else order
    first = np.diff(dataset.episode_id[rows], prepend=-1) != 0
    last = np.roll(first, -1)
    gaps = Episodes(order, first, last, ()).jumps(dataset.observations, dataset.next_observations)
    gaps = gaps[rows]
    if dataset.steps is not None and not last.all():
        strides = np.diff(dataset.steps[rows], append=0)
        gaps |= ~last & (strides > np.median(strides[~last]))
    before = np.cumsum(gaps) - gaps
    return rows[before == before[first][np.cumsum(first) - 1]]


def _start_weights(dataset: Dataset, heads: Array) -> tuple[Array, float]:
    """What each episode must count for, so that their first states are the given start states."""
    own = fingerprints(take(dataset.observations, heads))
    _, keys = np.unique(np.r_[own, fingerprints(dataset.initial_observations)], return_inverse=True)
    logged, wanted = (np.bincount(k, None, keys.max() + 1) for k in np.split(keys, [len(own)]))
    weights = (wanted / logged.clip(min=1))[keys[: len(own)]]
    weights = weights / weights[weights > 0].mean() if weights.any() else np.ones(len(own))
    return weights, float(wanted[logged == 0].sum() / wanted.sum())


def _unfollowed(dataset: Dataset, tails: Array, origin: Array) -> tuple[Array, Array]:
    """The unfollowed steps that end an unbroken episode or are a start, and their origins."""
    waiting: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    found = []
    if (lost := dataset.unfollowed) is not None:
        tails = tails[~dataset.terminated[tails]]
        reached = fingerprints(take(dataset.next_observations, tails)).tolist()
        for episode, state in zip(dataset.episode_id[tails].tolist(), reached, strict=True):
            waiting[episode, state].append(origin[episode])
        if dataset.initial_episode is not None:
            bare = np.flatnonzero(dataset.initial_episode < 0)[::-1]
            states = fingerprints(take(dataset.initial_observations, bare)).tolist()
            for start, state in zip(bare, states, strict=True):
                waiting[-1, state].append(start)
        keys = zip(lost.episode_id.tolist(), fingerprints(lost.observations).tolist(), strict=True)
        found = [
            (i, waiting[key].pop()) for i, key in enumerate(keys, len(dataset)) if waiting[key]
        ]
    steps, origins = np.array(found, np.int64).reshape(-1, 2).T
    return steps, origins
