"""Q_k of one policy, and the outcomes that are rebuilt from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.data.tree import take
from specope.ope.bellman import Readout, Trunk, linear
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.inputs import Batch, CodedLog, WeightedRows


@dataclass(eq=False)
class QIterate:
    """Where the loop stands for one policy. A solver moves it from Q_k to Q_{k+1}.

    Attributes:
        rows: The loop's sample of `weighted`.
        q: Q_k(s, a) on them, [M, n].
        backup: r + gamma V_k(s') on them, [M, n].
        history: Each fit's estimate after each solve.
        readout: The learned Q, as a function of the trunk's features.
        prior_share: The share of the estimate that rests on it. In a table, that is less than 1.
        width: How many features of each block the data can support.
    """

    weighted: WeightedRows
    rows: Batch
    q: Tensor
    backup: Tensor
    history: list[Array] = field(default_factory=list)
    readout: Readout = field(init=False)
    prior_share: float = 1.0
    width: int | None = None
    converged: bool = False

    def advance(self, readout: Readout, q: Tensor, following: Tensor, values: Array) -> None:
        """Take Q(s, a) and V(s') on the rows, and each fit's estimate."""
        self.readout, self.q = readout, q
        self.backup = self.rows.rewards + self.weighted.target.log.gamma * following.float()
        self.history.append(values)


# Moves each iterate to Q_{k+1}, in the trunk's new features.
Solver = Callable[[Context, Trunk, Sequence[QIterate]], None]


def initial_iterates(context: Context, group: Sequence[WeightedRows]) -> list[QIterate]:
    """The samples only steer the features, so P policies each take 1 / sqrt(P) of the rows."""
    size = int(1 / math.sqrt(len(group)) * context.log.affordable(tuning.LOOP_ROWS))
    samples = {weighted: weighted.sample(size, weighted.target.rng) for weighted in group}
    return [QIterate(own, rows, *_initial(context, rows)) for own, rows in samples.items()]


def q_and_backup(
    log: CodedLog, trunk: Trunk, readout: Readout, rows: Batch
) -> tuple[Tensor, Tensor]:
    """Q(s, a) and r + gamma V(s'), each [M, n]."""
    now = [readout(trunk(rows.states[p], rows.codes[p]))[..., block] for block, p in rows.runs()]
    following = linear.state_values(trunk, readout, rows.next)
    return torch.cat(now, 1), rows.rewards + log.gamma * following


def _initial(context: Context, rows: Batch) -> tuple[Tensor, Tensor]:
    """Q_0 and what stands in for its backup. Simulated rows start from 0."""
    log, initial_q = context.log, context.settings.initial_q
    q, backup = torch.zeros_like(rows.rewards), rows.rewards.clone()
    if initial_q is not None:
        logged = rows.index >= 0
        index = to_array(rows.index[logged])
        given = to_array(
            initial_q(
                take(log.dataset.observations, index),
                log.dataset.in_action_space(log.dataset.actions[index]),
            )
        )
        if given.size != len(index) or not np.isfinite(given).all():
            raise ValueError(
                f"`initial_q` returned shape {given.shape} for {len(index)} rows. It must return "
                "one finite number for each pair of an observation and an action."
            )
        q[logged] = backup[logged] = log.tensor((given.reshape(-1) - log.base) / log.unit)
    fits = context.settings.n_fits
    return q.expand(fits, -1), backup.expand(fits, -1)


def rebuild_outcomes(rows: Batch, q: Tensor, backup: Tensor) -> Tensor:
    """Y_k = (Q_k - r) / gamma and the backup, each standardised (so gamma drops out): [M, n, 2].

    Y_k keeps the features that Q_k uses, and the backup asks for those that Q_{k+1} will need.
    """
    y = torch.stack([q - rows.rewards, backup], -1)
    shares = (rows.weights / rows.weights.sum())[:, None]
    size = y.abs().amax(1, keepdim=True)
    y = y - (shares * y).sum(1, keepdim=True)
    y = y / ((shares * y * y).sum(1, keepdim=True).sqrt() + 1e-5 * size + 1e-20)
    # One policy whose Q has blown up must not spoil the features of the others.
    return y.nan_to_num(0.0, 0.0, 0.0)
