"""Follows the episode of each start state, for as long as the log does without a break."""

from dataclasses import dataclass

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.tree import Tree, concatenate, take
from specope.ope.horizon import continuation, discounts_along
from specope.ope.inputs.episodes import steps_from_starts


@dataclass(frozen=True, eq=False)
class Followed:
    """What was seen from each start state, in the units of the rewards.

    Attributes:
        returns: The discounted rewards, as far as they were logged.
        steps: How many steps that is.
        cut: The starts whose episodes would have gone on to earn more.
        states: For each of those, the last state that was logged.
        survived: For each of those, whether one more step was logged there, with no successor.
            That step is among `steps`, and is known not to have ended the episode.
        left: For each of those, the discount at which the rest counts.
        discounts: For each row, the discount at which it counts in `returns`, or 0.
    """

    returns: Array
    steps: Array
    cut: Array
    states: Tree
    survived: Array
    left: Array
    discounts: Array

    @classmethod
    def nowhere(cls, dataset: Dataset) -> "Followed":
        """As if each episode were cut off at its start."""
        n, starts = n_rows(dataset.initial_observations), dataset.initial_observations
        steps, discounts = np.zeros(n, np.int64), np.zeros(len(dataset))
        cut, survived = np.arange(n), np.zeros(n, bool)
        return cls(np.zeros(n), steps, cut, starts, survived, np.ones(n), discounts)


def follow_episodes(dataset: Dataset, gamma: float, horizon: int | None) -> Followed:
    if dataset.initial_episode is None:
        return Followed.nowhere(dataset)
    (index, origin, time), n = steps_from_starts(dataset, horizon), len(dataset.initial_episode)
    lost, usable = dataset.unfollowed, index < len(dataset)
    rewards = dataset.rewards if lost is None else np.r_[dataset.rewards, lost.rewards]
    onward = np.ones(len(index))
    onward[usable] = continuation(dataset, index[usable])
    along = discounts_along(gamma, onward, time)
    returns = np.bincount(origin, along * rewards[index], n)
    discounts, last, left = np.zeros(len(dataset)), np.full(n, -1), np.ones(n)
    discounts[index[usable]], last[origin[usable]] = along[usable], index[usable]
    left[origin] = along * gamma * onward

    steps, ended = np.bincount(origin, minlength=n), (last >= 0) & dataset.terminated[last]
    going = ~ended & (steps < (horizon or np.inf)) & (left > 0)
    later, at_once = np.flatnonzero(going & (last >= 0)), np.flatnonzero(going & (last < 0))
    states = concatenate(
        [take(dataset.next_observations, last[later]), take(dataset.initial_observations, at_once)]
    )
    cut = np.r_[later, at_once]
    survived = np.isin(cut, origin[~usable])
    return Followed(returns, steps, cut, states, survived, left[cut], discounts)
