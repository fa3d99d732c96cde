"""A fitted Q that answers in the log's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows, to_array
from specope.data.tree import take
from specope.ope.bellman.induction import between
from specope.ope.bellman.linear import Readout
from specope.ope.bellman.networks import Trunk
from specope.ope.inputs import ActionCoder, StateCoder, fingerprints


@dataclass(frozen=True, eq=False)
class QFunction:
    """The mean of the fits' readouts, overruled by a table in the states that it holds.

    Attributes:
        trunk: None if it was saved with a user's encoder and loaded without.
        bounds: Values are clipped to these before they are multiplied by `unit`.
        base: What is then added to them.
        keys: The table's states, as sorted fingerprints; empty if there is no table.
        table: [states, logged actions].
    """

    state_coder: StateCoder
    action_coder: ActionCoder
    trunk: Trunk | None
    readout: Readout
    unit: float
    bounds: tuple[float, float]
    keys: Array
    table: Array
    base: float

    def __call__(self, observations: Any, actions: Any) -> Array:
        observations = self.state_coder.conform(observations)
        actions = self.action_coder.conform(actions, n_rows(observations))
        values = np.empty(len(actions))
        for part in chunks(observations, 4096):
            values[part] = self._values(take(observations, part), actions[part])
        return values.clip(*self.bounds) * self.unit + self.base

    def _values(self, observations: Any, actions: Array) -> Array:
        if self.trunk is None:
            raise ValueError(
                "This result was fitted with your own encoder, whose code is not in the file. "
                "Pass a module of the same shape: `load_result(path, encoder=...)`."
            )
        coder, device = self.action_coder, self.readout.weight.device
        states, codes, blocks = (
            torch.as_tensor(array, device=device)
            for array in (
                self.state_coder(observations),
                coder.codes(actions),
                coder.blocks(actions),
            )
        )
        with torch.no_grad():
            values = to_array(
                self.readout.taken(self.trunk(states, codes), blocks).double().mean(0)
            )
        if len(self.keys):
            prints = fingerprints(observations)
            state = np.searchsorted(self.keys, prints).clip(max=len(self.keys) - 1)
            listed = self.table[state, coder.positions(actions)]
            values = np.where(self.keys[state] == prints, listed, values)
        return values


@dataclass(frozen=True, eq=False)
class HorizonQ(QFunction):
    """Q at the first step of a horizon. It knows the later steps too, until it is saved.

    Attributes:
        at_knots: The `readout` and the `table` with each of `knots` steps left.
        base_of: The `base` with so many steps left.
    """

    knots: Array
    at_knots: Sequence[tuple[Readout, Array]]
    base_of: Callable[[int], float]

    def with_steps_left(self, steps: int) -> QFunction:
        """Q with so many steps left, this one included. Between knots it is interpolated."""
        near = [(share, *self.at_knots[knot]) for knot, share in between(self.knots, steps)]
        weight, bias, table = (
            sum(parts[1:], parts[0])
            for parts in zip(*((s * r.weight, s * r.bias, s * t) for s, r, t in near), strict=True)
        )
        bounds = min(self.bounds[0], 0.0), max(self.bounds[1], 0.0)
        readout, base = Readout(weight, bias), self.base_of(steps)
        return replace(self, readout=readout, table=table, bounds=bounds, base=base)
