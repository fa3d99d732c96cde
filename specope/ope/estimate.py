"""From learned features to an estimate and its uncertainty, using every row."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from specope.ope import linear
from specope.ope.coding import Array, to_array
from specope.ope.linear import Moments, Readout, side_by_side
from specope.ope.loop import Learned, ridge_for
from specope.ope.networks import Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session
from specope.ope.source import Source
from specope.ope.uncertainty import Influence, Uncertainty, scatter

# The matrices come from so many rows. The moment that they act on comes from all rows.
_MATRIX_ROWS = 80_000
_COEFFICIENTS = 1200


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, unclipped and in units of the largest reward, with what stands behind it.

    Attributes:
        readout: The mean of its fits is Q.
        fit_values: What each fit says alone.
        horizon: The discounted number of steps that the policy takes.
        unsupported: The discounted number of those at which it wants an action never logged.
        unseen: The discounted number of those at pairs that a table has no row for.
        simulated_share: The share of the rows' weight that is simulated.
        table: Q for each numbered state and logged action, if there is one.
        gaps: The heaviest of the unseen pairs, as (state, action) positions.
    """

    value: float
    learned: Learned
    readout: Readout
    fit_values: Array
    uncertainty: Uncertainty
    influence: Influence
    horizon: float
    unsupported: float = 0.0
    unseen: float = 0.0
    simulated_share: float = 0.0
    table: Array = field(default_factory=lambda: np.zeros((0, 0)))
    gaps: tuple[tuple[int, int], ...] = ()


def conclude(session: Session, source: Source, learned: Learned, *, solve: bool = True) -> Estimate:
    """Solve the moment condition once more, in all the fits' features side by side.

    Without `solve`, the learned Q stands, and the distance to that solution counts as error.
    """
    log, trunk, target = session.log, learned.trunk, source.target
    session.progress.show("solving on all rows", 99, 99)
    rows = source.sample(_MATRIX_ROWS, session.rng)
    ridge, slack, fits = ridge_for(session, rows), 1 / log.horizon, trunk.n_fits
    basis = linear.whiten(trunk, rows, source.width(rows, trunk.width, fits, _COEFFICIENTS))
    basis = basis.first(learned.width or trunk.width + 1)
    moments = _joined_moments(session, learned, basis, rows)
    identity = torch.eye(moments.reward.numel(), dtype=torch.float64, device=log.device)
    inverse = moments.solve(identity[None], log.gamma, ridge, slack)[0]

    def step(residual: Tensor) -> Tensor:
        return (inverse @ residual.flatten()).view_as(moments.reward)

    theta = moments.regress(ridge)
    theta = theta + step(moments.residual(theta, log.gamma))
    # The adjoint system gives the occupancy ratio: w = f' (C - gamma D)^-T E[f(s_0, pi)].
    start = sum(
        (shares.T @ side_by_side(basis(hidden))[0]).double()
        for hidden, shares in linear.on_situations(trunk, target.starts)
    ) / len(target.starts)
    assert isinstance(start, Tensor)
    ratio = basis.joined((start.flatten() @ inverse).view_as(theta))

    sweep = _sweep(session, source, trunk, basis, basis.joined(theta), ratio)
    solved = basis.joined(theta + step(sweep.residual))
    solved_values = linear.state_values(trunk, solved, target.starts).double().mean(0)
    if solve:
        readout, alone = solved, moments.apart(fits)
        own = basis.then(alone.step(alone.regress(ridge), log.gamma, 1.0, ridge, slack))
        # Each fit's solve saw the sample only, so it gets the shift that all the rows brought.
        shift = float((step(sweep.residual)[0] * start).sum())
        fit_values = (
            to_array(linear.state_values(trunk, own, target.starts).double().mean(1)) + shift
        )
        start_values = to_array(solved_values)
    else:
        readout = learned.readout
        each = to_array(linear.state_values(trunk, readout, target.starts).double())
        fit_values, start_values = each.mean(1), each.mean(0)

    value = float(start_values.mean())
    inflation = (1 - min(theta.numel() / len(source), 0.5)) ** -0.5
    uncertainty = sweep.influence.uncertainty(
        start_values.reshape(-1, target.start_repeats).mean(1), inflation
    ).plus(
        sweep.simulated_variance + _draw_variance(start_values, target.start_repeats),
        fits=scatter(fit_values.clip(*log.bounds), float(np.clip(value, *log.bounds))),
        solve=np.array(
            [np.clip(value, *log.bounds) - np.clip(float(solved_values.mean()), *log.bounds)]
        ),
    )
    return Estimate(
        value,
        learned,
        readout,
        fit_values,
        uncertainty,
        sweep.influence,
        horizon=sweep.horizon,
        unsupported=sweep.unsupported,
        simulated_share=sweep.simulated_share,
    )


