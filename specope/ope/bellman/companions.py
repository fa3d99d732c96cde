"""V and the occupancy ratio as functions of Q's features, so that they need no policy or log."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.learn.trainer import fixed_sample
from specope.npiv.two_stage import ridge_solve
from specope.ope.bellman import linear, tuning
from specope.ope.bellman.linear import Readout
from specope.ope.bellman.networks import Features
from specope.ope.bellman.solution import Influence, Solution
from specope.ope.inputs import StateActions, TargetPolicy


@dataclass(frozen=True, eq=False)
class Companions:
    """Each readout is overruled by its table [states, k], in the states that Q's table holds.

    Attributes:
        v: Of the features of a state beside a code of zeros. It and its table have one column.
        ratio: Cut off at 0, its mean over the log is 1.
    """

    v: Readout
    v_table: Array
    ratio: Readout
    ratio_table: Array


def companions(target: TargetPolicy, solution: Solution, influence: Influence) -> Companions:
    """Regressions on a sample of the log. `influence` holds the ratio of each of its rows."""
    log, features = target.log, solution.learned.features
    some = fixed_sample(len(influence.sampled), log.affordable(tuning.COMPANION_ROWS))
    rows = target.rows(influence.sampled[some])
    starts = target.starts[log.tensor(fixed_sample(len(target.starts), len(some)), torch.int64)]
    states = StateActions.join([starts, rows.next[rows.ends == 0].unweighted()])
    values = linear.state_values(features, solution.readout, states).mean(0)
    blank = torch.zeros_like(states.codes[:, :1])
    hidden = _hidden(features, StateActions(states.states, states.probabilities, blank))
    v = _regress(hidden, values.clamp(*log.bounds), tuning.V_RIDGE)

    hidden = _hidden(
        features, StateActions(rows.states, rows.next.probabilities, rows.codes[:, None])
    )
    ratios, blocks = log.tensor(influence.ratios[some]), range(log.action_coder.n_blocks)
    taken = (rows.blocks == block for block in blocks)
    ratio = Readout.beside([_regress(hidden[:, i], ratios[i], tuning.RATIO_RIDGE) for i in taken])
    mean = float(ratio.taken(hidden, rows.blocks).mean(0).clamp(min=0).mean()) or 1.0
    ratio = Readout(ratio.weight / mean, ratio.bias / mean)
    v_table = np.zeros((0, 0))
    if target.table is not None:
        v_table = (solution.table * target.table).sum(1, keepdims=True)
    return Companions(v, v_table, ratio, solution.table_ratio)


def _hidden(features: Features, state_actions: StateActions) -> Tensor:
    parts = [hidden for hidden, _ in linear.on_state_actions(features, state_actions)]
    return torch.cat(parts, 1).nan_to_num(0.0, 0.0, 0.0)


def _regress(hidden: Tensor, y: Tensor, ridge: float) -> Readout:
    """Of y [n] on all the fits' standardised features [M, n, w]. With no rows, it is 0."""
    x, y, n = linear.side_by_side(hidden)[0].double(), y.double().nan_to_num(), max(len(y), 1)
    mean, level = x.sum(0) / n, y.sum() / n
    x = x - mean
    gram = x.T @ x / n
    scale = (gram.diagonal() + 1e-12).rsqrt()
    moment = (x.T @ (y - level) * scale / n)[:, None]
    slopes = ridge_solve(gram * scale * scale[:, None], moment, ridge)[:, 0] * scale
    bias = (level - mean @ slopes).expand(len(hidden), 1, 1).clone()
    return Readout(len(hidden) * slopes.view(len(hidden), -1, 1), bias)
