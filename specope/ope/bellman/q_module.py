"""A fitted Q as a torch module, through which gradients pass."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.data.history import as_starts
from specope.data.tree import leaves
from specope.ope.bellman.linear import Readout
from specope.ope.inputs import Scaler, tuning


class QModule(nn.Module):
    """(observations, actions) in the logged structure and units, to Q-values [n] in float64.

    Its weights are frozen copies. In a state that a table holds, the value is the table's, and the
    gradient is that of the learned Q.
    """

    def __init__(self, q: Any) -> None:
        """`q` is the `QFunction`."""
        super().__init__()
        self._q, self.features = q, copy.deepcopy(q.loaded_features())
        self.weight, self.bias = (
            nn.Parameter(p.clone()) for p in (q.readout.weight, q.readout.bias)
        )
        self.requires_grad_(False)

    def forward(self, observations: Any, actions: Any) -> Tensor:
        q, device = self._q, self.weight.device
        arrays = q.state_coder.conform(observations)
        stored = q.action_coder.conform(actions, len(leaves(arrays)[0]))
        has_tensors = _has_tensors(observations)
        given = leaves(as_starts(observations, q.state_coder.template) if has_tensors else arrays)
        states = self._states([torch.as_tensor(leaf, device=device) for leaf in given], arrays)
        codes = states.new_tensor(q.action_coder.codes(stored))
        if isinstance(actions, Tensor) and actions.is_floating_point() and stored.ndim == 2:
            real = _scaled(q.action_coder.scaler, actions.to(device).reshape(stored.shape))
            codes = torch.cat([real, codes[:, real.shape[1] :]], 1)
        blocks = torch.as_tensor(q.action_coder.blocks(stored), device=device)
        values = Readout(self.weight, self.bias).taken(self.features(states, codes), blocks)
        values = values.double().mean(0)
        if len(q.keys):
            listed = q.overruled(
                to_array(values), q.table, arrays, q.action_coder.positions(stored)
            )
            values = values + (values.new_tensor(listed) - values).detach()
        return values.clamp(*q.bounds) * q.unit + q.base

    def _states(self, given: list[Tensor], arrays: Any) -> Tensor:
        """As `StateCoder` codes them. Indicators and profiles have no gradient."""
        coder, coded = self._q.state_coder, self._q.state_coder(arrays)
        flat = [leaf.reshape(len(coded), math.prod(leaf.shape[1:])).double() for leaf in given]
        plain = [leaf for leaf, raw in zip(flat, coder.raw, strict=True) if not raw]
        raw = [leaf.float() for leaf, raw in zip(flat, coder.raw, strict=True) if raw]
        scaled = [_scaled(coder.scaler, torch.cat(plain, 1))[:, coder.kept]] if plain else []
        labels = flat[0].new_tensor(coded[:, len(coder.kept) : coder.n_plain]).float()
        return torch.cat([*scaled, labels, *raw], 1)


def _has_tensors(observations: Any) -> bool:
    return any(isinstance(leaf, Tensor) for leaf in leaves(observations))


def _scaled(scaler: Scaler, columns: Tensor) -> Tensor:
    def constant(values: Array) -> Tensor:
        return torch.as_tensor(values, device=columns.device)

    knees = np.zeros(len(scaler.centre))
    knees[scaler.skewed] = scaler.knees
    logarithms = torch.asinh(columns / constant(np.where(knees > 0, knees, 1)))
    columns = torch.where(constant(knees > 0), logarithms, columns)
    scaled = (columns - constant(scaler.centre)) / constant(scaler.std)
    return scaled.clamp(-tuning.LARGEST_SCALED, tuning.LARGEST_SCALED).float()
