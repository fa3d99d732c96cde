"""The Q-functions that one ratio corrects side by side. Shapes: `J` knots, `F` functions."""

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.bellman import Readout, Solution, linear
from specope.ope.inputs import Batch, StateActions

SOLUTION, FITS, ZERO = 0, slice(1, -1), -1


class Candidates:
    """The solution's Q, then each fit's own, and last a Q of 0.

    A ratio that is right gives them all the same value.
    """

    def __init__(self, solution: Solution) -> None:
        joined = [readout for readout, _ in solution.at_knots] or [solution.readout]
        self._features, self._readout = (
            solution.learned.features,
            Readout.beside([*joined, *solution.apart]),
        )
        self.knots, self.count = len(joined), len(solution.fit_values) + 2

    @torch.no_grad()
    def values(self, states: StateActions) -> Array:
        """[n, J, F]."""
        found = []
        for hidden, probabilities in linear.on_state_actions(self._features, states):
            outputs = self._readout(hidden).unflatten(2, (2, self.knots, -1))
            joined, apart = (outputs * probabilities[:, None, None]).sum(-1).unbind(2)
            found.append(torch.cat([joined.mean(0, True), apart, torch.zeros_like(apart[:1])]))
        return to_array(torch.cat(found, 1).permute(1, 2, 0).double())

    def on_rows(self, rows: Batch) -> Array:
        """Q of the logged action, and V of the next state: [2, n, J, F]."""
        probabilities = torch.nn.functional.one_hot(rows.blocks, rows.next.probabilities.shape[1])
        taken = StateActions(rows.states, probabilities, rows.codes[:, None])
        return np.stack([self.values(taken), self.values(rows.next)])
