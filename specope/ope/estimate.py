"""From learned features to an estimate and its uncertainty, using every row."""

import operator
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from specope.ope import linear, passes
from specope.ope.coding import Array, to_array
from specope.ope.linear import Readout, side_by_side
from specope.ope.loop import Learned, ridge_for
from specope.ope.session import Session
from specope.ope.source import Source
from specope.ope.uncertainty import Influence, Uncertainty, scatter

_BASIS_ROWS = 20_000
# Past so many rows float32 is tried first, since it halves the time. Rounding as large as the
# ridge over the horizon would wreck the solve, so it must stay below this share of that.
_ROWS_FOR_FLOAT32 = 100_000
_SAFE_ROUNDING = 0.03
_COEFFICIENTS = 1200


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, unclipped and in units of the largest reward, with what stands behind it.

    Attributes:
        readout: The mean of its fits is Q.
        fit_values: What each fit says alone.
        horizon: The discounted number of steps that the policy takes.
        unsupported: The discounted number of those at which it wants an action never logged.
        unseen: The discounted number of visits to each pair that a table has no row for.
        simulated_share: The share of the rows' weight that is simulated.
        table: Q for each numbered state and logged action, if there is one.
    """

    value: float
    learned: Learned
    readout: Readout
    fit_values: Array
    uncertainty: Uncertainty
    influence: Influence
    horizon: float
    unsupported: float = 0.0
    unseen: Array = field(default_factory=lambda: np.zeros(0))
    simulated_share: float = 0.0
    table: Array = field(default_factory=lambda: np.zeros((0, 0)))


def conclude(session: Session, source: Source, learned: Learned, *, solve: bool = True) -> Estimate:
    """Solve the moment condition once more, on every row, in all the fits' features side by side.

    The matrices take every row too. Those of a sample miss the few rows on which the features
    are extreme, and a step from them on the whole log's residual can land far off.

    Without `solve`, the learned Q stands, and the distance to that solution counts as error.
    """
    log, trunk, target = session.log, learned.trunk, source.target
    session.progress.show("solving on all rows", 99, 99)
    sample = source.sample(_BASIS_ROWS, session.rng)
    ridge, slack, fits = ridge_for(session, sample), 1 / log.horizon, trunk.n_fits
    width = source.width(sample, trunk.width, fits, _COEFFICIENTS)
    basis = linear.whiten(trunk, sample, min(width, learned.width or width), len(sample))
    shard_moments = partial(
        passes.joined_moments,
        trunk=trunk,
        basis=basis,
        q=learned.readout,
        gamma=log.gamma,
        bounds=log.bounds,
        total_weight=source.total_weight,
    )
    for dtype in (torch.float32, torch.float64)[len(source) <= _ROWS_FOR_FLOAT32 :]:
        shards = session.map(partial(shard_moments, dtype=dtype), source.everything())
        moments = reduce(operator.add, shards)
        if moments.rounding < _SAFE_ROUNDING * ridge * slack:
            break
    identity = torch.eye(moments.reward.numel(), dtype=torch.float64, device=log.device)
    inverse = moments.solve(identity[None], log.gamma, ridge, slack)[0]

    def step(residual: Tensor) -> Tensor:
        return (inverse @ residual.flatten()).view_as(moments.reward)

    def start_values(q: Readout) -> Array:
        return to_array(linear.state_values(trunk, q, target.starts).double())

    theta = moments.regress(ridge)
    theta = theta + step(moments.residual(theta, log.gamma))
    # The adjoint system gives the occupancy ratio: w = f' (C - gamma D)^-T E[f(s_0, pi)].
    sums = [
        (shares.T @ side_by_side(basis(hidden))[0]).double()
        for hidden, shares in linear.on_situations(trunk, target.starts)
    ]
    start = torch.stack(sums).sum(0).flatten() / len(target.starts)
    ratio = basis.joined((start @ inverse).view_as(theta))
    sweep = _sweep(session, source, learned, basis, basis.joined(theta), ratio)
    # The sweep's residual is free of the matrices' rounding, so one more step takes that out.
    readout = basis.joined(theta + step(sweep.residual))
    starts = start_values(readout).mean(0)
    solution = float(starts.mean())
    if solve:
        alone = moments.apart(fits)
        each = start_values(
            basis.then(alone.step(alone.regress(ridge), log.gamma, 1, ridge, slack))
        )
    else:
        readout = learned.readout
        each = start_values(readout)
        starts = each.mean(0)

    value, fit_values = float(starts.mean()), each.mean(1)
    clipped, solution = np.clip([value, solution], *log.bounds)
    inflation = (1 - min(theta.numel() / len(source), 0.5)) ** -0.5
    by_start = starts.reshape(-1, target.start_repeats)
    # With one start state, the spread between starts cannot show the policy's own draws.
    draws = float(starts.var() / len(starts)) if len(by_start) == 1 else 0.0
    uncertainty = sweep.influence.uncertainty(by_start.mean(1), inflation).plus(
        sweep.simulated_variance + draws,
        fits=scatter(fit_values.clip(*log.bounds), clipped),
        solve=np.array([clipped - solution]),
    )
    return Estimate(
        value,
        learned,
        readout,
        fit_values,
        uncertainty,
        sweep.influence,
        horizon=sweep.horizon,
        unsupported=log.gamma * sweep.unsupported + target.unsupported_at_start,
        simulated_share=sweep.simulated_share,
    )


@dataclass(eq=False)
class _Sweep:
    """Sums over every row. `residual` is E[f * TD error]."""

    influence: Influence
    residual: Tensor
    horizon: float = 0.0
    unsupported: float = 0.0
    simulated_variance: float = 0.0
    simulated_share: float = 0.0


def _sweep(
    session: Session, source: Source, learned: Learned, basis: Readout, q: Readout, ratio: Readout
) -> _Sweep:
    log, total = session.log, source.total_weight
    sweep = _Sweep(Influence(log), basis.bias.new_zeros((), dtype=torch.float64))
    errors_of = partial(
        passes.td_errors, trunk=learned.trunk, basis=basis, q=q, ratio=ratio, gamma=log.gamma
    )
    for shard in session.map(errors_of, source.everything()):
        w, logged = shard.ratios * shard.weights / total, shard.index >= 0
        index = shard.index[logged]
        sweep.influence.add(index, w[logged], shard.errors[logged])
        sweep.residual = sweep.residual + shard.moment / total
        sweep.horizon += float(w.sum())
        sweep.unsupported += float(np.abs(w[logged]) @ source.target.unsupported[index])
        sweep.simulated_variance += float(np.square(w * shard.errors)[~logged].sum())
        sweep.simulated_share += float(shard.weights[~logged].sum()) / total
    return sweep
