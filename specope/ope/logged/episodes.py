"""Follows the episode of each start state, for as long as the log does without a break."""

from dataclasses import dataclass

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows
from specope.data.tree import Tree, concatenate, leaves, take
from specope.ope.inputs import fingerprints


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
        discounts: For each row, the discount at which it counts in `returns`, or 0.
    """

    returns: Array
    steps: Array
    cut: Array
    states: Tree
    survived: Array
    discounts: Array

    @classmethod
    def nowhere(cls, dataset: Dataset) -> "Followed":
        """As if each episode were cut off at its start."""
        n, starts = n_rows(dataset.initial_observations), dataset.initial_observations
        steps, discounts = np.zeros(n, np.int64), np.zeros(len(dataset))
        return cls(np.zeros(n), steps, np.arange(n), starts, np.zeros(n, bool), discounts)


def follow_episodes(dataset: Dataset, gamma: float, horizon: int | None) -> Followed:
    if (own := dataset.initial_episode) is None:
        return Followed.nowhere(dataset)
    order = np.argsort(dataset.episode_id, kind="stable")
    episodes = dataset.episode_id[order]
    firsts = np.searchsorted(episodes, np.arange(dataset.n_episodes))
    stops = np.flatnonzero(np.r_[(np.diff(episodes) != 0) | _breaks(dataset, order), True])
    lengths = (stops[np.searchsorted(stops, firsts)] - firsts + 1).clip(0, horizon)
    # An episode may have lost the row of its start, and be left with later ones only.
    first_states = take(dataset.observations, order[firsts[own]])
    begins = (own >= 0) & ~_differ(first_states, dataset.initial_observations)
    lengths[~np.isin(np.arange(len(lengths)), own[begins])] = 0

    elapsed, discounts = np.arange(len(order)) - firsts[episodes], np.zeros(len(order))
    discounts[order] = gamma**elapsed * (elapsed < lengths[episodes])
    returns = np.bincount(dataset.episode_id, discounts * dataset.rewards)[own] * begins
    steps, last = lengths[own] * begins, order[firsts + lengths - 1][own]
    going = (
        ~(begins & dataset.terminated[last]) & (steps < (horizon or np.inf)) & (gamma**steps > 0)
    )
    later, at_once = np.flatnonzero(going & begins), np.flatnonzero(~begins)
    cut = np.r_[later, at_once]
    states = concatenate(
        [take(dataset.next_observations, last[later]), take(dataset.initial_observations, at_once)]
    )
    survived, rewards = _unfollowed_steps(dataset, own[cut], states)
    returns[cut] += gamma ** steps[cut] * rewards
    steps[cut] += survived
    left = np.flatnonzero((steps[cut] < (horizon or np.inf)) & (gamma ** steps[cut] > 0))
    return Followed(returns, steps, cut[left], take(states, left), survived[left], discounts)


def _breaks(dataset: Dataset, order: Array) -> Array:
    """For each row in `order` but the last, whether it does not lead to the one after it."""
    breaks = np.zeros(len(order), bool)
    for part in chunks(dataset.observations):
        rows = order[part.start : part.stop + 1]
        led_to, found = (
            take(dataset.next_observations, rows[:-1]),
            take(dataset.observations, rows[1:]),
        )
        breaks[part.start : part.start + len(rows) - 1] = _differ(led_to, found)
    return breaks[:-1]


def _differ(first: Tree, second: Tree) -> Array:
    """Row by row, beyond rounding."""
    pairs = zip(leaves(first), leaves(second), strict=True)
    close = (
        np.isclose(a, b, rtol=1e-5, atol=0) if a.dtype.kind == "f" else a == b for a, b in pairs
    )
    return ~np.all([same.all(tuple(range(1, same.ndim))) for same in close], 0)


def _unfollowed_steps(dataset: Dataset, episodes: Array, states: Tree) -> tuple[Array, Array]:
    """Whether each episode has a step in that state whose successor is lost, and its reward."""
    if (lost := dataset.unfollowed) is None or not len(episodes):
        return np.zeros(len(episodes), bool), np.zeros(len(episodes))
    wanted, logged = (
        fingerprints(own) + numbers.astype(np.uint64)
        for own, numbers in ((states, episodes), (lost.observations, lost.episode_id))
    )
    # Episodes with no usable row have no number, so those in one state share their mean reward.
    keys, group, counts = np.unique(logged, return_inverse=True, return_counts=True)
    place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    found = keys[place] == wanted
    return found, found * (np.bincount(group, lost.rewards) / counts)[place]
