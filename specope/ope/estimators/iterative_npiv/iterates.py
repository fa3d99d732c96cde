"""Q_k, and the outcomes that are rebuilt from it."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.data.tree import take
from specope.ope.bellman import Readout, value_range
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.conditions import Condition
from specope.ope.inputs import Batch, WeightedRows
from specope.support.extended import observed


@dataclass(eq=False)
class QIterate:
    """Where the loop stands. A solver moves it from Q_k to Q_{k+1}.

    Attributes:
        rows: The loop's sample of `weighted`, which only steers the features.
        q: Q_k(s, a) on them, [M, n].
        backup: r + gamma V_k(s') on them, [M, n].
        history: Each fit's estimate after each solve.
        readout: The learned Q, as a function of the features.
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

    @property
    def q_range(self) -> float:
        """The scale on which values differ."""
        return max(value_range(self.q, self.history[-1]), self.weighted.target.log.long_run_scale)

    def advance(self, readout: Readout, q: Tensor, following: Tensor, values: Array) -> None:
        """Take Q(s, a) and V(s') on the rows, and each fit's estimate."""
        self.readout, self.q = readout, q
        self.backup = self.rows.rewards + self.weighted.target.log.gamma * following.float()
        self.history.append(values)


def initial_iterate(context: Context, weighted: WeightedRows) -> QIterate:
    """Q_0, and what stands in for its backup."""
    log, initial_q = context.log, context.settings.initial_q
    rows = weighted.sample(int(context.effort * tuning.LOOP_ROWS), context.rng)
    q, backup = torch.zeros_like(rows.rewards), rows.rewards.clone()
    if initial_q is not None:
        index = to_array(rows.index)
        given = to_array(
            initial_q(
                observed(log.dataset, take(log.dataset.observations, index)),
                log.dataset.in_action_space(log.dataset.actions[index]),
            )
        )
        if given.size != len(index) or not np.isfinite(given).all():
            raise ValueError(
                f"`initial_q` returned shape {given.shape} for {len(index)} rows. It must return "
                "one finite number for each pair of an observation and an action."
            )
        q[:] = backup[:] = log.tensor((given.reshape(-1) - log.base) / log.unit)
    fits = context.settings.n_fits if context.settings.npiv is None else 1
    return QIterate(weighted, rows, q.expand(fits, -1), backup.expand(fits, -1))


def rebuild_outcomes(iterate: QIterate, condition: Condition) -> Tensor:
    """The `condition`'s two outcomes, for each of the M fits in turn: [n, 2 M]."""
    y = torch.stack(condition.outcomes(iterate.rows, iterate.q, iterate.backup), -1)
    return y.transpose(0, 1).flatten(1).nan_to_num(0.0, 0.0, 0.0)
