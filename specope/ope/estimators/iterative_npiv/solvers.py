"""The step from Q_k to Q_{k+1}: a solve in the learned features, or with few states in a table."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import chunks, to_array
from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.bellman import (
    Features,
    LearnedQ,
    Moments,
    Readout,
    Solution,
    TabularQ,
    TransitionCounts,
    linear,
    solve_on_all_rows,
)
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.iterates import QIterate
from specope.ope.inputs import WeightedRows


class Solver(Protocol):
    def __call__(self, context: Context, features: Features, iterate: QIterate) -> None:
        """Move the iterate to Q_{k+1}, in the new features."""

    def on_all_rows(self, context: Context, learned: LearnedQ) -> Solution:
        """The last solve."""


class LinearSolver:
    def __init__(self, weighted: WeightedRows) -> None:
        self._weighted = weighted

    def __call__(self, context: Context, features: Features, iterate: QIterate) -> None:
        weighted, rows, backup = self._weighted, iterate.rows, iterate.backup
        log, ridge = context.log, linear.ridge_for(context, rows)
        basis = linear.whiten(
            features, rows, weighted.width(rows, features.width, 1, tuning.LOOP_COEFFICIENTS)
        )
        runs = list(linear.runs(features, basis, rows))
        if context.settings.update == "explicit":
            y = (iterate.q - rows.rewards) / log.gamma
            moments = Moments.of(runs, rows, y)
            outcome = moments.outcome.flatten(1)[..., None]
            theta = moments.two_stage(moments.matrices()[1], outcome, min(ridge, 1e-8), 1.0)
            theta, bounds = theta.view_as(moments.outcome), (-math.inf, math.inf)
        else:
            slack, weights = 1 / log.effective_horizon, rows.weights.double()
            # Rounding is nothing beside a sample's noise. A log that is used whole may have none.
            for dtype in (torch.float32, torch.float64)[len(weighted) <= 2 * len(rows) :]:
                moments = Moments.of(runs, rows, backup, dtype=dtype)
                if moments.survives_float32(ridge, slack):
                    break
            mean_square = backup.double().square() @ weights / weights.sum()
            width = moments.useful_width(mean_square, weighted.effective_rows)
            width = max(width, features.n_linear + 1, tuning.LEAST_WIDTH)
            moments, basis = moments.first(width), basis.first(width)
            # A trace short of 1 looks a limited way ahead, which keeps a poor basis stable.
            trace = 1 - min((3 if weighted.weights is None else 1) * slack, 0.04)
            trace = 1 if context.shared_features and not iterate.history else trace
            theta = moments.step(moments.regress(ridge), log.gamma, trace, ridge, slack)
            bounds = log.bounds
        width, probabilities = theta.shape[2], rows.next.probabilities
        padded = torch.nn.functional.pad(theta.float(), (0, runs[0].now.shape[2] - width)).mT
        now = [run.now @ padded[..., run.block, None] for run in runs]
        following = [
            ((run.next @ padded).clamp(*bounds) * probabilities[run.part]).sum(-1) for run in runs
        ]
        readout = basis.then(theta)
        starts = weighted.target.starts[:: max(len(weighted.target.starts) // tuning.STARTS, 1)]
        values = linear.state_values(features, readout, starts).double().mean(1)
        q, iterate.width = torch.cat(now, 1)[..., 0].clamp(*bounds), width
        iterate.advance(readout, q, torch.cat(following, 1), to_array(values))

    def on_all_rows(self, context: Context, learned: LearnedQ) -> Solution:
        weighted, features = self._weighted, learned.features
        # A row's products cost the square of the width. Q leads, lest a narrower basis lose it.
        narrow = max(math.ceil(context.effort * features.width), features.n_linear + tuning.NARROW)
        if narrow + (k := context.log.action_coder.n_blocks) < (learned.width or 0):
            learned = replace(learned, width=narrow + k, leads=True)
        # Where the weights are uneven, the many light rows add next to nothing.
        enough = int(context.effort * tuning.AMPLE * weighted.effective_rows)
        weighted = weighted.thinned(max(enough, tuning.LOOP_ROWS))
        implicit = context.settings.update == "implicit"
        return solve_on_all_rows(context, weighted, learned, solve=implicit)


class TableSolver:
    """Regresses the backups on the learned features, and shrinks a table to that."""

    def __init__(self, weighted: WeightedRows) -> None:
        self._log = log = weighted.target.log
        self._transitions = transitions = TransitionCounts(log)
        self._table = TabularQ(transitions, weighted.target)
        seen = np.flatnonzero(transitions.counts)
        seen = seen[fixed_sample(len(seen), log.affordable(tuning.MOST_PAIRS))]
        # One row stands for all those of its pair.
        self._rows = log.rows(transitions.example[seen]).by_block()
        self._pairs = transitions.pairs(to_array(self._rows.index))

    def __call__(self, context: Context, features: Features, iterate: QIterate) -> None:
        table = self._table
        for _ in range(1 + tuning.EXTRA_ROUNDS * (table.prior_share >= tuning.MINOR_SHARE)):
            readout = self._regress(features, iterate)
            table.shrink_to(self._on_pairs(features, readout))
        index, ahead = to_array(iterate.rows.index), np.pad(table.v, ((0, 1), (0, 0)))
        q = self._log.tensor(table.q[self._transitions.pairs(index)].T)
        following = ahead[self._transitions.following(index)].T * self._log.continuation(index)
        iterate.prior_share = table.prior_share
        iterate.advance(readout, q, self._log.tensor(following), table.start @ table.v)

    def on_all_rows(self, context: Context, learned: LearnedQ) -> Solution:
        return self._table.solution(learned)

    def _regress(self, features: Features, iterate: QIterate) -> Readout:
        log, rows = self._log, self._rows
        width = iterate.weighted.width(iterate.rows, features.width, 1, 10**6)
        basis = linear.whiten(features, iterate.rows, width)
        y = log.tensor(self._table.backups()[0][self._pairs, None].clip(*log.bounds), torch.float64)
        counts = log.tensor(self._transitions.counts[self._pairs], torch.float64)
        shape = (features.n_fits, log.action_coder.n_blocks, basis.weight.shape[2])
        c, targets = y.new_zeros((*shape, shape[2])), y.new_zeros((*shape, 1))
        for block, part in rows.runs():
            now = basis(features(rows.states[part], rows.codes[part])).double().nan_to_num()
            weighted = (now * counts[part, None]).mT
            c[:, block] += weighted @ now
            targets[:, block] += weighted @ y[part]
        return basis.then(linear.regress(c, targets, tuning.PRIOR_ROWS)[..., 0])

    def _on_pairs(self, features: Features, q: Readout) -> Array:
        """The learned Q, [pairs, M]."""
        log, coder, parts = self._log, self._log.action_coder, []
        assert log.states is not None
        for part in chunks(log.states.observations, 2048):
            states = log.tensor(log.state_coder(take(log.states.observations, part)))
            labels = coder.labels[:1] if coder.in_blocks else coder.labels
            codes = [log.tensor(coder.codes(np.full(len(states), label))) for label in labels]
            parts.append(torch.cat([q(features(states, code)) for code in codes], 2))
        return to_array(torch.cat(parts, 1).flatten(1).T.nan_to_num()).clip(*log.bounds)
