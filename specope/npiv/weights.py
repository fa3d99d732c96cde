"""How much each row counts.

Every loss and both stages are made of mean products of two columns. Scaling the rows by the roots
of their weights therefore turns each unweighted formula into the weighted one. Only centring, and
counting the rows, need more than that.
"""

from dataclasses import dataclass
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Weights:
    """`values` [n] are in float64, and their mean is 1."""

    values: Tensor

    @classmethod
    def of(cls, sample_weight: NDArray[Any] | None, n: int) -> Self:
        if sample_weight is None:
            return cls(torch.ones(n, dtype=torch.float64))
        return cls(torch.from_numpy(sample_weight / sample_weight.mean()))

    def __getitem__(self, rows: Any) -> Self:
        values = self.values[rows]
        return type(self)(values / values.mean())

    @property
    def are_equal(self) -> bool:
        return bool((self.values == self.values[0]).all())

    @property
    def effective_rows(self) -> float:
        """How many rows of equal weight give a mean that is as precise (Kish's formula)."""
        return len(self.values) / float(self.values.square().mean())

    @property
    def roots(self) -> Tensor:
        """[n, 1]."""
        return self.values.sqrt()[:, None]

    def scaled(self, columns: Tensor) -> Tensor:
        """Columns [..., n, d] whose plain mean products are the weighted ones."""
        return columns * self.roots.to(columns)

    def mean(self, columns: Tensor) -> Tensor:
        """[..., n, d] to [..., 1, d]."""
        return (columns * self.values[:, None].to(columns)).mean(-2, keepdim=True)

    def deviations(self, columns: Tensor) -> Tensor:
        """Centred, and then `scaled`."""
        return self.scaled(columns - self.mean(columns))
