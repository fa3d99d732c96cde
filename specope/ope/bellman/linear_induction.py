"""Backward induction in learned features: each Q_h is the regression of r + gamma V_{h-1}."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.learn.recursion import Induction
from specope.ope.bellman import linear, tuning
from specope.ope.bellman.learned import LearnedQ
from specope.ope.bellman.linear import Moments, Readout
from specope.ope.bellman.replicates import LinearQ, start_values
from specope.ope.bellman.solution import RowSums, Solution, steadied
from specope.ope.horizon import discounted_steps
from specope.ope.inputs import WeightedRows


class _Regressions:
    """One set of features, with Q's coefficients `now` at each knot and one step `ahead`."""

    def __init__(
        self,
        moments: Moments,
        fit: int,
        ridge: float,
        gamma: float,
        steps: int,
        knots: Array | None = None,
    ) -> None:
        c, d = (to_array(matrix[fit]) for matrix in moments.matrices())
        blocks, reward = moments.c[fit : fit + 1], to_array(moments.reward[fit]).ravel()
        identity = torch.eye(len(c), dtype=blocks.dtype, device=blocks.device)
        identity = identity.unflatten(0, blocks.shape[1:3])[None]
        # Off the log's own policy, regressions can feed each other's errors without bound. No Q
        # can outgrow the rewards, so one that does is solved for again with a stronger ridge.
        largest = tuning.OUTGROWN * discounted_steps(gamma, steps)
        for strength in ridge * 10.0 ** np.arange(tuning.STRONGER_RIDGES):
            once = to_array(linear.regress(blocks, identity, strength)[0].flatten(0, 1))
            # A ridge's bias would add up over the steps. A second round on the residual squares it.
            self.regress = once + once @ (np.eye(len(c)) - c @ once)
            with np.errstate(all="ignore"):
                self.induction = Induction(gamma * self.regress @ d, steps)
                self.now, self.ahead = self.induction.at_knots(self.regress @ reward, knots)
                if ((self.now @ c) * self.now).sum(1).max() <= largest**2:
                    break

    def propagate(self, moments: Tensor) -> Tensor:
        errors = self.regress.astype(np.float32) @ to_array(moments)
        return moments.new_tensor(self.induction.propagate(errors))


def induct(
    weighted: WeightedRows, learned: LearnedQ, basis: Readout, ridge: float, moments: Moments
) -> Solution:
    """The value of the problem's first `horizon` steps, from the moments of every row."""
    target, features, log = weighted.target, learned.features, weighted.target.log
    gamma, horizon = target.log.discount.gamma, target.log.discount.horizon
    assert horizon is not None

    def in_blocks(coefficients: Array) -> Tensor:
        return log.tensor(coefficients, torch.float64).unflatten(1, (moments.c.shape[1], -1))

    def at_starts(readout: Readout) -> Array:
        return to_array(linear.state_values(features, readout, target.starts).double())

    joined = _Regressions(moments, 0, ridge, gamma, horizon)
    q = LinearQ(features, basis, in_blocks(joined.now), in_blocks(joined.ahead), gamma)
    start = to_array(linear.mean_features(features, basis, target.starts))
    ratios, sums = in_blocks(joined.induction.visits(start) @ joined.regress), RowSums(weighted)
    for rows in weighted.shards():
        ratio, moved = torch.zeros((2, len(rows)), dtype=torch.float64, device=log.device)
        for block, part, now, errors in q.td_errors(rows):
            by_knot = now @ ratios[:, block].T
            ratio[part], moved[part] = by_knot.sum(1), (by_knot * errors).sum(1)
        errors = torch.where(ratio == 0, 0, moved / ratio)
        sums.add(*map(to_array, (rows.index, rows.weights.double(), ratio, errors)))

    apart, knots = moments.apart(features.n_fits), joined.induction.knots
    alone = [
        _Regressions(apart, fit, ridge, gamma, horizon, knots) for fit in range(features.n_fits)
    ]
    singles = [
        basis.then(in_blocks(theta))
        for theta in np.stack([regressions.now for regressions in alone], 1)
    ]
    single = singles[-1]
    each, readouts = at_starts(single), [basis.joined(theta[None]) for theta in q.now]
    readouts[-1] = steadied(readouts[-1], single, each.mean(1), sums.noise / learned.q_range)
    estimates = at_starts(readouts[-1]).mean(0)
    return replace(
        sums.solution(learned, readouts[-1], estimates, each, q.now[0].numel()),
        starts=partial(start_values, weighted, q, joined.propagate, each, estimates),
        knots=knots,
        apart=singles,
        at_knots=[(readout, np.zeros((0, 0))) for readout in readouts],
    )
