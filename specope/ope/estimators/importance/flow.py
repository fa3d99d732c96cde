"""The policy's visits and values, solved in features of the state from rows weighted by action."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.learn.recursion import Recursion, recursion
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.state_features import StateFeatures
from specope.ope.inputs import CodedLog


@dataclass(frozen=True, eq=False)
class Flow:
    """All are weights of the d features. J is the number of the `recursion`'s knots.

    Attributes:
        visits: The mean of the features over the discounted visits, summed over the steps, [d].
        ratios: The marginal ratio over the number of rows, [d, J].
        values, values_ahead: V before and after the step, [d, J].
        regress: From the rows' weighted sum of the features times something, to its regression.
    """

    features: StateFeatures
    visits: Array
    ratios: Array
    values: Array
    values_ahead: Array
    regress: Callable[[Array], Array]
    recursion: Recursion

    def td_errors(self, log: CodedLog, rows: Array, now: Any) -> Array:
        """[n, J], for rows whose features are `now`."""
        ahead = self.features.following(rows) @ self.values_ahead
        ahead = log.discount.gamma * ahead * log.continuation(rows)[:, None]
        return log.dataset.rewards[rows, None] / log.unit + ahead - now @ self.values

    def start_values(self, log: CodedLog) -> Array:
        parts = batches(len(log.start_cluster))
        return np.concatenate([self.features.initial(rows) @ self.values[:, -1] for rows in parts])


def solve_flow(log: CodedLog, features: StateFeatures, weights: Array) -> Flow:
    moves, paid = 0, np.zeros(features.size)
    for rows in batches(len(log)):
        weighted = (features.current(rows) * weights[rows, None]).T
        moves += weighted @ (features.following(rows) * log.continuation(rows)[:, None])
        paid += weighted @ (log.dataset.rewards[rows] / log.unit)
    n_starts = len(log.start_cluster)
    start = np.sum([np.ravel(features.initial(r).sum(0)) for r in batches(n_starts)], 0) / n_starts
    regress = regression(log, features, weights)
    steps = recursion(log.discount.gamma * regress(moves), log.discount.horizon)
    visits, (now, ahead) = steps.visits(start), steps.at_knots(regress(paid))
    return Flow(features, visits.sum(0), regress(visits.T), now.T, ahead.T, regress, steps)


def regression(log: CodedLog, features: StateFeatures, weights: Array) -> Callable[[Any], Any]:
    """Multiplies by the inverse Gram matrix. A state with no weight loses its visits."""
    from scipy import sparse

    parts = ((features.current(rows), weights[rows, None]) for rows in batches(len(log)))
    gram: Any = sum((now * w).T @ now for now, w in parts)
    if log.states is None:
        inverse = np.linalg.pinv(gram, tuning.RANK_TOLERANCE, hermitian=True)
    else:
        totals = gram.diagonal()
        inverse = sparse.csr_array(sparse.diags((totals > 0) / np.where(totals > 0, totals, 1)))
    return lambda right: inverse @ right


def batches(n: int, columns: int = 1) -> Iterator[Array]:
    size = min(max(2_000_000 // columns, 16), 8192)
    return (np.arange(*part.indices(n)) for part in slices(n, size))
