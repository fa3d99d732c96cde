"""The rows that an estimate rests on, and how much each counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.inputs import tuning
from specope.ope.inputs.batches import Batch
from specope.ope.inputs.target import TargetPolicy


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """The logged rows, as one policy sees them.

    Attributes:
        weights: For each row, before its weight for censoring; None for all alike.
    """

    target: TargetPolicy
    weights: Array | None = None

    def weights_of(self, part: Array | slice) -> Array:
        uncensored = self.target.log.censoring_weights(part)
        return uncensored if self.weights is None else self.weights[part] * uncensored

    def _numbered(self) -> Iterator[tuple[Array, Array]]:
        """Row numbers with their weights."""
        log = self.target.log
        size = log.affordable(tuning.SHARDS_IN_HAND * tuning.SHARD) // tuning.SHARDS_IN_HAND
        for part in slices(len(log), size):
            yield np.arange(part.start, part.stop), self.weights_of(part)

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
        return len(self.target.log)

    def _take(self, index: Array, weights: Array) -> Batch:
        return self.target.rows(index, weights).by_block()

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
        weights = log.per_row(np.float32)
        weights[:], weights[index] = 0, drawn / log.censoring_weights(index)
        return WeightedRows(self.target, weights)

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