def _draw_variance(start_values: Array, repeats: int) -> float:
    """What the policy's random first actions add, where one start state cannot show it."""
    return float(start_values.var() / repeats) if len(start_values) == repeats else 0.0


def _joined_moments(session: Session, learned: Learned, basis: Readout, rows: Rows) -> Moments:
    """The moments of all fits' features as one set, with the fits' mean backup as the outcome."""
    log = session.log
    backup = torch.empty_like(rows.rewards)[None]

    def joined(run: linear.Run) -> linear.Run:
        # Each run fills in its own part of the outcome, just before that part is read.
        q = learned.readout(run.next).nan_to_num().clamp(*log.bounds).mean(0)
        following = (q * rows.next.shares[run.part]).sum(-1)
        backup[0, run.part] = rows.rewards[run.part] + log.gamma * following
        return replace(run, now=side_by_side(basis(run.now)), next=side_by_side(basis(run.next)))

    return Moments.of(map(joined, linear.runs(learned.trunk, None, rows)), rows, backup)


@dataclass(frozen=True, eq=False)
class _Sweep:
    residual: Tensor
    influence: Influence
    horizon: float
    unsupported: float
    simulated_variance: float
    simulated_share: float


def _sweep(
    session: Session, source: Source, trunk: Trunk, basis: Readout, q: Readout, ratio: Readout
) -> _Sweep:
    """One pass over every row, for E[f * TD error] and each cluster's influence."""
    log, target = session.log, source.target
    total = source.total_weight
    k = log.action_coder.n_blocks
    moment = basis.weight.new_zeros((k, trunk.n_fits, trunk.width), dtype=torch.float64)
    constant = moment.new_zeros(k)
    influence = Influence(log)
    horizon = unsupported = simulated_variance = simulated_weight = 0.0
    for rows in source.everything():
        td_errors, w = rows.rewards.new_empty((2, len(rows)), dtype=torch.float64)
        for run in linear.runs(trunk, None, rows):
            now = run.now.double()
            following = q.expected(run.next, rows.next.shares[run.part]).mean(0)
            error = rows.rewards[run.part] + log.gamma * following
            error -= q(now)[..., run.block].mean(0)
            weighted = error * rows.weights[run.part]
            moment[run.block] += weighted @ now
            constant[run.block] += weighted.sum()
            td_errors[run.part] = error
            w[run.part] = ratio(now)[..., run.block].mean(0) * rows.weights[run.part]
        index, errors = to_array(rows.index), to_array(td_errors)
        shares, logged = to_array(w) / total, index >= 0
        influence.add(index[logged], shares[logged], errors[logged])
        horizon += float(shares.sum())
        unsupported += float(np.abs(shares[logged]) @ target.unsupported[index[logged]])
        simulated_variance += float(np.square(shares * errors)[~logged].sum())
        simulated_weight += float(to_array(rows.weights)[~logged].sum())
    residual = torch.einsum("kmh,mhw->kmw", moment, basis.weight.double())
    residual += constant[:, None, None] * basis.bias[:, 0].double()
    return _Sweep(
        residual.flatten(1)[None] / total,
        influence,
        horizon,
        log.gamma * unsupported + target.unsupported_at_start,
        simulated_variance,
        simulated_weight / total,
    )
