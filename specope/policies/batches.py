"""Batches of observations (arrays, or dicts and tuples of them), and the error for a bad policy."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from specope.support.advice import AdvisedError

_CHUNK_ROWS = 8192
# A convolutional network's activations are many times the size of its input.
_CHUNK_BYTES = 4 * 2**20


class PolicyError(AdvisedError):
    """A policy cannot be called on the observations, or its answer cannot be read.

    Attributes:
        row: The row of the batch that is at fault, if there is one.
    """

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


def map_leaves(fn: Callable[[Any], Any], batch: Any) -> Any:
    """The same structure, with `fn` applied to each array."""
    if isinstance(batch, Mapping):
        return {key: map_leaves(fn, part) for key, part in batch.items()}
    if isinstance(batch, tuple):
        parts = [map_leaves(fn, part) for part in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else tuple(parts)
    return fn(batch)


def leaves(batch: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, batch)
    return found


def n_rows(batch: Any) -> int:
    return len(leaves(batch)[0])


def chunks(batch: Any, most: int | None = None) -> Iterator[slice]:
    """Slices that cover the batch, each small enough to pass through a network."""
    row_bytes = sum(np.asarray(leaf[:1]).nbytes for leaf in leaves(batch))
    size = min(most or _CHUNK_ROWS, max(1, _CHUNK_BYTES // max(1, row_bytes)))
    n = n_rows(batch)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def to_numpy(value: Any) -> NDArray[Any]:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    return np.asarray(value)


def show(values: Any) -> str:
    """A short, one-line rendering of one row for a message."""
    values = np.asarray(values)
    # NumPy would abridge each axis apart, and still print a hundred numbers of a grid.
    values = values.ravel() if values.size > 8 else values
    text = np.array2string(values, precision=4, threshold=8, separator=", ")
    return " ".join(text.split())
