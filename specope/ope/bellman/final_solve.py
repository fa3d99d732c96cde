"""From learned features to an estimate and its uncertainty, using every row."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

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
from specope.ope.inputs import WeightedRows, all_shards


def solve_on_all_rows(
    context: Context, fits: Mapping[WeightedRows, LearnedQ], *, solve: bool = True
) -> list[Solution]:
    """Solve each policy's moment condition on every row, in all the fits' features side by side.

    The matrices take every row too. Those of a sample miss the few rows on which the features
    are extreme, and a step from them on the whole log's residual can land far off.

    Without `solve`, the learned Q stands, and the distance to that solution counts as error.
    Under a horizon, the learned Q is that of another problem, and only its features are kept.
    """
    if not fits:
        return []
    log, group = context.log, list(fits)
    trunk = fits[group[0]].trunk
    context.progress.show("solving on all rows", 99, 99)
    systems = [
        _System(weighted, own, *_basis(context, weighted, own, len(group)))
        for weighted, own in fits.items()
    ]
    left = systems
    for dtype in (torch.float32, torch.float64)[len(group[0]) <= tuning.ROWS_FOR_FLOAT32 :]:
        for system, moments in zip(left, _moments(context, left, dtype), strict=True):
            system.moments = moments
        left = [s for s in left if not s.moments.survives_float32(s.ridge, 1 / log.horizon)]
        if not left:
            break
    if group[0].target.problem.horizon is not None:
        return [induct(s.weighted, s.learned, s.basis, s.ridge, s.moments) for s in systems]
    qs, ratios = zip(*(system.solve() for system in systems), strict=True)
    errors_of = partial(passes.td_errors, trunk=trunk, qs=qs, ratios=ratios, gamma=log.gamma)
    for shard in context.map(errors_of, all_shards(group)):
        for place, errors in shard.items():
            systems[place].add(errors)
    return [system.estimate(solve) for system in systems]


def _basis(
    context: Context, weighted: WeightedRows, learned: LearnedQ, policies: int
) -> tuple[Readout, float]:
    """The features of a policy's last solve, and its ridge.

    A row's products cost the square of the width, so the P policies of a group each take
    1 / sqrt(P) of it. The learned Q then leads, lest the narrower basis lose it.
    """
    trunk, sample = learned.trunk, weighted.sample(tuning.SAMPLE_ROWS, weighted.target.rng)
    width = weighted.width(sample, trunk.width, trunk.n_fits, tuning.FINAL_COEFFICIENTS)
    width = min(width, learned.width or width)
    least = 1 + trunk.n_linear + context.log.action_coder.n_blocks + tuning.LEAST_COMPONENTS
    narrow = max(math.ceil((trunk.width + 1) / math.sqrt(policies)), least)
    lead = learned.readout if narrow < width or learned.leads else None
    basis = linear.whiten(trunk, sample, min(width, narrow), len(sample), lead)
    return basis, linear.ridge_for(context, sample)


def _moments(context: Context, systems: Sequence["_System"], dtype: torch.dtype) -> list[Moments]:
    of_shard = partial(
        passes.joined_moments,
        trunk=systems[0].learned.trunk,
        bases=[system.basis for system in systems],
        qs=[system.learned.readout for system in systems],
        gamma=context.log.gamma,
        bounds=context.log.bounds,
        dtype=dtype,
    )
    sums: dict[int, Moments] = {}
    for shard in context.map(of_shard, all_shards([system.weighted for system in systems])):
        for place, moments in shard.items():
            sums[place] = sums[place] + moments if place in sums else moments
    return [sums[place] / system.weighted.total_weight for place, system in enumerate(systems)]


class _System:
    """One policy's last solve: give it `moments`, `solve`, `add` every row's errors, `estimate`."""

    moments: Moments

    def __init__(
        self, weighted: WeightedRows, learned: LearnedQ, basis: Readout, ridge: float
    ) -> None:
        self.weighted, self.learned, self.basis, self.ridge = weighted, learned, basis, ridge
        self._log = weighted.target.log
        self._sums = RowSums(weighted)
        self._residual = basis.bias.new_zeros((), dtype=torch.float64)

    def _step(self, residual: Tensor) -> Tensor:
        return (self._inverse @ residual.flatten()).view_as(self.moments.reward)

    def solve(self) -> tuple[Readout, Readout]:
        """Q, and the occupancy ratio from the adjoint system: f' (C - gamma D)^-T E[f(s_0, pi)]."""
        log, moments = self._log, self.moments
        identity = torch.eye(moments.reward.numel(), dtype=torch.float64, device=log.device)
        self._inverse = moments.solve(identity[None], log.gamma, self.ridge, 1 / log.horizon)[0]
        theta = moments.regress(self.ridge)
        self._theta = theta + self._step(moments.residual(theta, log.gamma))
        start = linear.mean_features(self.learned.trunk, self.basis, self.weighted.target.starts)
        ratio = (start @ self._inverse).view_as(theta)
        return self.basis.joined(self._theta), self.basis.joined(ratio)

    def add(self, rows: passes.TDErrors) -> None:
        self._sums.add(rows.index, rows.weights, rows.ratios, rows.errors)
        moment = torch.einsum("kmh,mhw->kmw", rows.moment, self.basis.weight.double())
        moment += rows.total[:, None, None] * self.basis.bias[:, 0].double()
        self._residual = self._residual + moment / self.weighted.total_weight

    def _spread(self, moments: Tensor) -> Tensor:
        return self._inverse @ moments[0].double()

    def estimate(self, solve: bool) -> Solution:
        log, target, learned = self._log, self.weighted.target, self.learned
        trunk, ridge, slack = learned.trunk, self.ridge, 1 / log.horizon

        def at_starts(q: Readout) -> Array:
            return to_array(linear.state_values(trunk, q, target.starts).double())

        # The rows' own residual is free of the matrices' rounding, so one more step takes that out.
        theta = self._theta + self._step(self._residual)
        readout, exact = self.basis.joined(theta), None
        if solve:
            alone = self.moments.apart(trunk.n_fits)
            single = self.basis.then(alone.step(alone.regress(ridge), log.gamma, 1, ridge, slack))
            each = at_starts(single)
            readout = steadied(readout, single, each.mean(1), self._sums.noise / learned.spread)
            starts = at_starts(readout).mean(0)
        else:
            exact = float(at_starts(readout).mean())
            readout = single = learned.readout
            each = at_starts(readout)
            starts = each.mean(0)
        q = LinearQ(trunk, self.basis, theta, theta, log.gamma)
        return replace(
            self._sums.solution(learned, readout, starts, each, theta.numel(), exact),
            starts=partial(start_values, self.weighted, q, self._spread, each, starts),
            apart=[single],
        )
