"""The rows that an estimate rests on, and how much each counts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.ope.inputs import tuning
from specope.ope.inputs.batches import Batch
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

    def _numbered(self) -> Iterator[tuple[Array, Array]]:
        """Row numbers with their weights. Simulated rows are numbered after the logged ones."""
        log = self.target.log
        size = log.affordable(tuning.SHARDS_IN_HAND * tuning.SHARD) // tuning.SHARDS_IN_HAND
        for part in slices(len(log), size):
            yield np.arange(part.start, part.stop), self.logged_weights(part)
        if self.simulated is not None:
            for part in slices(len(self.simulated), size):
                index = len(log) + np.arange(part.start, part.stop)
                yield index, to_array(self.simulated.weights[part])

    @cached_property
    def total_weight(self) -> float:
        return sum(float(weights.sum(dtype=np.float64)) for _, weights in self._numbered())

    @cached_property
    def effective_rows(self) -> float:
        """So many rows of equal weight would be as noisy as these."""
        squares = (
            float(np.square(weights).sum(dtype=np.float64)) for _, weights in self._numbered()
        )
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
        for index, weights in self._numbered():
            uniform = rng.random(len(index), np.float32).astype(float) if level else 0.0
            kept = uniform * level < weights
            parts.append((index[kept], np.maximum(weights[kept], level)))
        index, weights = map(np.concatenate, zip(*parts, strict=True))
        return index, weights

    def sample(self, size: int, rng: np.random.Generator) -> Batch:
        """About `size` rows at the most, whose weighted means estimate those of all rows."""
        return self._take(*self._drawn(self.target.log.affordable(size), rng))

    def thinned(self, size: int) -> "WeightedRows":
        """Such a sample, in which the other rows have no weight.

        Every policy draws by the same chances, so that their errors stay paired.
        """
        if len(self) <= size:
            return self
        log, (index, drawn) = self.target.log, self._drawn(size, np.random.default_rng(1))
        logged, weights, simulated = index < len(log), log.per_row(np.float32), None
        weights[:], weights[index[logged]] = 0, drawn[logged] / log.censoring_weights(index[logged])
        if not logged.all():
            simulated = self._take(index[~logged], drawn[~logged])
        return WeightedRows(self.target, weights, simulated)

    def width(self, rows: Batch, hidden: int, copies: int, budget: int) -> int:
        """How many features a block can have, `copies` times over, within `budget` coefficients."""
        coefficients = min(budget, len(rows) // tuning.ROWS_A_COEFFICIENT)
        blocks = self.target.log.action_coder.n_blocks
        return min(max(coefficients // (blocks * copies), 3), max(hidden, 3), hidden + 1)

    def shards(self) -> Iterator[Batch]:
        """Every row that has weight, a shard at a time."""
        for index, weights in self._numbered():
            if len(kept := np.flatnonzero(weights)):
                yield self._take(index[kept], weights[kept])
