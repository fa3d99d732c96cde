"""Fixed functions of a table and the covariates, which owe nothing to y or to any fit.

Shapes: `n` rows of data, `N` >= n points of which those rows come first, `d` functions.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from specope.npiv.inputs import Array
from specope.npiv.kernel import KernelFeatures
from specope.npiv.operator import partial_out

FEW_COLUMNS = 16  # A wider input is taken for an embedding, whose single columns mean little.
_BANDWIDTHS = (1.0, 0.35, 0.12)
_DATA_LANDMARKS, _OTHER_LANDMARKS = 96, 32
_KNOTS = np.linspace(0, 1, 32)
_PER_BLOCK = 64
_SMOOTH_DECAY = 0.3
_LEAST_VARIANCE = 1e-8


def _features(table: Array, n: int, bandwidth: float) -> tuple[Tensor, Tensor]:
    """The columns, if they are few, and their kernel features, centred on the first n rows."""
    rng = np.random.default_rng(0)
    others = n + rng.permutation(len(table) - n)[:_OTHER_LANDMARKS]
    landmarks = table[np.r_[rng.permutation(n)[:_DATA_LANDMARKS], others]]
    curves = [KernelFeatures.of(landmarks, bandwidth).leading(_PER_BLOCK)(table)]
    columns, size = own_columns(table), math.sqrt(table.shape[1])
    if columns.shape[1] > 1:
        # Few landmarks cannot fill several dimensions, but can follow each column closely.
        for column, marks in zip(table.T, landmarks.T, strict=True):
            knots = np.unique(np.quantile(marks, _KNOTS, method="nearest"))[:, None]
            curves.append(KernelFeatures.of(knots, bandwidth)(column[:, None]) / size)
    left, right = columns / size, torch.cat(curves, 1)
    return left - left[:n].mean(0), right - right[:n].mean(0)


def own_columns(table: Array) -> Tensor:
    """None, if they are many."""
    return torch.tensor(table if table.shape[1] <= FEW_COLUMNS else table[:, :0]).double()


def _leading_products(left: Tensor, right: Tensor) -> Tensor:
    variances = torch.outer(left.square().mean(0), right.square().mean(0)).flatten()
    kept = variances.argsort(descending=True, stable=True)[:_PER_BLOCK]
    kept = kept[variances[kept] > _LEAST_VARIANCE]
    return left[:, kept // right.shape[1]] * right[:, kept % right.shape[1]]


def sieve(table: Array, w: Array, n: int) -> Iterator[tuple[int, Tensor]]:
    """Blocks [N, d] of functions of `table` [N, columns] and the covariates w, by their roughness.

    Each bandwidth gives curves in the table, slopes that vary with w, and curves that do. With
    standard normal coefficients, a block makes a Gaussian process whose size is about 1.
    """
    for roughness, bandwidth in enumerate(_BANDWIDTHS):
        columns, curves = _features(table, n, bandwidth)
        pairs = [(curves, torch.ones(len(table), 1, dtype=torch.float64))]
        if w.shape[1]:
            modifiers = torch.cat(_features(w, n, bandwidth), 1)
            pairs += [(columns, modifiers), (curves, modifiers)]
        yield from ((roughness, _leading_products(*pair)) for pair in pairs)


def smoothest(table: Array, w: Array, known: Tensor, count: int) -> Tensor:
    """The sieve's leading principal components beyond an orthonormal basis `known` [n, r].

    Returns:
        [N, <= count], the smoothest first. On the n rows they are orthonormal, and if N = n they
        are also orthogonal to `known`.
    """
    n = len(known)
    blocks = [_SMOOTH_DECAY**roughness * block for roughness, block in sieve(table, w, n)]
    functions = torch.cat(blocks, 1)
    rest = partial_out(functions[:n], known)
    variances, axes = torch.linalg.eigh(rest.mT @ rest / n)
    kept = (variances > _LEAST_VARIANCE).nonzero()[:, 0].flip(0)[:count]
    return (rest if len(table) == n else functions) @ (axes[:, kept] / variances[kept].sqrt())
