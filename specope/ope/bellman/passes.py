"""What the two passes over a whole log compute on one shard of it.

These are pure functions whose results add up, so that shards can go to any worker. The hidden
features are computed once for all the policies in a shard.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.bellman.linear import FeatureRun, Moments, MomentSums, Readout, side_by_side
from specope.ope.bellman.networks import Trunk
from specope.ope.inputs import Shard


def hidden_runs(trunk: Trunk, shard: Shard) -> Iterator[list[FeatureRun]]:
    """For each run of rows, its hidden features as each policy in the shard sees them."""
    rows = next(iter(shard.values()))
    for block, part in rows.runs():
        now = trunk(rows.states[part], rows.codes[part])
        draws = [own.next.codes[part] for own in shard.values()]
        following = trunk.expected_by_each(rows.next.states[part], draws)
        yield [FeatureRun(block, part, now, own) for own in following]


def _apply(readouts: Sequence[Readout], every: Readout, hidden: Sequence[Tensor]) -> list[Tensor]:
    """Each readout of its own features, in one product where those are the same for all."""
    if all(own is hidden[0] for own in hidden):
        return list(every(hidden[0]).split([r.weight.shape[2] for r in readouts], 2))
    return [readout(own) for readout, own in zip(readouts, hidden, strict=True)]


@torch.no_grad()
def joined_moments(
    shard: Shard,
    *,
    trunk: Trunk,
    bases: Sequence[Readout],
    qs: Sequence[Readout],
    gamma: float,
    bounds: tuple[float, float],
    dtype: torch.dtype,
) -> dict[int, Moments]:
    """Each policy's weighted sums of the moments of all fits' features as one set.

    The outcome is the backup of the fits' mean of its `qs`.
    """
    # The backup is only a starting point, so float32 will do.
    with_q = [Readout.beside([bases[place], qs[place].single()]) for place in shard]
    own = [bases[place] for place in shard]
    all_now, all_next = Readout.beside(own), Readout.beside(with_q)
    sums = {place: MomentSums(rows, dtype) for place, rows in shard.items()}
    for runs in hidden_runs(trunk, shard):
        block, part = runs[0].block, runs[0].part
        nows = _apply(own, all_now, [run.now for run in runs])
        nexts = _apply(with_q, all_next, [run.next for run in runs])
        for (place, rows), now, ahead in zip(shard.items(), nows, nexts, strict=True):
            following, q = ahead[..., : now.shape[2]], ahead[..., now.shape[2] :]
            values = (q.nan_to_num().clamp(*bounds).mean(0) * rows.next.shares[part]).sum(-1)
            run = FeatureRun(block, part, side_by_side(now), side_by_side(following))
            sums[place].add(run, (rows.rewards[part] + gamma * values)[None])
    return {place: own_sums.over(1.0) for place, own_sums in sums.items()}


@dataclass(frozen=True, eq=False)
class TDErrors:
    """A shard's rows, each with its TD error and its occupancy ratio before weighting.

    Attributes:
        moment: The weighted sum of h * TD error, for the hidden features h: [k, M, width].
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
    shard: Shard, *, trunk: Trunk, qs: Sequence[Readout], ratios: Sequence[Readout], gamma: float
) -> dict[int, TDErrors]:
    rows, count = next(iter(shard.values())), len(shard)
    own = [qs[place] for place in shard]
    all_next, k = Readout.beside(own), rows.next.shares.shape[1]
    all_now = Readout.beside([*own, *(ratios[place] for place in shard)])
    weights = torch.stack([each.weights for each in shard.values()], 1).double()
    shares = torch.stack([each.next.shares for each in shard.values()], 1)
    errors, occupancy = weights.new_empty((2, len(rows), count))
    moment = weights.new_zeros((k, trunk.n_fits, trunk.width, count))
    total = weights.new_zeros((k, count))
    for runs in hidden_runs(trunk, shard):
        block, part, now = runs[0].block, runs[0].part, runs[0].now.double()
        ahead = torch.stack(_apply(own, all_next, [run.next for run in runs]), 2).mean(0)
        q, occupancy[part] = all_now.columns(slice(block, None, k))(now).mean(0).split(count, 1)
        errors[part] = rows.rewards[part, None] + gamma * (ahead * shares[part]).sum(-1) - q
        weighted = errors[part] * weights[part]
        moment[block] += (weighted.T @ now).mT
        total[block] += weighted.sum(0)
    columns = (to_array(column.T.contiguous()) for column in (weights, errors, occupancy))
    index, parts = to_array(rows.index), zip(*columns, moment.unbind(-1), total.T, strict=True)
    return {place: TDErrors(index, *part) for place, part in zip(shard, parts, strict=True)}
