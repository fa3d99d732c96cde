"""The rows that an estimate rests on, and how much each counts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from specope.ope.coding import Array, slices, to_array
from specope.ope.rows import Rows, Shard, Situations, run_order
from specope.ope.target import Target

# In the solves, the log keeps at least this many rows for each coefficient.
_ROWS_A_COEFFICIENT = 10
_SHARD = 65_536
_SHARDS_IN_HAND = 4


@dataclass(frozen=True, eq=False)
class Source:
    """Logged rows, and perhaps simulated ones.

    Attributes:
        weights: For each logged row; None for all alike.
        simulated: Their weights are on the same scale.
    """

    target: Target
    weights: Array | None = None
    simulated: Rows | None = None

    def logged_weights(self, part: slice) -> Array:
        if self.weights is None:
            return np.ones(part.stop - part.start, np.float32)
        return self.weights[part]

    def _shards(self) -> Iterator[tuple[Array, Array]]:
        """Row numbers with their weights. Simulated rows are numbered after the logged ones."""
        log = self.target.log
        size = log.affordable(_SHARD)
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

    def _take(self, index: Array, weights: Array) -> Rows:
        log = self.target.log
        logged = index < len(log)
        parts = [self.target.rows(index[logged], weights[logged])] if logged.any() else []
        if self.simulated is not None and not logged.all():
            rows = self.simulated[log.tensor(index[~logged] - len(log), torch.int64)]
            parts.append(replace(rows, weights=log.tensor(weights[~logged])))
        return (parts[0] if len(parts) == 1 else Rows.join(parts)).by_block()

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

    def sample(self, size: int, rng: np.random.Generator) -> Rows:
        """About `size` rows at the most, whose weighted means estimate those of all rows."""
        return self._take(*self._drawn(self.target.log.affordable(size), rng))

    def thinned(self, size: int, rng: np.random.Generator) -> "Source":
        """Such a sample of a source of logged rows, as one in which the others have no weight."""
        index, drawn = self._drawn(size, rng)
        weights = self.target.log.per_row(np.float32)
        weights[:], weights[index] = 0, drawn
        return Source(self.target, weights)

    def width(self, rows: Rows, hidden: int, copies: int, budget: int) -> int:
        """How many features a block can have, `copies` times over, within `budget` coefficients."""
        coefficients = min(budget, len(rows) // _ROWS_A_COEFFICIENT)
        blocks = self.target.log.action_coder.n_blocks
        return int(
            np.clip(coefficients // (blocks * copies), 3, max(hidden, 3)).clip(max=hidden + 1)
        )


def everything(sources: Sequence[Source]) -> Iterator[Shard]:
    """Every row that has weight, a shard at a time. The log is read once for all the policies."""
    log = sources[0].target.log
    size = log.affordable(_SHARDS_IN_HAND * _SHARD) // _SHARDS_IN_HAND
    for part in slices(len(log), size):
        weights = np.stack([source.logged_weights(part) for source in sources])
        if len(kept := np.flatnonzero(weights.any(0))):
            rows = log.rows(part.start + kept)
            views = [
                s.target.acting_in(rows, w[kept]) for s, w in zip(sources, weights, strict=True)
            ]
            order = run_order(views)
            rows = rows[order]
            yield {
                place: replace(
                    rows,
                    weights=view.weights[order],
                    next=Situations(
                        rows.next.states, view.next.shares[order], view.next.codes[order]
                    ),
                )
                for place, view in enumerate(views)
            }
    for place, source in enumerate(sources):
        if source.simulated is not None:
            for part in slices(len(source.simulated), size):
                yield {place: source.simulated[part].by_block()}
