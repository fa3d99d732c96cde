"""Going through the rows of a log a chunk at a time, so that it never has to fit in memory."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.tree import Tree, leaves


def n_rows(tree: Tree) -> int:
    return len(leaves(tree)[0])


def slices(n: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def chunks(tree: Tree, most: int = 65_536) -> Iterator[slice]:
    """Runs of rows that are small enough to convert at once."""
    width = sum(math.prod(leaf.shape[1:]) for leaf in leaves(tree))
    return slices(n_rows(tree), int(np.clip(4_000_000 // max(width, 1), 1, most)))


def flatten(arrays: list[Array], n: int, dtype: type = np.float64) -> Array:
    """The arrays side by side, [n, columns]."""
    parts = [array.reshape(n, math.prod(array.shape[1:])) for array in arrays]
    return np.concatenate(parts or [np.zeros((n, 0))], axis=1, dtype=dtype)


def count(labels: Array, size: int) -> Array:
    """`np.bincount`, which would copy all of `labels`, a chunk at a time."""
    counts = np.zeros(size, np.int64)
    for part in chunks(labels):
        least = labels[part].min()
        found = np.bincount(labels[part] - least)
        counts[least : least + len(found)] += found
    return counts


def to_array(value: Any) -> Array:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
