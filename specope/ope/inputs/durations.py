"""What a simulated step is discounted by, where steps take their own time."""

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.learn.networks import FeatureNetwork
from specope.learn.optimiser import Adam
from specope.learn.trainer import train
from specope.ope.inputs.batches import Batch

_STEPS, _BATCH, _RATE, _HIDDEN = 500, 256, 1e-2, (32, 32)


class ContinuationModel:
    """The mean continuation weight of a step, given its state, its action and its next state.

    Given the path, the steps' durations are independent. So the product of these means is the
    path's mean discount, and no duration has to be drawn.
    """

    def __init__(self, rows: Batch, weights: Array, n_blocks: int) -> None:
        """`rows` are logged steps that did not terminate. No seed has a part in the model."""
        self._device, self._range = rows.states.device, (weights.min(), weights.max())
        self._mean, self._std = float(weights.mean()), float(weights.std())
        blocks = nn.functional.one_hot(rows.blocks, n_blocks).float()
        inputs = torch.cat([rows.states, rows.codes, blocks, rows.next.states], 1)
        targets = inputs.new_tensor((weights - self._mean) / (self._std or 1.0))
        generator = torch.Generator().manual_seed(0)
        self._network = FeatureNetwork(inputs.shape[1], 1, hidden=_HIDDEN, generator=generator)
        self._network.to(self._device)

        def loss(batch: Tensor) -> Tensor:
            return (self._network(inputs[batch])[..., 0] - targets[batch]).square().mean(1)

        batches = torch.randint(len(inputs), (_STEPS, _BATCH), generator=generator)
        rates = _RATE * (1 - np.arange(_STEPS) / _STEPS)
        train(Adam(self._network.parameters()), loss, batches.to(self._device), rates)

    @torch.no_grad()
    def __call__(self, inputs: Array, following: Array) -> Array:
        """For states, codes and one-hot blocks side by side, and the coded next states."""
        given = torch.as_tensor(np.hstack([inputs, following], dtype=np.float32))
        parts = [self._network(given[part].to(self._device)) for part in slices(len(given), 4096)]
        return (self._mean + self._std * to_array(torch.cat(parts, 1))[0, :, 0]).clip(*self._range)
