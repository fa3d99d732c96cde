"""What the two passes over a whole log compute on one shard of it.

These are pure functions whose results add up, so that shards can go to any worker.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.bellman import linear
from specope.ope.bellman.linear import FeatureRun, Moments, MomentSums, Readout, side_by_side
from specope.ope.bellman.networks import Features
from specope.ope.inputs import Batch


@torch.no_grad()
def joined_moments(
    rows: Batch,
    *,
    features: Features,
    basis: Readout,
    q: Readout,
    gamma: float,
    bounds: tuple[float, float],
    dtype: torch.dtype,
) -> Moments:
    """The weighted sums of the moments of all fits' features as one set.

    The outcome is the backup of the fits' mean `q`. As a mere start, float32 will do.
    """
    with_q, sums = Readout.beside([basis, q.single()]), MomentSums(rows, dtype)
    for run in linear.runs(features, None, rows):
        now, ahead = basis(run.now), with_q(run.next)
        following, next_q = ahead[..., : now.shape[2]], ahead[..., now.shape[2] :]
        values = (
            next_q.nan_to_num().clamp(*bounds).mean(0) * rows.next.probabilities[run.part]
        ).sum(-1)
        joined = FeatureRun(run.block, run.part, side_by_side(now), side_by_side(following))
        sums.add(joined, (rows.rewards[run.part] + gamma * values)[None])
    return sums.over(1.0)


@dataclass(frozen=True, eq=False)
class TDErrors:
    """A shard's rows, each with its TD error and its occupancy ratio before weighting.

    Attributes:
        moment: The weighted sum of h * TD error, for the features h: [k, M, width].
        total: The weighted sum of the TD errors, [k].
    """

    index: Array
    weights: Array
    errors: Array
    ratios: Array
    moment: Tensor
    total: Tensor


@torch.no_grad()
def td_errors(
    rows: Batch, *, features: Features, q: Readout, ratio: Readout, gamma: float
) -> TDErrors:
    k, weights, both = (
        rows.next.probabilities.shape[1],
        rows.weights.double(),
        Readout.beside([q, ratio]),
    )
    errors, ratios = weights.new_empty((2, len(rows)))
    moment, total = weights.new_zeros((k, features.n_fits, features.width)), weights.new_zeros(k)
    for run in linear.runs(features, None, rows):
        block, part, now = run.block, run.part, run.now.double()
        ahead = q.expected(run.next, rows.next.probabilities[part]).mean(0)
        taken, ratios[part] = both.columns(slice(block, None, k))(now).mean(0).unbind(1)
        errors[part] = rows.rewards[part] + gamma * ahead - taken
        weighted = errors[part] * weights[part]
        moment[block] += weighted @ now
        total[block] += weighted.sum()
    index = to_array(rows.index)
    return TDErrors(index, to_array(weights), to_array(errors), to_array(ratios), moment, total)
