"""Weights that undo the loss of rows whose successor was not logged.

A row that terminates is usable whatever follows it, and one that survives only if it was followed.
That would count endings too often. So an ending counts only by the chance that a survivor in its
place would have been followed, which leaves every outcome of a state and action equally thinned.
"""

import math
from collections.abc import Callable

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import n_rows, slices
from specope.data.tree import Tree, take
from specope.ope.inputs import tuning
from specope.ope.inputs.actions import ActionCoder
from specope.ope.inputs.coding import StateCoder


def follow_up(dataset: Dataset, states: StateCoder, actions: ActionCoder) -> tuple[Array, Array]:
    """The rows that terminate, and the share of the survivors like each that were followed."""
    ended, lost = np.flatnonzero(dataset.terminated), dataset.unfollowed
    if lost is None or not len(ended):
        return ended[:0], np.ones(0, np.float32)
    rng, n_lost = np.random.default_rng(0), n_rows(lost.observations)
    share = min(tuning.FOLLOW_UP_ROWS / len(dataset), 1.0)
    kept, dropped = (
        np.sort(rng.choice(n, math.ceil(share * n), replace=False)) for n in (len(dataset), n_lost)
    )
    # An action that only unfollowed rows show has no ending to weight.
    if actions.discrete:
        dropped = dropped[np.isin(lost.actions[dropped], actions.labels)]

    def points(observations: Tree, taken: Array, index: Array) -> Array:
        def coded(rows: Array) -> Array:
            blocks = tuning.BLOCKS_APART * actions.blocks(taken[rows])[:, None]
            return np.hstack(
                [few_columns(states, take(observations, rows)), actions.codes(taken[rows]), blocks],
                dtype=np.float32,
            )

        return np.concatenate([coded(index[part]) for part in slices(len(index), 1024)])

    if not len(dropped):
        return ended[:0], np.ones(0, np.float32)
    usable = points(dataset.observations, dataset.actions, kept)
    cell_of, n_cells = _cells(usable, rng)
    followed = np.bincount(cell_of(usable), ~dataset.terminated[kept], n_cells)
    missed = np.bincount(cell_of(points(lost.observations, lost.actions, dropped)), None, n_cells)
    survivors = followed + missed * n_lost * share / math.ceil(share * n_lost)
    chance = np.divide(followed, survivors, out=np.ones(n_cells), where=survivors > 0)
    cells = [
        cell_of(points(dataset.observations, dataset.actions, ended[part]))
        for part in slices(len(ended), tuning.SHARD)
    ]
    return ended, chance[np.concatenate(cells)].clip(min=tuning.LEAST_FOLLOWED).astype(np.float32)


def few_columns(states: StateCoder, observations: Tree) -> Array:
    """The coded states, with raw leaves such as images cut down to a grid of their numbers."""
    coded = states(observations)
    plain, raw = coded[:, : states.n_plain], coded[:, states.n_plain :]
    stride = math.ceil(raw.shape[1] / tuning.RAW_COLUMNS) or 1
    pixels = all(leaf.dtype == np.uint8 for leaf in states.raw_leaves)
    return np.hstack([plain, raw[:, ::stride] / (64 if pixels else 1)], dtype=np.float32)


def _cells(points: Array, rng: np.random.Generator) -> tuple[Callable[[Array], Array], int]:
    """Cuts the space by its nearest anchor. A point that is common gets a cell of its own."""
    count = min(math.ceil(len(points) / tuning.FOLLOW_UP_CELL), tuning.FOLLOW_UP_CELLS)
    anchors = np.unique(points[rng.choice(len(points), count, replace=False)], axis=0).astype(float)
    halves = np.square(anchors).sum(1) / 2

    def cell_of(given: Array) -> Array:
        parts = slices(len(given), 1024)
        return np.concatenate([(given[part] @ anchors.T - halves).argmax(1) for part in parts])

    return cell_of, len(anchors)
