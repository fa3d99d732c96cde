"""The policy's visits and values, solved in features of the state from rows weighted by action."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.bellman import sparse_solver
from specope.ope.estimator import Problem
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.state_features import StateFeatures
from specope.ope.inputs import CodedLog

_LARGEST = 1e50  # Poor features can make a horizon's steps grow without end.


@dataclass(frozen=True, eq=False)
class Flow:
    """All are weights of the d features. T is the horizon, or 1 if there is none.

    Attributes:
        visits: The mean of the features over the discounted visits, summed over the steps, [d].
        ratios: The marginal ratio over the number of rows, [d, T].
        values, values_ahead: V before and after the step, [d, T].
        regress: From the rows' weighted sum of the features times something, to its regression.
        accumulate: From a reward [d, ...] to the value that it gives.
    """

    features: StateFeatures
    visits: Array
    ratios: Array
    values: Array
    values_ahead: Array
    regress: Callable[[Array], Array]
    accumulate: Callable[[Array], Array]

    def td_errors(self, log: CodedLog, gamma: float, rows: Array, now: Any) -> Array:
        """[n, T], for rows whose features are `now`."""
        ahead = self.features.following(rows) @ self.values_ahead
        ahead = gamma * ahead * ~log.dataset.terminated[rows, None]
        return log.dataset.rewards[rows, None] / log.unit + ahead - now @ self.values

    def start_values(self, log: CodedLog) -> Array:
        parts = batches(len(log.start_cluster))
        return np.concatenate([self.features.initial(rows) @ self.values[:, 0] for rows in parts])


def solve_flow(log: CodedLog, problem: Problem, features: StateFeatures, weights: Array) -> Flow:
    moves, paid = 0, np.zeros(features.size)
    for rows in batches(len(log)):
        weighted = (features.current(rows) * weights[rows, None]).T
        moves += weighted @ (features.following(rows) * ~log.dataset.terminated[rows, None])
        paid += weighted @ (log.dataset.rewards[rows] / log.unit)
    n_starts, horizon = len(log.start_cluster), problem.horizon
    start = np.sum([np.ravel(features.initial(r).sum(0)) for r in batches(n_starts)], 0) / n_starts
    regress = regression(log, features, weights)
    step, reward = problem.gamma * regress(moves), regress(paid)
    if horizon is None:
        from scipy import sparse

        # Just short of 1, so that a policy that never ends leaves the system regular.
        solve = sparse_solver(sparse.identity(features.size) - (1 - 1e-10) * step)
        total, v = solve(start, True), solve(reward, False)[:, None]
        ratios = regress(total)[:, None]
        return Flow(features, total, ratios, v, v, regress, lambda own: solve(own, False))

    def accumulate(own: Array) -> Array:
        value = own
        for _ in range(horizon - 1):
            value = (own + step @ value).clip(-_LARGEST, _LARGEST)
        return value

    visits, values = [start], [0 * reward, reward]
    for _ in range(horizon - 1):
        visits.append((step.T @ visits[-1]).clip(-_LARGEST, _LARGEST))
        values.append((reward + step @ values[-1]).clip(-_LARGEST, _LARGEST))
    by_step, left = np.column_stack(visits), np.column_stack(values[::-1])
    now, ahead = left[:, :-1], left[:, 1:]
    return Flow(features, by_step.sum(1), regress(by_step), now, ahead, regress, accumulate)


def regression(log: CodedLog, features: StateFeatures, weights: Array) -> Callable[[Any], Any]:
    """Multiplies by the inverse Gram matrix. A state with no weight loses its visits."""
    from scipy import sparse

    parts = ((features.current(rows), weights[rows, None]) for rows in batches(len(log)))
    gram: Any = sum((now * own).T @ now for now, own in parts)
    if log.states is None:
        inverse = np.linalg.pinv(gram, tuning.RANK_TOLERANCE, hermitian=True)
    else:
        totals = gram.diagonal()
        inverse = sparse.csr_array(sparse.diags((totals > 0) / np.where(totals > 0, totals, 1)))
    return lambda right: inverse @ right


def batches(n: int, columns: int = 1) -> Iterator[Array]:
    size = min(max(2_000_000 // columns, 16), 8192)
    return (np.arange(*part.indices(n)) for part in slices(n, size))
