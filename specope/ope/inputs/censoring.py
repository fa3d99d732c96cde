"""Weights that undo the loss of rows whose successor was not logged.

A row that terminates is usable whatever follows it, and one that survives only if it was followed.
That would count endings too often. So an ending counts only by the chance that a survivor in its
place would have been followed, which leaves every outcome of a state and action equally thinned.
"""

import math

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import n_rows, slices
from specope.data.tree import Tree, take
from specope.learn.neighbours import Cells, draw_anchors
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
                [states.few_columns(take(observations, rows)), actions.codes(taken[rows]), blocks],
                dtype=np.float32,
            )

        return np.concatenate([coded(index[part]) for part in slices(len(index), 1024)])

    if not len(dropped):
        return ended[:0], np.ones(0, np.float32)
    usable = points(dataset.observations, dataset.actions, kept)
    size = max(tuning.FOLLOW_UP_CELL, len(usable) / tuning.FOLLOW_UP_CELLS)
    # A point that is common gets a cell of its own.
    cells = Cells(np.unique(draw_anchors(usable, size, rng), axis=0).astype(float))
    cell_of, n_cells = cells.cell_of, len(cells)
    followed = np.bincount(cell_of(usable), ~dataset.terminated[kept], n_cells)
    unfollowed = np.bincount(
        cell_of(points(lost.observations, lost.actions, dropped)), None, n_cells
    )
    survivors = followed + unfollowed * n_lost * share / math.ceil(share * n_lost)
    rates = np.divide(followed, survivors, out=np.ones(n_cells), where=survivors > 0)
    found = [
        cell_of(points(dataset.observations, dataset.actions, ended[part]))
        for part in slices(len(ended), tuning.SHARD)
    ]
    return ended, rates[np.concatenate(found)].clip(min=tuning.LEAST_FOLLOWED).astype(np.float32)
