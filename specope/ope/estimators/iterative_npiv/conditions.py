"""The loop's moment condition, E[h(X) - Y | Z] = 0, in its three forms.

They differ only in X, Z and the outcome Y. S is the state, A the action, and the backup is
r + gamma V_k(s').

    |             | X         | Z                    | Y                         |
    | Usual       | s'        | (S, A)               | (Q_k - r) / gamma         |
    | Instruments | (S, A)    | (S, nudge)           | the backup                |
    | Proxies     | (S, W, A) | (S, the past, A)     | pi(A | S, W) x the backup |
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from specope.data.chunking import to_array
from specope.ope.estimators.iterative_npiv import inner
from specope.ope.inputs import Batch, CodedLog, WeightedRows
from specope.ope.inputs.confounded_rows import ProxyRows
from specope.ope.inputs.confounding import ConfoundedLog


@dataclass(frozen=True)
class Usual:
    """Nothing is hidden, so the state and the action are their own instrument."""

    log: CodedLog

    def regressors(self, rows: Batch) -> Tensor:
        return inner.regressors(rows)

    def instruments(self, rows: Batch) -> Tensor:
        return inner.instruments(rows, self.log)

    def outcomes(self, rows: Batch, q: Tensor, backup: Tensor) -> list[Tensor]:
        """Y_k keeps the features that Q_k uses, and the backup asks for those of Q_{k+1}."""
        return [(q - rows.rewards) / (self.log.gamma or 1), backup]


@dataclass(frozen=True)
class Instruments:
    """E[Q(S, A) - R - gamma V(S') | S, nudge] = 0 (Liao et al., 2024)."""

    log: ConfoundedLog

    def regressors(self, rows: Batch) -> Tensor:
        return inner.instruments(rows, self.log)

    def instruments(self, rows: Batch) -> Tensor:
        """Laid out as X is, with zeros for what is confounded, and then what stands in for that."""
        excluded = self.log.tensor(self.log.excluded(to_array(rows.index)))
        return torch.cat([self.regressors(self.exogenous(rows)), excluded], 1)

    def exogenous(self, rows: Batch) -> Batch:
        return replace(rows, blocks=0 * rows.blocks, codes=0 * rows.codes)

    def outcomes(self, rows: Batch, q: Tensor, backup: Tensor) -> list[Tensor]:
        return [q, backup]


@dataclass(frozen=True)
class Proxies(Instruments):
    """E[q(O, A) - pi(A | O) (R + gamma sum_a q(O', a)) | S, the past, A] = 0 (Shi et al., 2022).

    The observation O holds exact columns S and readings W. The part of pi that is free of W is in
    the rows' weights, and the rest in their `ratios`.
    """

    ratios: Tensor

    def exogenous(self, rows: Batch) -> Batch:
        return replace(rows, states=rows.states * self.log.tensor(~self.log.is_reading))

    def outcomes(self, rows: Batch, q: Tensor, backup: Tensor) -> list[Tensor]:
        return [q, self.ratios[rows.index] * backup]


Condition = Usual | Instruments | Proxies


def condition_of(group: WeightedRows) -> Condition:
    if not isinstance(log := group.target.log, ConfoundedLog):
        return Usual(log)
    if isinstance(group, ProxyRows):
        return Proxies(log, log.tensor(group.ratios))
    return Instruments(log)
