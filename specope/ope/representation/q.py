"""A Q of states that takes observations as they were logged."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows
from specope.data.history import as_starts
from specope.data.tree import leaves, take
from specope.ope.representation.reducer import Reducer


@dataclass(frozen=True, eq=False)
class ReducedQ:
    reducer: Reducer
    of_states: Any

    @property
    def companions(self) -> Any:
        return self.of_states.companions

    def __call__(self, observations: Any, actions: Any) -> Array:
        return self.of_states(self._states(observations), actions)

    def v(self, observations: Any) -> Array:
        return self.of_states.v(self._states(observations))

    def ratio(self, observations: Any, actions: Any) -> Array:
        return self.of_states.ratio(self._states(observations), actions)

    def module(self) -> nn.Module:
        return ReducedQModule(copy.deepcopy(self.reducer.loaded()), self.of_states.module())

    def _states(self, observations: Any) -> Array:
        observations = self.reducer.loaded().coder.conform(observations)
        if not n_rows(observations):
            return self.of_states.state_coder.template
        parts = chunks(observations, 512)
        return np.vstack([self.reducer.states(take(observations, part)) for part in parts])


class ReducedQModule(nn.Module):
    """The same as a torch module. Gradients reach observations that are floats."""

    def __init__(self, reducer: Reducer, of_states: nn.Module) -> None:
        super().__init__()
        self.reducer, self.of_states = reducer, of_states

    def forward(self, observations: Any, actions: Any) -> Tensor:
        arrays = self.reducer.coder.conform(observations)
        has_tensors = any(isinstance(leaf, Tensor) for leaf in leaves(observations))
        device = next(self.reducer.buffers(), torch.zeros(0)).device
        given = leaves(
            as_starts(observations, self.reducer.coder.template) if has_tensors else arrays
        )
        states = self.reducer([torch.as_tensor(leaf, device=device) for leaf in given])
        return self.of_states(states, actions)
