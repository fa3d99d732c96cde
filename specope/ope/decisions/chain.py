"""The log as a finite decision process, in which any row of a cell can follow a visit to that cell.

With few states, a cell is a state and an action. Otherwise it holds rows that are alike, and a
visit has to jump to one of them. A *correction* then pays back what the jump changed in Q, so that
jumps are not mistaken for the noise of the world.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from specope.data.arrays import Array
from specope.data.tree import take
from specope.ope.decisions.moves import Moves, q_values
from specope.ope.decisions.partition import Partition

_MOST_SLOPES = 32  # With more columns, a correction under a horizon follows Q alone.


@dataclass(frozen=True, eq=False)
class Chain:
    """Shapes as in `Moves`.

    Attributes:
        cell: Of each row, [n].
        option_cell: Of each option, [m, o].
        offsets: How far each row lies from the centre of its cell, [n, p]. The first column is Q.
        option_offsets: The same for each option, [m, o, p].
        propensity: For each cell, how often the logger took its action in its states. It is 0 for
            actions that are continuous, or too many to count.
    """

    moves: Moves
    cell: Array
    option_cell: Array
    offsets: Array
    option_offsets: Array
    propensity: Array

    @classmethod
    def of(cls, moves: Moves, least: int) -> "Chain":
        """Cells hold at least `least` rows, as far as the log allows."""
        build = _by_tree if moves.target.log.states is None else _by_pair
        cell, option_cell, columns, option_columns, propensity = build(moves, least)
        counts = np.bincount(cell)
        centres = np.stack([np.bincount(cell, column) / counts for column in columns.T], 1)
        option_cell = np.pad(option_cell, [(0, 1), (0, 0)])
        option_offsets = np.zeros((*option_cell.shape, columns.shape[1]), np.float32)
        option_offsets[:-1] = option_columns - centres[option_cell[:-1]]
        offsets = (columns - centres[cell]).astype(np.float32)
        return cls(moves, cell, option_cell, offsets, option_offsets, propensity)

    @property
    def gamma(self) -> float:
        return self.moves.result.gamma

    @property
    def horizon(self) -> int | None:
        return self.moves.result.horizon

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.cell)

    @cached_property
    def rows_by_cell(self) -> Array:
        return np.argsort(self.cell, kind="stable")

    def means(self, values: Array) -> Array:
        """Each cell's mean of `values` [n]."""
        return np.bincount(self.cell, values) / self.counts

    def slopes(self, step: int) -> Array:
        """How the return from `step` on grows with the offsets, [p]."""
        return np.ones(1) if self.horizon is None else self._slopes[step]

    @cached_property
    def _slopes(self) -> Array:
        """Q is that of the first step only. The others' slopes come from regressing backups."""
        assert self.horizon is not None
        moves, offsets = self.moves, self.offsets.astype(np.float64)
        gram = offsets.T @ offsets
        inverse = np.linalg.inv(gram + np.diag(1e-4 * gram.diagonal() + 1e-9 * len(offsets)))
        ahead = np.einsum("mo,mop->mp", moves.probabilities, self.option_offsets)
        slopes, values = np.zeros((self.horizon, len(gram))), np.zeros(len(ahead))
        for step in reversed(range(self.horizon)):
            backups = moves.rewards + self.gamma * values[moves.following]
            slopes[step] = inverse @ (backups @ offsets)
            values = (moves.probabilities * self.means(backups)[self.option_cell]).sum(1)
            values += ahead @ slopes[step]
        return slopes


def usual_cell(moves: Moves) -> int:
    """Cells grow both finer and fuller with the log: 14 rows or more of 4,000, 50 of 100,000."""
    return max(round(len(moves.index) ** 0.4 / 2), 8)


def _outcomes(moves: Moves) -> Array:
    """What the rows of a cell should agree on: Q, the size of the surprise, and what comes next."""
    ahead = (moves.probabilities * moves.option_q).sum(1)[moves.following]
    surprise = np.abs(moves.rewards + moves.result.gamma * ahead - moves.q)
    ended = moves.following == len(moves.probabilities) - 1
    return np.stack([moves.q, surprise, moves.rewards, ended], 1)


def _by_pair(moves: Moves, least: int) -> tuple[Array, ...]:
    """Rarer pairs are pooled by their Q. A pair that the log lacks joins the nearest in Q."""
    log, (m, k) = moves.target.log, moves.actions.shape
    assert log.states is not None
    state = log.states.current[moves.index].astype(np.int64)
    pair = state * k + log.action_coder.positions(log.dataset.actions[moves.index])
    counts, q = np.bincount(pair, minlength=m * k), moves.option_q[:-1].ravel()
    common = counts >= least
    cell_of = common.cumsum() - 1
    if (rare := ~common[pair]).any():
        pools = Partition(moves.q[rare, None], moves.q[rare, None], usual_cell(moves))
        cell_of[pair[rare]] = common.sum() + pools.cells
    seen = np.flatnonzero(counts)[np.argsort(q[counts > 0], kind="stable")]
    between = (q[seen[1:]] + q[seen[:-1]]) / 2
    cell_of[counts == 0] = cell_of[seen[np.searchsorted(between, q[counts == 0])]]
    cell, taken = cell_of[pair], counts[pair] / np.bincount(state)[state]
    propensity = np.bincount(cell, taken) / np.bincount(cell)
    return cell, cell_of.reshape(m, k), moves.q[:, None], q.reshape(m, k, 1), propensity


def _by_tree(moves: Moves, least: int) -> tuple[Array, ...]:
    """A few discrete actions have a tree each. Any others are columns of one tree."""
    log, coder = moves.target.log, moves.target.log.action_coder
    observations = take(log.dataset.observations, moves.index)
    actions, outcomes = log.dataset.actions[moves.index], _outcomes(moves)
    states, nodes = log.state_coder(observations), log.state_coder(moves.nodes)

    def columns(q: Array, states: Array, actions: Array) -> Array:
        return np.hstack([q[:, None], states, coder.codes(actions)], dtype=np.float32)

    logged, blocks = columns(moves.q, states, actions), coder.blocks(actions)
    cell = np.zeros(len(logged), np.int64)
    trees: list[tuple[Partition, int] | None] = []
    propensity: list[float] = []
    for block in range(coder.n_blocks):
        # A sample of the log may lack a rare action, for which the first tree then stands in.
        if not len(rows := np.flatnonzero(blocks == block)):
            trees.append(None)
            continue
        tree, first = Partition(logged[rows], outcomes[rows], least), len(propensity)
        cell[rows], taken = first + tree.cells, np.zeros(tree.n_cells)
        if moves.lists_actions:
            forced = np.full(len(logged), coder.labels[block])
            q = q_values(moves.result, log.dataset, observations, forced) / log.unit
            met = np.bincount(tree(columns(q, states, forced)), minlength=tree.n_cells)
            taken = np.bincount(tree.cells) / np.maximum(met, np.bincount(tree.cells))
        propensity += taken.tolist()
        trees.append((tree, first))

    kept = logged.shape[1] if moves.result.horizon and logged.shape[1] <= _MOST_SLOPES else 1
    option_cell = np.zeros(moves.actions.shape[:2], np.int64)
    option_columns = np.zeros((*option_cell.shape, kept), np.float32)
    for option in range(moves.actions.shape[1]):
        asked = columns(moves.option_q[:-1, option], nodes, moves.actions[:, option])
        tree, first = trees[option * moves.lists_actions] or next(filter(None, trees))
        option_cell[:, option], option_columns[:, option] = first + tree(asked), asked[:, :kept]
    return cell, option_cell, logged[:, :kept], option_columns, np.array(propensity)
