"""The rows that an estimate rests on, and how much each counts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.ope.inputs import tuning
from specope.ope.inputs.batches import Batch, Shard, StateActions, run_order
from specope.ope.inputs.target import TargetPolicy


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Logged rows, and perhaps simulated ones.

    Attributes:
        weights: For each logged row, before its weight for censoring; None for all alike.
        simulated: Their weights are on the same scale.
    """

    target: TargetPolicy
    weights: Array | None = None
    simulated: Batch | None = None

    def logged_weights(self, part: Array | slice) -> Array:
        uncensored = self.target.log.censoring_weights(part)
        return uncensored if self.weights is None else self.weights[part] * uncensored

    def _shards(self) -> Iterator[tuple[Array, Array]]:
        """Row numbers with their weights. Simulated rows are numbered after the logged ones."""
        log = self.target.log
        size = log.affordable(tuning.SHARD)
        for part in slices(len(log), size):
            yield np.arange(part.start, part.stop), self.logged_weights(part)
        if self.simulated is not None:
            for part in slices(len(self.simulated), size):
                index = len(log) + np.arange(part.start, part.stop)
                yield index, to_array(self.simulated.weights[part])

    @cached_property
    def total_weight(self) -> float:
        return sum(float(weights.sum(dtype=np.float64)) for _, weights in self._shards())

    @cached_property
    def effective_rows(self) -> float:
        """So many rows of equal weight would be as noisy as these."""
        squares = (float(np.square(weights).sum(dtype=np.float64)) for _, weights in self._shards())
        return self.total_weight**2 / sum(squares)

    def __len__(self) -> int:
        return len(self.target.log) + (0 if self.simulated is None else len(self.simulated))

    def _take(self, index: Array, weights: Array) -> Batch:
        log = self.target.log
        logged = index < len(log)
        parts = [self.target.rows(index[logged], weights[logged])] if logged.any() else []
        if self.simulated is not None and not logged.all():
            rows = self.simulated[log.tensor(index[~logged] - len(log), torch.int64)]
            parts.append(replace(rows, weights=log.tensor(weights[~logged])))
        return (parts[0] if len(parts) == 1 else Batch.join(parts)).by_block()

    def _drawn(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        # A heavy row is always kept. A light one is kept by chance, and then stands for others.
        level = self.total_weight / size if len(self) > size else 0.0
        parts = []
        for index, weights in self._shards():
            chance = rng.random(len(index), np.float32).astype(float) if level else 0.0
            kept = chance * level < weights
            parts.append((index[kept], np.maximum(weights[kept], level)))
        index, weights = map(np.concatenate, zip(*parts, strict=True))
        return index, weights

    def sample(self, size: int, rng: np.random.Generator) -> Batch:
        """About `size` rows at the most, whose weighted means estimate those of all rows."""
        return self._take(*self._drawn(self.target.log.affordable(size), rng))

    def thinned(self, size: int, rng: np.random.Generator) -> "WeightedRows":
        """Such a sample of a source of logged rows, as one in which the others have no weight."""
        index, drawn = self._drawn(size, rng)
        weights = self.target.log.per_row(np.float32)
        weights[:], weights[index] = 0, drawn / self.target.log.censoring_weights(index)
        return WeightedRows(self.target, weights)

    def width(self, rows: Batch, hidden: int, copies: int, budget: int) -> int:
        """How many features a block can have, `copies` times over, within `budget` coefficients."""
        coefficients = min(budget, len(rows) // tuning.ROWS_A_COEFFICIENT)
        blocks = self.target.log.action_coder.n_blocks
        return min(max(coefficients // (blocks * copies), 3), max(hidden, 3), hidden + 1)


def all_shards(group: Sequence[WeightedRows]) -> Iterator[Shard]:
    """Every row that has weight, a shard at a time. The log is read once for all the policies."""
    log = group[0].target.log
    size = log.affordable(tuning.SHARDS_IN_HAND * tuning.SHARD) // tuning.SHARDS_IN_HAND
    for part in slices(len(log), size):
        weights = np.stack([weighted.logged_weights(part) for weighted in group])
        if len(kept := np.flatnonzero(weights.any(0))):
            rows = log.rows(part.start + kept)
            views = [s.target.acting_in(rows, w[kept]) for s, w in zip(group, weights, strict=True)]
            order = run_order(views)
            rows = rows[order]
            yield {place: _reordered(rows, view, order) for place, view in enumerate(views)}
    for place, weighted in enumerate(group):
        if weighted.simulated is not None:
            for part in slices(len(weighted.simulated), size):
                yield {place: weighted.simulated[part].by_block()}


def _reordered(shared: Batch, view: Batch, order: torch.Tensor) -> Batch:
    """`view[order]`, built on the tensors of `shared`, which is in that order already."""
    ahead = StateActions(shared.next.states, view.next.shares[order], view.next.codes[order])
    return replace(shared, weights=view.weights[order], next=ahead)
