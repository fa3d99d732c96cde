"""Compares where the policy goes in the simulator with where the log has been.

Anchor rows cut the log into cells. A cell's share of the policy's visits over its share of the
log is a rough occupancy ratio, and a visit far from every anchor is one that the log lacks.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import chunks, count, slices, to_array
from specope.ope.inputs import Batch, CodedLog, TargetPolicy, WeightedRows
from specope.ope.simulator import tuning
from specope.ope.simulator.rollouts import Rollouts


class Cells:
    """The cells of a log, which do not depend on the policy."""

    def __init__(self, log: CodedLog, rng: np.random.Generator) -> None:
        from scipy.spatial import KDTree

        n = len(log)
        self._size = len(log.state_coder.kept)
        wanted = min(max(n // tuning.ROWS_A_CELL, 1), log.affordable(tuning.MOST_CELLS))
        # The first row of every block is an anchor, so that each block has a cell.
        chosen = np.union1d(rng.choice(n, wanted, replace=False), _first_of_each_block(log))
        anchors = log.rows(chosen).by_block()
        self._axes: Array | None = None
        points = self._points(anchors)
        if points.shape[1] > tuning.MOST_DIMENSIONS:
            centred = points - points.mean(0)
            self._axes = np.linalg.eigh(centred.T @ centred)[1][:, -tuning.MOST_DIMENSIONS :]
            points = self._points(anchors)
        self._offsets = np.r_[0, np.bincount(to_array(anchors.blocks)).cumsum()]
        self._trees = [KDTree(part) for part in np.split(points, self._offsets[1:-1])]

        self.of_row, distances = log.per_row(np.int32), log.per_row(np.float32)
        for part in slices(n, log.affordable(65_536)):
            rows = log.rows(np.arange(part.start, part.stop))
            self.of_row[part], distances[part] = self.locate(rows)
        self.counts = count(self.of_row, len(chosen))
        probes = np.arange(0, n, max(n // tuning.MOST_PROBES, 1))
        others = distances[probes[~np.isin(probes, chosen)]]
        self.radius = float(np.quantile(others, tuning.NEAR)) + 1e-6 if len(others) else 1e-6

    def _points(self, rows: Batch) -> Array:
        parts = [rows.states[:, : self._size], rows.codes]
        points = to_array(torch.cat(parts, 1)).astype(np.float64)
        if self._axes is not None:
            return points @ self._axes
        return points if points.shape[1] else np.zeros((len(points), 1))

    def locate(self, rows: Batch) -> tuple[Array, Array]:
        """Each row's cell, and its distance from the anchor."""
        points, blocks = self._points(rows), to_array(rows.blocks)
        cells, distances = np.empty(len(rows), np.int64), np.empty(len(rows))
        for block, tree in enumerate(self._trees):
            in_block = blocks == block
            distances[in_block], cells[in_block] = tree.query(points[in_block], eps=0.5)
            cells[in_block] += self._offsets[block]
        return cells, distances


def _first_of_each_block(log: CodedLog) -> list[int]:
    actions, firsts = log.dataset.actions, dict[int, int]()
    for part in chunks(actions):
        blocks, rows = np.unique(log.action_coder.blocks(actions[part]), return_index=True)
        firsts = dict(zip(blocks.tolist(), (part.start + rows).tolist(), strict=True)) | firsts
        if len(firsts) == log.action_coder.n_blocks:
            break
    return list(firsts.values())


@dataclass(frozen=True, eq=False)
class Coverage:
    """How the log covers one policy's visits.

    Attributes:
        visits: The rollouts' rows, with weights that sum to 1.
        uncovered: The share of the visits that lie outside the log.
        usual_disagreement: That of the members on the log's own rows.
        deep: Whether the dynamics needed the deep model.
    """

    target: TargetPolicy
    rollouts: Rollouts
    cells: Cells
    visits: Batch
    visit_cells: Array
    uncovered: float
    usual_disagreement: float
    deep: bool

    @classmethod
    def measure(
        cls, target: TargetPolicy, cells: Cells, rollouts: Rollouts, usual: float, deep: bool
    ) -> "Coverage":
        visits = rollouts.visits
        visits = replace(visits, weights=visits.weights / visits.weights.sum())
        found, distances = cells.locate(visits)
        outside = (distances > cells.radius) | rollouts.escaped
        uncovered = float(to_array(visits.weights) @ outside)
        return cls(target, rollouts, cells, visits, found, uncovered, usual, deep)

    @property
    def has_gaps(self) -> bool:
        return self.uncovered > tuning.GAPS

    @property
    def novelty(self) -> float:
        """How many times as much the members disagree on the visits as on the log."""
        return self.rollouts.disagreement / max(self.usual_disagreement, tuning.LEAST_DISAGREEMENT)

    @property
    def effective_rows(self) -> float:
        """How many logged rows count, if they are weighted fully towards the visits."""
        ratios, counts = self._ratios(), self.cells.counts
        return float(counts.sum() ** 2 / (counts @ ratios**2))

    def _ratios(self) -> Array:
        """For each cell, its share of the visits over its share of the log."""
        counts = self.cells.counts
        visited = np.bincount(self.visit_cells, to_array(self.visits.weights), len(counts))
        return visited * counts.sum() / np.maximum(counts, 1)

    def reweighted(self) -> WeightedRows:
        """The logged rows, weighted towards the policy's visits as far as their number allows."""
        ratios, counts = self._ratios(), self.cells.counts
        n = counts.sum()
        # Mixing in a flat share b leaves n / (1 + (1 - b)^2 variance) effective rows.
        variance = max(float(counts @ (ratios - 1) ** 2 / n), 1e-12)
        allowed = max(n / tuning.EFFECTIVE_ROWS - 1, 0.25)
        flat = max(1 - np.sqrt(allowed / variance), tuning.LEAST_FLAT_SHARE)
        weights = self.target.log.per_row(np.float32)
        for part in chunks(weights):
            weights[part] = (1 - flat) * ratios[self.cells.of_row[part]] + flat
        return WeightedRows(self.target, weights)
