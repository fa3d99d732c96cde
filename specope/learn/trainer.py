"""The one loop of gradient steps, and its batches."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from specope.learn.optimiser import Adam

Batch = TypeVar("Batch")


def train(
    optimiser: Adam,
    loss: Callable[[Batch], Tensor],
    batches: Iterable[Batch],
    rates: Iterable[float],
) -> Tensor:
    """Take a step for each rate, on the next batch. Returns the mean loss of each fit."""
    losses = []
    with torch.enable_grad():
        for rate, batch in zip(rates, batches, strict=False):
            of_fits = loss(batch)
            optimiser.step(of_fits.sum(), rate)
            losses.append(of_fits.detach())
    return torch.stack(losses).mean(0)


def weighted_batches(
    weights: NDArray[Any], steps: int, size: int, rng: np.random.Generator
) -> Tensor:
    """Row numbers [steps, size] by `weights` [n], or [steps, fits, size] by [fits, n]."""
    if weights.ndim == 2:
        return torch.stack([weighted_batches(of_fit, steps, size, rng) for of_fit in weights], 1)
    totals = weights.cumsum(dtype=np.float64)
    drawn = np.searchsorted(totals[:-1], rng.random((steps, size)) * totals[-1], "right")
    return torch.as_tensor(drawn)


def fixed_sample(n: int, size: int) -> NDArray[np.int64]:
    """At most `size` of `n` row numbers, in order. They are the same whatever the seed."""
    return np.sort(np.random.default_rng(0).choice(n, min(size, n), replace=False))
