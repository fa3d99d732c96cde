"""A log whose observations are states, and the way back from a state to what was logged."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array, allocate
from specope.data.chunking import chunks, n_rows
from specope.data.tree import Tree, leaves, take, tree_map
from specope.learn.trainer import fixed_sample
from specope.ope.representation import tuning

Encode = Callable[[Tree], Array]


def with_states(log: Dataset, encode: Encode) -> Dataset:
    """The same steps, with `encode` of each observation. The filler after an ending is not read."""
    found = copy.copy(log)
    found.observation_names, found.categories = None, {}
    found.observations = now = _encoded(log.observations, encode)
    found.next_observations = then = allocate(now.shape, now.dtype, beside=now)
    for part in chunks(log.observations):
        rows = np.arange(part.start, part.stop)
        after, ended = np.minimum(rows + 1, len(log) - 1), log.terminated[part]
        then[part] = now[np.where(ended, rows, after)]
        is_known = _equal(take(log.next_observations, part), take(log.observations, after))
        if len(new := rows[~is_known & ~ended]):
            then[new] = encode(take(log.next_observations, new))
    found.initial_observations = _encoded(log.initial_observations, encode)
    if (lost := log.unfollowed) is not None:
        found.unfollowed = lost._replace(observations=_encoded(lost.observations, encode))
    return found


def without_states(log: Dataset) -> Dataset:
    """A stand-in for the log with its states, all of which are 0."""
    blank, zeros = copy.copy(log), np.zeros((len(log), 1), np.float32)
    blank.observations = blank.next_observations = zeros
    blank.initial_observations = np.zeros((n_rows(log.initial_observations), 1), np.float32)
    vars(blank).update(observation_names=None, categories={}, unfollowed=None)
    vars(blank).update(view=NearestLogged(log, None, []))
    return blank


def _encoded(observations: Tree, encode: Encode) -> Array:
    width = encode(take(observations, slice(1))).shape[1]
    states = allocate((n_rows(observations), width), np.float32, beside=leaves(observations)[0])
    for part in chunks(observations, 512):
        states[part] = encode(take(observations, part))
    return states


def _equal(first: Tree, second: Tree) -> Array:
    pairs = zip(leaves(first), leaves(second), strict=True)
    return np.all([(a == b).reshape(len(a), -1).all(1) for a, b in pairs], axis=0)


@dataclass(frozen=True, eq=False)
class NearestLogged:
    """Maps any states to the logged observations whose states are nearest.

    A logged state thus gets its very own, and a simulated one gets a real frame.

    Attributes:
        log: As it was given.
        reducer: What made its states.
        sources: Its trees of observations, each with the rows that count and their states.
    """

    log: Dataset
    reducer: Any
    sources: list[tuple[Tree, Array, Array]]

    @classmethod
    def of(cls, log: Dataset, reducer: Any, reduced: Dataset) -> Self:
        pairs = [
            (log.observations, reduced.observations),
            (log.initial_observations, reduced.initial_observations),
        ]
        if log.unfollowed is not None and reduced.unfollowed is not None:
            pairs.append((log.unfollowed.observations, reduced.unfollowed.observations))
        sources = [(tree, np.arange(len(states)), states) for tree, states in pairs]
        following = reduced.next_observations
        is_new = np.r_[(following[:-1] != reduced.observations[1:]).any(1), True]
        rows = np.flatnonzero(is_new & ~log.terminated)
        return cls(log, reducer, [*sources, (log.next_observations, rows, following[rows])])

    @cached_property
    def _std(self) -> Array:
        std = self.sources[0][2].std(0, dtype=np.float64)
        return np.where(std > 0, std, 1)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(np.vstack([states for _, _, states in self.sources]) / self._std)

    @property
    def size(self) -> int:
        return len(self._std)

    @property
    def rows_at_once(self) -> int:
        row = sum(leaf[:1].nbytes for leaf in leaves(self.log.observations))
        return max(tuning.BYTES_SHOWN // row, 1)

    def __call__(self, states: Array) -> Tree:
        nearest = self._tree.query(np.nan_to_num(states) / self._std, eps=tuning.SLACK)[1]
        shown = tree_map(
            lambda leaf: np.empty((len(states), *leaf.shape[1:]), leaf.dtype), self.log.observations
        )
        for tree, rows, _ in self.sources:
            here = (nearest >= 0) & (nearest < len(rows))
            for target, source in zip(leaves(shown), leaves(tree), strict=True):
                target[here] = source[rows[nearest[here]]]
            nearest = nearest - len(rows)
        return shown

    @cached_property
    def mistaken(self) -> float:
        """The share of the logged observations for which another is shown, of the same state."""
        observations, _, states = self.sources[0]
        rows = fixed_sample(len(states), min(1000, self.rows_at_once))
        return float(1 - _equal(self(states[rows]), take(observations, rows)).mean())
