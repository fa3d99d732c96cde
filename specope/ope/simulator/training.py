"""The training of the deep networks that learn a log's dynamics or its policy."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor, nn

from specope.data.chunking import slices
from specope.learn import trainer
from specope.learn.networks import ResidualNetwork
from specope.learn.optimiser import Soap
from specope.ope.simulator import tuning
from specope.ope.simulator.weights import is_frozen
from specope.parallel import threaded

_STRETCH = 200  # Steps. An interrupt waits for so many at the most.


def deep_steps(rows: int) -> int:
    """In proportion to the rows. More would fit their noise."""
    return max(tuning.DEEP_STEPS * rows // tuning.TRAINING_ROWS, tuning.LEAST_STEPS)


def train(network: nn.Module, loss: Callable[[Tensor], Tensor], batches: Tensor) -> None:
    """One step on each batch."""
    if is_frozen(network):
        return
    for _ in _stretches(network, loss, batches, tuning.DEEP_RATE):
        pass


def censored(residuals: Tensor, sides: Tensor) -> Tensor:
    """Where `sides` is 1, the target is only a lower bound, and where it is -1 an upper one."""
    return residuals * (residuals * sides >= 0)


def regress(
    network: ResidualNetwork,
    x: Tensor,
    y: Tensor,
    batches: Tensor,
    rate: float,
    threads: int,
    sides: Tensor | None = None,
) -> None:
    """Train on the length of the residual, and not its square, lest contacts and slips dominate.

    The members train apart, so each can have a thread and the result is the same on any number.
    """
    if is_frozen(network):
        return

    def run(member: int) -> Iterator[None]:
        views = {id(p): nn.Parameter(p.data[member, None]) for p in network.parameters()}
        alone = copy.deepcopy(network, views)

        def loss(rows: Tensor) -> Tensor:
            residuals = y.index_select(0, rows) - alone(x.index_select(0, rows))
            if sides is not None:
                residuals = censored(residuals, sides.index_select(0, rows))
            return residuals.norm(dim=-1).mean()

        return _stretches(alone, loss, batches[:, member], rate)

    runs = [run(member) for member in range(batches.shape[1])]
    for _ in slices(len(batches), _STRETCH):
        list(threaded(next, runs, threads))


def _stretches(
    network: nn.Module, loss: Callable[[Tensor], Tensor], batches: Tensor, rate: float
) -> Iterator[None]:
    """Pauses after each stretch of steps. The rate rises, holds, and then falls to 0."""
    optimiser, batches = Soap(network.parameters()), batches.to(next(network.parameters()).device)
    steps = np.arange(len(batches))
    rates = rate * np.minimum((steps + 1) / 30, 1.2 * (1 - steps / len(batches))).clip(max=1)
    for part in slices(len(batches), _STRETCH):
        trainer.train(optimiser, loss, batches[part], rates[part])
        yield
