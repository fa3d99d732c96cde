"""What the two passes over a whole log compute on one shard of it.

These are pure functions whose results add up, so that shards can go to any worker.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from specope.ope import linear
from specope.ope.coding import Array, to_array
from specope.ope.linear import Moments, Readout, side_by_side
from specope.ope.networks import Trunk
from specope.ope.rows import Rows


@torch.no_grad()
def joined_moments(
    rows: Rows,
    *,
    trunk: Trunk,
    basis: Readout,
    q: Readout,
    gamma: float,
    bounds: tuple[float, float],
    total_weight: float,
    dtype: torch.dtype,
) -> Moments:
    """The shard's part of the moments of all fits' features as one set.

    The outcome is the backup of the fits' mean `q`.
    """
    backup = torch.empty_like(rows.rewards)[None]
    # The backup is only a starting point, so float32 will do.
    q = Readout(q.weight.float(), q.bias.float())

    def joined(run: linear.Run) -> linear.Run:
        # Each run fills in its own part of the outcome, just before that part is read.
        values = q(run.next).nan_to_num().clamp(*bounds).mean(0)
        following = (values * rows.next.shares[run.part]).sum(-1)
        backup[0, run.part] = rows.rewards[run.part] + gamma * following
        return replace(run, now=side_by_side(basis(run.now)), next=side_by_side(basis(run.next)))

    featured = map(joined, linear.runs(trunk, None, rows))
    return Moments.of(featured, rows, backup, total_weight, dtype)


@dataclass(frozen=True, eq=False)
class Errors:
    """A shard's rows, each with its TD error and its occupancy ratio before weighting.

    Attributes:
        moment: The weighted sum of f * TD error, [k, M * w].
    """

    index: Array
    weights: Array
    errors: Array
    ratios: Array
    moment: Tensor


@torch.no_grad()
def td_errors(
    rows: Rows, *, trunk: Trunk, basis: Readout, q: Readout, ratio: Readout, gamma: float
) -> Errors:
    k, weights = rows.next.shares.shape[1], rows.weights.double()
    errors, ratios = weights.new_empty((2, len(rows)))
    hidden, constant = weights.new_zeros((k, trunk.n_fits, trunk.width)), weights.new_zeros(k)
    for run in linear.runs(trunk, None, rows):
        part, now = run.part, run.now.double()
        following = q.expected(run.next, rows.next.shares[part]).mean(0)
        errors[part] = rows.rewards[part] + gamma * following - q(now)[..., run.block].mean(0)
        ratios[part] = ratio(now)[..., run.block].mean(0)
        weighted = errors[part] * weights[part]
        hidden[run.block] += weighted @ now
        constant[run.block] += weighted.sum()
    moment = torch.einsum("kmh,mhw->kmw", hidden, basis.weight.double())
    moment += constant[:, None, None] * basis.bias[:, 0].double()
    index, *columns = map(to_array, (rows.index, weights, errors, ratios))
    return Errors(index, columns[0], columns[1], columns[2], moment.flatten(1))
