"""The deep network that learns a log's dynamics or its policy, and its training."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.npiv.networks import ResidualNetwork
from specope.npiv.optimiser import Soap
from specope.ope.simulator import tuning


def deep_network(
    n_in: int, n_out: int, members: int, generator: torch.Generator
) -> ResidualNetwork:
    return ResidualNetwork(n_in, n_out, tuning.DEEP_WIDTH, tuning.DEEP_BLOCKS, members, generator)


def deep_steps(rows: int) -> int:
    """In proportion to the rows. More would fit their noise."""
    return max(tuning.DEEP_STEPS * rows // tuning.TRAINING_ROWS, tuning.LEAST_STEPS)


def weighted_batches(weights: Array, steps: int, count: int, rng: np.random.Generator) -> Tensor:
    """Row numbers [steps, M, count], by each member's `weights` [M, n]."""
    drawn = [rng.choice(len(own), (steps, count), p=own / own.sum()) for own in weights]
    return torch.as_tensor(np.stack(drawn, 1))


def train(network: nn.Module, loss: Callable[[Tensor], Tensor], batches: Tensor) -> None:
    """One step on each batch. The rate rises, holds, and then falls to 0."""
    optimiser = Soap(network.parameters())
    with torch.enable_grad():
        for step, batch in enumerate(batches.to(next(network.parameters()).device)):
            share = min((step + 1) / 30, 1.0, 1.2 * (1 - step / len(batches)))
            optimiser.step(loss(batch), share * tuning.DEEP_RATE)
