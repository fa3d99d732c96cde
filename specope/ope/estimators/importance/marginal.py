"""Importance sampling by the marginal ratio: of the policy's visits to a state over the log's."""

from functools import partial
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman.solution import Influence
from specope.ope.estimator import Estimate
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.base import ImportanceEstimator, Weighed, Weigher
from specope.ope.estimators.importance.flow import Flow, batches, regression, solve_flow
from specope.ope.estimators.importance.follow_up import follow_up_weights
from specope.ope.estimators.importance.state_features import (
    StateFeatures,
    draw_features,
    indicators,
    smooth,
)
from specope.ope.estimators.importance.steps import Steps
from specope.ope.estimators.importance.weights import Health, bounded_exp
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.inputs import CodedLog, TargetPolicy, fingerprints
from specope.ope.results import StartValues
from specope.ope.uncertainty import REPLICATES, signs


class MarginalImportanceSampling(ImportanceEstimator):
    """Each reward, times its own action's ratio and the marginal ratio w of its state.

    w is linear in features f of the state, and makes the weighted rows flow as the policy does:
    the sum of w(s) ratio (f(s) - gamma f(s')) over the rows is the mean of f over the starts. No
    product of ratios arises, and the rows need not form whole episodes.
    """

    name = "mis"
    takes_average = True

    def loop(self, log: CodedLog) -> IterativeNPIVEvaluator | None:
        """Features that miss what matters give a wrong w, and only learned ones can show that."""
        is_exact = log.states is not None or log.gamma == 0 or log.dataset.terminated.all()
        return None if is_exact else IterativeNPIVEvaluator(simulator=False)

    def learn(self, steps: Steps, rng: np.random.Generator) -> Any:
        """Each row's weight for follow-up, and ever coarser sets of features."""
        log, alive, counts = steps.log, np.flatnonzero(~steps.ended), np.ones(len(steps))
        counts[alive] = follow_up_weights(steps, alive, alive < len(log), 0 * alive, rng)
        sizes = (1, 0.5, 0.25) if log.states is None else ()
        return counts[: len(log)], [draw_features(log, size, rng) for size in sizes]

    def weigher(
        self, target: TargetPolicy, steps: Steps, learned: Any, fit: Estimate | None
    ) -> Weigher:
        counts, drawn = learned
        sets = [smooth(target.log, features) for features in drawn] or [indicators(target.log)]
        return partial(_weigh, target, fit, sets, counts)


def _weigh(
    target: TargetPolicy,
    fit: Estimate | None,
    sets: list[StateFeatures],
    counts: Array,
    log_ratios: Array,
) -> Weighed:
    """The first set of features gives the value. The others, and the loop, show its bias."""
    log, ratios = target.log, bounded_exp(log_ratios[: len(target.log)])
    flow, *coarser = (solve_flow(log, features, counts * ratios) for features in sets)
    influence, of_states = Influence(log), regression(log, sets[0], counts)(flow.visits)
    weights, visited, first_errors = np.zeros((3, len(log)))
    for rows in batches(len(log), flow.ratios.shape[1]):
        now = sets[0].current(rows)
        w = (counts * ratios)[rows, None] * (now @ flow.ratios)
        errors = flow.td_errors(log, rows, now)
        weights[rows], visited[rows] = w.sum(1), counts[rows] * (now @ of_states)
        first_errors[rows] = (counts * ratios)[rows] * errors[:, -1]
        influence.add(rows, weights[rows], (w * errors).sum(1) / np.where(w.sum(1), w.sum(1), 1))

    starts, others = flow.start_values(log), [other.start_values(log) for other in coarser]
    if fit is not None:
        values = np.full_like(starts, fit.value) if fit.starts is None else fit.starts.values
        others.append((values + fit.value - values.mean()) / log.unit)
    value, lacking = float(starts.mean()), _lacking(target, sets[0])
    unseen = float(flow.visits @ lacking)
    variance = max(((other.mean() - value) ** 2 for other in others), default=0.0)
    variance += (min(unseen, 1) * log.usual_range(value) / 4) ** 2
    # Over the states that the policy visits, the ratios of the logged actions should average 1.
    visited /= visited.sum() or 1.0
    mean = float(visited @ ratios)
    noise = float(np.linalg.norm(visited * (ratios - mean)))
    return Weighed(
        value=value,
        uncertainty=influence.uncertainty(starts).plus(float(variance)),
        health=Health(Health.of(weights).effective, mean, noise),
        out_of=len(log),
        counted="steps",
        row_weights=weights,
        second_opinion=None if fit is None else fit.value / log.unit,
        starts=partial(_replicated, log, flow, first_errors, lacking, [starts, *others]),
        doubts=(_UNSEEN.format(unseen),) if unseen > tuning.UNSEEN_VISITS else (),
    )


_UNSEEN = (
    "The policy reaches states in which the log lacks its action, about {:.2g} times an episode, "
    "and no weight can stand for those steps. Log more of those states, or use the default method."
)


def _lacking(target: TargetPolicy, features: StateFeatures) -> Array:
    """In each numbered state, the probability of an action that the log lacks there."""
    log = target.log
    if log.states is None or target.table is None:
        return np.zeros(features.size)
    lacking = np.ones(target.table.shape, bool)
    lacking[log.states.current, log.action_coder.positions(log.dataset.actions)] = False
    return (target.table * lacking).sum(1)


def _replicated(
    log: CodedLog, flow: Flow, errors: Array, lacking: Array, values: list[Array]
) -> StartValues:
    """Each start's value, with its change when each cluster's weighted TD `errors` take a sign."""
    moments = np.zeros((flow.features.size, REPLICATES))
    for rows in batches(len(log)):
        moments += flow.features.current(rows).T @ (errors[rows, None] * signs(log.cluster[rows]))
    prints = fingerprints(log.dataset.initial_observations)
    _, kept, place = np.unique(prints, return_index=True, return_inverse=True)
    kept, place = kept[: tuning.KEPT_STARTS], np.where(place < tuning.KEPT_STARTS, place, -1)
    change = flow.recursion.value(np.column_stack([flow.regress(moments), lacking]))
    moved = flow.features.initial(kept) @ change
    others = (np.column_stack(values)[kept, 1:] - values[0][kept, None]) / len(values) ** 0.5
    return StartValues(values[0], place, moved[:, :-1], others, moved[:, -1])
