"""The doubly robust estimator: Q's value, corrected by its weighted TD errors."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import n_rows, to_array
from specope.data.tree import Tree, take
from specope.ope.estimator import Estimate
from specope.ope.estimators.importance.base import Weigher
from specope.ope.estimators.importance.episodic import Payoffs
from specope.ope.estimators.importance.per_decision import PerDecision
from specope.ope.estimators.importance.steps import Steps
from specope.ope.estimators.importance.trajectories import Trajectories
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.settings import Settings

Q = Callable[[Any, Any], Any]


class DoublyRobust(PerDecision):
    """V(s_0), plus each TD error times the product of the ratios up to its step.

    Args:
        q: A function of a batch of observations and actions, in place of the loop's Q.
        bandwidth: As for every `ImportanceEstimator`.
        **settings: Those of the loop that fits Q: the fields of `specope.ope.Settings`.
    """

    name = "dr"

    def __init__(
        self, *, q: Q | None = None, bandwidth: float | None = None, **settings: Any
    ) -> None:
        super().__init__(bandwidth=bandwidth)
        if q is not None and not callable(q):
            raise ValueError(
                f"`q` is {q!r:.60}, but must be a function of (observations, actions)."
            )
        if q is not None and settings:
            raise ValueError(f"`q` takes the place of the loop. Leave out {', '.join(settings)}.")
        self.q, self.settings = q, Settings.from_keywords(settings)
        self.learns_q = q is None
        if self.settings.update == "explicit":
            raise ValueError(
                f"`update` belongs to the spectral loop. Leave it out for {self.name!r}."
            )

    def loop(self, log: CodedLog) -> IterativeNPIVEvaluator | None:
        return IterativeNPIVEvaluator(**vars(self.settings)) if self.q is None else None

    def learn(self, steps: Steps, rng: np.random.Generator) -> tuple[Trajectories, Array]:
        paths = Trajectories(steps, rng)
        return paths, paths.with_successor(steps, rng)

    def weigher(
        self, target: TargetPolicy, steps: Steps, learned: Any, fit: Estimate | None
    ) -> Weigher:
        paths, with_successor = learned
        payoffs = _td_errors(target, steps, paths, with_successor, self.q if fit is None else fit.q)
        if fit is not None and fit.uncertainty is not None:
            payoffs = replace(payoffs, error=fit.uncertainty.times(1 / target.log.unit))
        return partial(self._weigh, target.log, paths, payoffs)


def _td_errors(
    target: TargetPolicy, steps: Steps, paths: Trajectories, with_successor: Array, q: Any
) -> Payoffs:
    dataset, needed = target.log.dataset, with_successor > 0
    if dataset.discrete:  # Q does not know an action that only an unfollowed step shows.
        needed &= np.isin(steps.actions[paths.index], target.log.action_coder.labels)
    goes_on = needed & ~steps.ended[paths.index] & (paths.time + 1 != paths.horizon)
    taken, ahead, starts = np.zeros((3, len(steps)))
    for chosen, now, following in _stages(paths, q):
        for part in steps.batches(np.sort(paths.index[chosen[needed[chosen]]])):
            taken[part] = _asked(target, now, steps.observations(part), steps.actions[part])
        for part in steps.batches(np.sort(paths.index[chosen[goes_on[chosen]]])):
            ahead[part] = _state_values(target, following, take(dataset.next_observations, part))
    for part in steps.batches(np.sort(paths.index[paths.first])):
        starts[part] = _state_values(target, q, steps.observations(part))
    errors = steps.rewards + (paths.gamma * steps.continuation * ahead - taken) / target.log.unit
    of_starts = paths.start_weights * starts[paths.index[paths.first]] / target.log.unit
    return Payoffs(with_successor * errors[paths.index], of_starts, q)


def _stages(paths: Trajectories, q: Any) -> Iterator[tuple[Array, Q, Q]]:
    """Steps, with Q at and after them. Under a horizon, the loop's Q depends on the steps left."""
    if paths.horizon is None or not hasattr(q, "with_steps_left"):
        yield np.arange(len(paths.index)), q, q
        return
    for time in range(paths.length):
        left = paths.horizon - time
        chosen = (paths.first + time)[paths.first + time <= paths.last]
        yield chosen, q.with_steps_left(left), q.with_steps_left(max(left - 1, 1))


def _state_values(target: TargetPolicy, q: Q, observations: Tree) -> Array:
    """The mean of Q over the policy's actions."""
    choice, n = target.choose(observations, min(target.draws, 16)), n_rows(observations)
    if not target.log.dataset.discrete:
        return np.mean(
            [_asked(target, q, observations, drawn) for drawn in choice.swapaxes(0, 1)], 0
        )
    values = np.zeros(n)
    for action, probabilities in zip(target.log.action_coder.labels, choice.T, strict=True):
        if len(rows := np.flatnonzero(probabilities)):
            found = _asked(target, q, take(observations, rows), np.full(len(rows), action))
            values[rows] += probabilities[rows] * found
    return values


def _asked(target: TargetPolicy, q: Q, observations: Tree, actions: Array) -> Array:
    given = q(observations, target.log.dataset.in_action_space(actions))
    values = to_array(given).astype(np.float64)
    if values.size != len(actions) or not np.isfinite(values).all():
        raise ValueError(
            f"`q` gave values of shape {values.shape} for {len(actions)} rows, or some that are "
            "not finite. Return one finite number for each row."
        )
    return values.ravel()
