"""Importance sampling by the marginal ratio: of the policy's visits to a state over the log's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.bellman.solution import Influence
from specope.ope.bellman.tabular import _solver
from specope.ope.estimator import Problem
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.base import ImportanceEstimator, Weighed, Weigher
from specope.ope.estimators.importance.follow_up import follow_up_weights
from specope.ope.estimators.importance.state_features import (
    StateFeatures,
    indicators,
    random_features,
)
from specope.ope.estimators.importance.steps import Steps
from specope.ope.estimators.importance.weights import Health, bounded_exp
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.trust import usual_range
from specope.parallel import one_thread


class MarginalImportanceSampling(ImportanceEstimator):
    """Each reward, times its own action's ratio and the marginal ratio w of its state.

    w is linear in features f of the state, and makes the weighted rows flow as the policy does:
    the sum of w(s) ratio (f(s) - gamma f(s')) over the rows is the mean of f over the starts. No
    product of ratios arises, and the rows need not form whole episodes.
    """

    name = "mis"

    def weighers(
        self, targets: Sequence[TargetPolicy], steps: Steps, rng: np.random.Generator
    ) -> Iterator[Weigher]:
        log, alive, counts = steps.log, np.flatnonzero(~steps.ended), np.ones(len(steps))
        with one_thread():
            counts[alive] = follow_up_weights(steps, alive, alive < len(log), 0 * alive, rng)
        sets = [indicators(log)] if log.states is not None else []
        sets = sets or [random_features(log, share, rng) for share in (1, 0.5, 0.25)]
        return (partial(_weigh, target, sets, counts[: len(log)]) for target in targets)


@dataclass(frozen=True, eq=False)
class _Flow:
    """The policy's discounted visits and its values, as weights of the features.

    Each has a column for each step of a horizon, and one column if there is none.

    Attributes:
        visits: The mean of the features over the visits, summed over the steps, [d].
        ratios: The marginal ratio over the number of rows.
        values, values_ahead: V before and after the step.
    """

    visits: Array
    ratios: Array
    values: Array
    values_ahead: Array


def _weigh(
    target: TargetPolicy, sets: list[StateFeatures], counts: Array, log_ratios: Array
) -> Weighed:
    """The first set of features gives the value. The others show how much it depends on them."""
    log, ratios = target.log, bounded_exp(log_ratios[: len(target.log)])
    flow, *coarser = (_solve(log, target.problem, own, counts * ratios) for own in sets)
    features, influence = sets[0], Influence(log)
    spread = _inverse(log, _gram(log, features, counts))(flow.visits)
    weights, visited = np.zeros((2, len(log)))
    for rows in _batches(len(log), flow):
        now = features.current(rows)
        w = (counts * ratios)[rows, None] * (now @ flow.ratios)
        ahead = (features.following(rows) @ flow.values_ahead) * ~log.dataset.terminated[rows, None]
        backups = log.dataset.rewards[rows, None] / log.unit + target.problem.gamma * ahead
        weights[rows], visited[rows] = w.sum(1), counts[rows] * (now @ spread)
        moved = (w * (backups - now @ flow.values)).sum(1)
        influence.add(rows, weights[rows], moved / np.where(weights[rows], weights[rows], 1))

    starts = [_start_values(log, *own) for own in zip(sets, (flow, *coarser), strict=True)]
    value, *others = (float(own.mean()) for own in starts)
    unseen = _unseen_visits(target, flow)
    variance = sum((other - value) ** 2 for other in others)
    variance += (min(unseen, 1) * usual_range(log, value) / 4) ** 2
    # Over the states that the policy visits, the ratios of the logged actions should average 1.
    visited /= visited.sum() or 1.0
    mean = float(visited @ ratios)
    health = Health(0, mean, float(np.linalg.norm(visited * (ratios - mean))))
    return Weighed(
        value=value,
        uncertainty=influence.uncertainty(starts[0]).plus(variance),
        health=replace(health, effective=Health.of(weights).effective),
        out_of=len(log),
        counted="steps",
        row_weights=weights,
        doubts=(_UNSEEN.format(unseen),) if unseen > tuning.UNSEEN_VISITS else (),
    )


_UNSEEN = (
    "The policy reaches states in which the log lacks its action, about {:.2g} times an episode, "
    "and no weight can stand for those steps. Log more of those states, or use the default method."
)


def _solve(log: CodedLog, problem: Problem, features: StateFeatures, weights: Array) -> _Flow:
    moves, paid = 0, np.zeros(features.size)
    for rows in _batches(len(log)):
        weighted = (features.current(rows) * weights[rows, None]).T
        moves += weighted @ (features.following(rows) * ~log.dataset.terminated[rows, None])
        paid += weighted @ (log.dataset.rewards[rows] / log.unit)
    n_starts = len(log.start_cluster)
    start = sum(np.ravel(features.initial(rows).sum(0)) for rows in _batches(n_starts)) / n_starts
    inverse = _inverse(log, _gram(log, features, weights))
    step, reward = problem.gamma * inverse(moves), inverse(paid)
    if problem.horizon is None:
        from scipy import sparse

        # Just short of 1, so that a policy that never ends leaves the system regular.
        solve = _solver(sparse.identity(features.size) - (1 - 1e-10) * step)
        total, forever = solve(start, True), solve(reward, False)[:, None]
        return _Flow(total, inverse(total)[:, None], forever, forever)
    visits, values = [start], [0 * reward, reward]
    for _ in range(problem.horizon - 1):
        visits.append((step.T @ visits[-1]).clip(-1e50, 1e50))
        values.append((reward + step @ values[-1]).clip(-1e50, 1e50))
    by_step, left = np.column_stack(visits), np.column_stack(values[::-1])
    return _Flow(by_step.sum(1), inverse(by_step), left[:, :-1], left[:, 1:])


def _gram(log: CodedLog, features: StateFeatures, weights: Array) -> Any:
    batches = ((features.current(rows), weights[rows, None]) for rows in _batches(len(log)))
    return sum((now * own).T @ now for now, own in batches)


def _inverse(log: CodedLog, gram: Any) -> Any:
    """Multiplies by the inverse of `gram`. A state with no weight gets 0, and loses its visits."""
    from scipy import sparse

    if log.states is None:
        inverse = np.linalg.pinv(gram, tuning.RANK_TOLERANCE, hermitian=True)
    else:
        totals = gram.diagonal()
        inverse = sparse.csr_array(sparse.diags((totals > 0) / np.where(totals > 0, totals, 1)))
    return lambda right: inverse @ right


def _start_values(log: CodedLog, features: StateFeatures, flow: _Flow) -> Array:
    batches = _batches(len(log.start_cluster))
    return np.concatenate([features.initial(rows) @ flow.values[:, 0] for rows in batches])


def _unseen_visits(target: TargetPolicy, flow: _Flow) -> float:
    """The discounted visits to pairs of a numbered state and an action that the log lacks."""
    log = target.log
    if log.states is None or target.table is None:
        return 0.0
    lacking = np.ones(target.table.shape, bool)
    lacking[log.states.current, log.action_coder.positions(log.dataset.actions)] = False
    return float(flow.visits @ (target.table * lacking).sum(1))


def _batches(n: int, flow: _Flow | None = None) -> Iterator[Array]:
    size = 8192 if flow is None else min(max(2_000_000 // flow.ratios.shape[1], 16), 8192)
    return (np.arange(*part.indices(n)) for part in slices(n, size))
