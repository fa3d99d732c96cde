"""A fitted Q that answers in the log's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows, to_array
from specope.data.tree import take
from specope.learn.recursion import between
from specope.ope.bellman.companions import Companions
from specope.ope.bellman.linear import Readout
from specope.ope.bellman.networks import Features
from specope.ope.bellman.q_module import QModule
from specope.ope.inputs import ActionCoder, StateCoder, fingerprints

LACKS_ENCODER = (
    "This result was fitted with your own encoder, whose code is not in the file. Pass a module of "
    "the same shape: `load_result(path, encoder=...)`."
)


@dataclass(frozen=True, eq=False)
class QFunction:
    """The mean of the fits' readouts, overruled by a table in the states that it holds.

    Attributes:
        features: None if it was saved with a user's encoder and loaded without.
        bounds: Values are clipped to these before they are multiplied by `unit`.
        base: What is then added to them.
        keys: The table's states, as sorted fingerprints; empty if there is no table.
        table: [states, logged actions].
        companions: None if an earlier release saved it.
    """

    state_coder: StateCoder
    action_coder: ActionCoder
    features: Features | None
    readout: Readout
    unit: float
    bounds: tuple[float, float]
    keys: Array
    table: Array
    base: float
    companions: Companions | None

    def __call__(self, observations: Any, actions: Any) -> Array:
        return self._in_logged_units(self._read(self.readout, self.table, observations, actions))

    def v(self, observations: Any) -> Array:
        parts = self._companions()
        return self._in_logged_units(self._read(parts.v, parts.v_table, observations))

    def ratio(self, observations: Any, actions: Any) -> Array:
        parts = self._companions()
        return self._read(parts.ratio, parts.ratio_table, observations, actions).clip(min=0)

    def module(self) -> QModule:
        return QModule(self)

    def loaded_features(self) -> Features:
        if self.features is None:
            raise ValueError(LACKS_ENCODER)
        return self.features

    def overruled(self, values: Array, table: Array, observations: Any, columns: Array) -> Array:
        """The `values`, but for the states that the `table` holds."""
        prints = fingerprints(observations)
        state = np.searchsorted(self.keys, prints).clip(max=len(self.keys) - 1)
        return np.where(self.keys[state] == prints, table[state, columns], values)

    def _companions(self) -> Companions:
        if self.companions is None:
            raise ValueError("An earlier release saved this result with Q alone. Evaluate again.")
        return self.companions

    def _in_logged_units(self, values: Array) -> Array:
        return values.clip(*self.bounds) * self.unit + self.base

    @torch.no_grad()
    def _read(self, readout: Readout, table: Array, observations: Any, *given: Any) -> Array:
        """For the actions `given`, or with none for the states alone."""
        features, coder = self.loaded_features(), self.action_coder
        observations = self.state_coder.conform(observations)
        values = np.empty(n := n_rows(observations))
        actions = coder.conform(given[0], n) if given else None
        for part in chunks(observations, 4096):
            states = self.state_coder(batch := take(observations, part))
            blocks = columns = np.zeros(len(states), np.int64)
            codes = np.zeros((len(states), coder.width), np.float32)
            if actions is not None:
                codes, blocks = coder.codes(actions[part]), coder.blocks(actions[part])
                columns = coder.positions(actions[part])
            inputs = [
                torch.as_tensor(a, device=readout.bias.device) for a in (states, codes, blocks)
            ]
            values[part] = to_array(
                readout.taken(features(*inputs[:2]), inputs[2]).double().mean(0)
            )
            if len(self.keys):
                values[part] = self.overruled(values[part], table, batch, columns)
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
        return replace(
            self, readout=readout, table=table, bounds=bounds, base=base, companions=None
        )
