"""The rows that an estimate rests on, and how much each counts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from specope.ope.coding import Array, slices
from specope.ope.rows import Rows
from specope.ope.target import Target

# In the solves, the log keeps at least this many rows for each coefficient.
_ROWS_A_COEFFICIENT = 10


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

    def _all_weights(self) -> Array:
        logged = np.ones(len(self.target.log), np.float32) if self.weights is None else self.weights
        if self.simulated is None:
            return logged
        return np.concatenate([logged, self.simulated.weights.cpu().numpy()])

    @cached_property
    def total_weight(self) -> float:
        return float(self._all_weights().sum(dtype=np.float64))

    @cached_property
    def effective_rows(self) -> float:
        """So many rows of equal weight would be as noisy as these."""
        return self.total_weight**2 / float(np.square(self._all_weights()).sum(dtype=np.float64))

    def __len__(self) -> int:
        return len(self.target.log) + (0 if self.simulated is None else len(self.simulated))

    def _take(self, index: Array, weights: Array) -> Rows:
        log = self.target.log
        logged = index < len(log)
        parts = [self.target.rows(index[logged], weights[logged])] if logged.any() else []
        if self.simulated is not None:
            rows = self.simulated[log.tensor(index[~logged] - len(log), torch.int64)]
            parts.append(replace(rows, weights=log.tensor(weights[~logged])))
        return (parts[0] if len(parts) == 1 else Rows.join(parts)).by_block()

    def sample(self, size: int, rng: np.random.Generator) -> Rows:
        """About `size` rows at the most, whose weighted means estimate those of all rows."""
        size, weights = self.target.log.affordable(size), self._all_weights()
        if len(weights) <= size:
            index = np.flatnonzero(weights)
            return self._take(index, weights[index])
        # A heavy row is always kept. A light one is kept by chance, and then stands for others.
        level = weights.sum(dtype=np.float64) / size
        index = np.flatnonzero(rng.random(len(weights), np.float32) * level < weights)
        return self._take(index, np.maximum(weights[index], level))

    def everything(self) -> Iterator[Rows]:
        """Every row that has weight, a chunk at a time."""
        weights = self._all_weights()
        for part in slices(len(weights), self.target.log.affordable(65_536)):
            index = part.start + np.flatnonzero(weights[part])
            if len(index):
                yield self._take(index, weights[index])

    def width(self, rows: Rows, hidden: int, copies: int, budget: int) -> int:
        """How many features a block can have, `copies` times over, within `budget` coefficients."""
        coefficients = min(budget, len(rows) // _ROWS_A_COEFFICIENT)
        blocks = self.target.log.action_coder.n_blocks
        return int(
            np.clip(coefficients // (blocks * copies), 3, max(hidden, 3)).clip(max=hidden + 1)
        )
