"""How far each start state's value may be off, so that any group of them gets an interval.

A replicate gives the TD errors of each cluster a random sign, and solves for the change in Q that
they would make: the wild bootstrap. Shapes: `J` knots, `R` replicates, `k` blocks of `w` features.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.data.tree import take
from specope.ope.bellman import linear, tuning
from specope.ope.bellman.linear import Readout
from specope.ope.bellman.networks import Features
from specope.ope.inputs import Batch, TargetPolicy, WeightedRows
from specope.ope.results import StartValues
from specope.ope.uncertainty import REPLICATES, signs


@dataclass(frozen=True, eq=False)
class LinearQ:
    """Q at each knot, and one step later, in all the fits' features side by side: [J, k, w]."""

    features: Features
    basis: Readout
    now: Tensor
    ahead: Tensor
    gamma: float

    def td_errors(self, rows: Batch) -> Iterator[tuple[int, slice, Tensor, Tensor]]:
        """For each run of `rows`: its block, its place, its features [n, w] and errors [n, J]."""
        for run in linear.runs(self.features, self.basis, rows):
            now, following = (linear.side_by_side(f)[0].double() for f in (run.now, run.next))
            ahead = torch.einsum("nw,jkw->njk", following, self.ahead)
            values = (ahead * rows.next.probabilities[run.part, None]).sum(-1)
            backups = rows.rewards[run.part, None] + self.gamma * values
            yield run.block, run.part, now, backups - now @ self.now[:, run.block].T


def start_values(
    weighted: WeightedRows,
    q: LinearQ,
    propagate: Callable[[Tensor], Tensor],
    each: Array,
    estimates: Array,
) -> StartValues:
    """The replicates in learned features, from a sample of the logged rows.

    Args:
        propagate: From moments [J, k * w, R] to the change in Q's coefficients, [k * w, R].
        each: Each fit's value of each of the target's `starts`.
        estimates: The estimate of the same.
    """
    target, log = weighted.target, weighted.target.log
    # Every policy draws by the same chances, so that their samples, and errors, are alike.
    rows = weighted.sample(tuning.SAMPLE_ROWS, np.random.default_rng(0))
    index = to_array(rows.index)
    # A row that stands for n others has n times the variance of one, and not n squared.
    sizes = np.sqrt(to_array(rows.weights) * weighted.weights_of(index)) / weighted.total_weight
    noise = log.tensor(signs(log.cluster[index]) * sizes[:, None])
    moments = noise.new_zeros((*q.now.shape, REPLICATES))
    for block, part, now, errors in q.td_errors(rows):
        moments[:, block] += now.float().T @ (errors.T.float()[..., None] * noise[part])
    change = propagate(moments.flatten(1, 2).nan_to_num(0.0, 0.0, 0.0)).float()
    change = change.unflatten(0, q.now.shape[1:])

    n, repeats = len(log.start_cluster), target.start_repeats
    kept = np.sort(np.random.default_rng(0).permutation(n)[: log.affordable(tuning.KEPT_STARTS)])
    place = np.full(n, -1)
    place[kept] = np.arange(len(kept))
    moved = []
    starts = target.starts[log.tensor(kept * repeats, torch.int64)]
    for hidden, probabilities in linear.on_state_actions(q.features, starts):
        basis = linear.side_by_side(q.basis(hidden))[0]
        moved.append(((basis @ change) * probabilities.T[..., None]).sum(0))
    fits = (each - estimates).reshape(len(each), n, repeats).mean(2)[:, kept].T / np.sqrt(len(each))
    shifts = to_array(torch.cat(moved))
    return StartValues(
        estimates.reshape(n, repeats).mean(1), place, shifts, fits, _guesses(target, kept)
    )


def _guesses(target: TargetPolicy, starts: Array) -> Array:
    """The chance that the first action from each start is one that is never logged there."""
    log = target.log
    if len(log.action_coder.labels) < 2 or not log.state_coder.width:
        return np.zeros(len(starts))
    lacks = log.action_support.lacks(take(log.dataset.initial_observations, starts))
    return (target.at_starts[starts * target.start_repeats] * lacks).sum(1)
