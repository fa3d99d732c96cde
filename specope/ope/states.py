"""Numbers the states of a log that has few of them."""

from dataclasses import dataclass

import numpy as np

from specope.data import Dataset
from specope.data.tree import Tree, concatenate, leaves, take
from specope.ope.coding import Array, chunks, flatten, n_rows

_MOST_STATES = 20_000
# The share of rows whose state occurs once estimates the chance of meeting a new state.
_MOST_NEW = 0.1
_TINY_GRID = 64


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
class States:
    """The distinct states, and the number of the state in each row.

    Attributes:
        keys: The sorted fingerprints.
        observations: One observation for each state.
        following: 0 in a row that terminates.
    """

    keys: Array
    observations: Tree
    current: Array
    following: Array
    initial: Array


def find_states(dataset: Dataset, *, always: bool = False) -> States | None:
    """The log's states, or None if they are too many for a table."""
    n = len(dataset)
    probe = take(dataset.observations, slice(None, None, max(n // (2 * _MOST_STATES), 1)))
    if len(np.unique(fingerprints(probe))) > _MOST_STATES:
        return None
    live = np.flatnonzero(~dataset.terminated)
    trees = (dataset.observations, dataset.next_observations, dataset.initial_observations)
    prints = [fingerprints(tree) for tree in trees]
    keys, first, numbers = np.unique(
        np.concatenate([prints[0], prints[1][live], prints[2]]),
        return_index=True,
        return_inverse=True,
    )
    current, reached, initial = np.split(numbers, [n, n + len(live)])
    visits = np.bincount(current, minlength=len(keys))
    recur = (visits == 1).sum() + (visits[reached] == 0).sum() <= _MOST_NEW * n
    if len(keys) > _MOST_STATES or not (always or recur or _are_labels(probe, len(keys))):
        return None

    in_order = np.sort(first)
    own, ahead, start = np.split(in_order, np.searchsorted(in_order, [n, n + len(live)]))
    rows = (own, live[ahead - n], start - n - len(live))
    found = concatenate([take(tree, index) for tree, index in zip(trees, rows, strict=True)])
    following = np.zeros(n, np.int64)
    following[live] = reached
    return States(keys, take(found, np.searchsorted(in_order, first)), current, following, initial)


def _are_labels(observations: Tree, n_states: int) -> bool:
    """Whether the states are one integer each, or a handful of points on a grid."""
    parts = leaves(observations)
    if len(parts) == 1 and parts[0][0].size == 1 and parts[0].dtype.kind in "iub":
        return True
    return n_states <= _TINY_GRID and all((leaf == np.rint(leaf)).all() for leaf in parts)
