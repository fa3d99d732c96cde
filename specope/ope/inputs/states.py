"""Numbers the states of a log that has few of them."""

from dataclasses import dataclass

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array, allocate
from specope.data.chunking import chunks, flatten, n_rows
from specope.data.tree import Tree, concatenate, leaves, take
from specope.ope.inputs import tuning


def fingerprints(observations: Tree) -> Array:
    """A 64-bit hash of each row's values, whatever their dtype. Saved tables are keyed by it."""
    prints = np.empty(n_rows(observations), np.uint64)
    for part in chunks(observations):
        columns = flatten(leaves(take(observations, part)), part.stop - part.start)
        bits = (columns + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
        salt = _scramble(np.arange(1, bits.shape[1] + 1, dtype=np.uint64))
        prints[part] = _scramble(bits ^ salt).sum(1, dtype=np.uint64)
    return prints


def _scramble(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@dataclass(frozen=True, eq=False)
class StateIndex:
    """The distinct states, and the number of the state in each row.

    Attributes:
        keys: The sorted fingerprints.
        observations: One observation for each state.
        following: Any state in a row that terminates.
    """

    keys: Array
    observations: Tree
    current: Array
    following: Array
    initial: Array


def find_states(dataset: Dataset, *, always: bool = False) -> StateIndex | None:
    """The log's states, or None if they are too many for a table."""
    n, starts = len(dataset), dataset.initial_observations
    probe = take(dataset.observations, slice(None, None, max(n // (2 * tuning.MOST_STATES), 1)))
    if len(np.unique(fingerprints(probe))) > tuning.MOST_STATES:
        return None
    beside = leaves(dataset.observations)[0]
    current, following = (allocate((n,), np.int32, beside=beside) for _ in range(2))
    initial, register = np.empty(n_rows(starts), np.int32), _Register()
    visits, arrivals = np.zeros((2, tuning.MOST_STATES), np.int64)
    for tree, numbers, skipped, tally in (
        (dataset.observations, current, None, visits),
        (dataset.next_observations, following, dataset.terminated, arrivals),
        (starts, initial, None, None),
    ):
        for part in chunks(tree):
            rows = part if skipped is None else part.start + np.flatnonzero(~skipped[part])
            numbers[part] = 0
            numbers[rows] = register.number(take(tree, rows))
            if len(register.keys) > tuning.MOST_STATES:
                return None
            if tally is not None:
                tally += np.bincount(numbers[rows], minlength=tuning.MOST_STATES)
    recur = (visits == 1).sum() + arrivals[visits == 0].sum() <= tuning.MOST_NEW * n
    if not (always or recur or _are_labels(probe, len(register.keys))):
        return None

    order = np.argsort(register.keys)
    rank = np.argsort(order)
    for numbers in (current, following, initial):
        for part in chunks(numbers):
            numbers[part] = rank[numbers[part]]
    observations = take(concatenate(register.observations), order)
    return StateIndex(register.keys[order], observations, current, following, initial)


class _Register:
    """Numbers states in the order in which they turn up."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.uint64)
        self.observations: list[Tree] = []

    def number(self, observations: Tree) -> Array:
        prints = fingerprints(observations)
        keys, first, inverse = np.unique(prints, return_index=True, return_inverse=True)
        new = ~np.isin(keys, self.keys)
        self.keys = np.concatenate([self.keys, keys[new]])
        self.observations.append(take(observations, first[new]))
        order = np.argsort(self.keys)
        return order[np.searchsorted(self.keys, keys, sorter=order)][inverse]


def _are_labels(observations: Tree, n_states: int) -> bool:
    """Whether the states are one integer each, or a handful of points on a grid."""
    parts = leaves(observations)
    if len(parts) == 1 and parts[0][0].size == 1 and parts[0].dtype.kind in "iub":
        return True
    return n_states <= tuning.TINY_GRID and all((leaf == np.rint(leaf)).all() for leaf in parts)
