"""From learned features to an estimate and its uncertainty, using every row."""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.bellman import linear, passes, tuning
from specope.ope.bellman.learned import LearnedQ
from specope.ope.bellman.linear import Moments, Readout
from specope.ope.bellman.linear_induction import induct
from specope.ope.bellman.replicates import LinearQ, start_values
from specope.ope.bellman.solution import RowSums, Solution, steadied
from specope.ope.context import Context
from specope.ope.inputs import WeightedRows


def solve_on_all_rows(
    context: Context, weighted: WeightedRows, learned: LearnedQ, *, solve: bool = True
) -> Solution:
    """Solve the moment condition on every row, in all the fits' features side by side.

    The matrices take every row too. Those of a sample miss the few rows on which the features
    are extreme, and a step from them on the whole log's residual can land far off.

    Without `solve`, the learned Q stands, and the distance to that solution counts as error.
    Under a horizon, the learned Q is that of another problem, and only its features are kept.
    """
    context.progress.show("solving on all rows", 99, 99)
    features = learned.features
    sample = weighted.sample(int(context.effort * tuning.SAMPLE_ROWS), context.rng)
    width = weighted.width(sample, features.width, features.n_fits, tuning.FINAL_COEFFICIENTS)
    lead, ridge = learned.readout if learned.leads else None, linear.ridge_for(context, sample)
    basis = linear.whiten(features, sample, min(width, learned.width or width), len(sample), lead)
    moments = _moments(context, weighted, learned, basis, ridge)
    if context.log.discount.horizon is not None:
        return induct(weighted, learned, basis, ridge, moments)
    return _stationary(context, weighted, learned, basis, ridge, moments, solve)


def _moments(
    context: Context, weighted: WeightedRows, learned: LearnedQ, basis: Readout, ridge: float
) -> Moments:
    log = context.log
    for dtype in (torch.float32, torch.float64)[len(weighted) <= tuning.ROWS_FOR_FLOAT32 :]:
        of_shard = partial(
            passes.joined_moments,
            features=learned.features,
            basis=basis,
            q=learned.readout,
            gamma=log.gamma,
            bounds=log.bounds,
            dtype=dtype,
        )
        moments = reduce(add, context.map(of_shard, weighted.shards())) / weighted.total_weight
        if moments.survives_float32(ridge, 1 / log.effective_horizon):
            break
    return moments


def _stationary(
    context: Context,
    weighted: WeightedRows,
    learned: LearnedQ,
    basis: Readout,
    ridge: float,
    moments: Moments,
    solve: bool,
) -> Solution:
    log, target, features = context.log, context.target, learned.features
    slack = 1 / log.effective_horizon
    identity = torch.eye(moments.reward.numel(), dtype=torch.float64, device=log.device)
    inverse = moments.solve(identity[None], log.gamma, ridge, slack)[0]

    def step(residual: Tensor) -> Tensor:
        return (inverse @ residual.flatten()).view_as(moments.reward)

    def at_starts(q: Readout) -> Array:
        return to_array(linear.state_values(features, q, target.starts).double())

    theta = moments.regress(ridge)
    theta = theta + step(moments.residual(theta, log.gamma))
    # The occupancy ratio solves the adjoint system: f' (C - gamma D)^-T E[f(s_0, pi)].
    ratio = (linear.mean_features(features, basis, target.starts) @ inverse).view_as(theta)
    errors_of = partial(
        passes.td_errors,
        features=features,
        q=basis.joined(theta),
        ratio=basis.joined(ratio),
        gamma=log.gamma,
    )
    sums = RowSums(weighted)
    for rows in context.map(errors_of, weighted.shards()):
        sums.add(rows.index, rows.weights, rows.ratios, rows.errors)
        # The rows' own residual is free of the matrices' rounding, so one more step takes that out.
        moment = torch.einsum("kmh,mhw->kmw", rows.moment, basis.weight.double())
        moment += rows.total[:, None, None] * basis.bias[:, 0].double()
        theta = theta + step(moment / weighted.total_weight)

    readout, exact = basis.joined(theta), None
    if solve:
        alone = moments.apart(features.n_fits)
        single = basis.then(alone.step(alone.regress(ridge), log.gamma, 1, ridge, slack))
        each = at_starts(single)
        readout = steadied(readout, single, each.mean(1), sums.noise / learned.q_range)
    else:
        exact = float(at_starts(readout).mean())
        readout = single = learned.readout
        each = at_starts(single)
    starts, q = at_starts(readout).mean(0), LinearQ(features, basis, theta, theta, log.gamma)
    return replace(
        sums.solution(learned, readout, starts, each, theta.numel(), exact),
        starts=partial(start_values, weighted, q, lambda m: inverse @ m[0].double(), each, starts),
        apart=[single],
    )
