"""The fitted-Q loop around AugSpecIV."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from specope.data import Dataset, as_dataset
from specope.ope.bellman import WINDOW, LearnedQ, Solution
from specope.ope.context import Context
from specope.ope.estimator import Estimate
from specope.ope.estimators import reasons
from specope.ope.estimators.base import BellmanEstimator, Pretrained
from specope.ope.estimators.iterative_npiv import inner, outcomes
from specope.ope.estimators.iterative_npiv.conditions import condition_of
from specope.ope.estimators.iterative_npiv.confounded import stages as confounded
from specope.ope.estimators.iterative_npiv.delta import choose_delta
from specope.ope.estimators.iterative_npiv.iterates import (
    initial_iterate,
    rebuild_outcomes,
)
from specope.ope.estimators.iterative_npiv.solvers import LinearSolver, Solver, TableSolver
from specope.ope.estimators.iterative_npiv.stopping import has_blown_up, has_settled
from specope.ope.horizon import asked_of, check_average, check_horizon, check_per
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows
from specope.ope.inputs.confounding import ConfoundedLog, confounding_options
from specope.ope.results import PolicyValue
from specope.ope.running import PreparedLog, Question
from specope.ope.running.keys import answers_between_rows, answers_on_rows
from specope.ope.settings import InnerEstimator, check_gamma, check_seed
from specope.ope.simulator import Coverage
from specope.ope.uncertainty import LEVEL, check_level
from specope.parallel import Workers
from specope.support.progress import Progress


class IterativeNPIVEvaluator(BellmanEstimator):
    """Estimates a policy's value with a fitted-Q loop around AugSpecIV: see `iterate`.

    Args:
        gamma: The discount, from 0 to 1. 1 needs a `horizon`, or episodes that terminate.
        horizon: How many steps count. None counts them all.
        per, average: As for `evaluate_policy`.
        level: That of the result's intervals.
        seed: The same seed gives the same result.
        progress: Whether to draw a bar. None draws on a terminal or in a notebook only.
        **settings: The fields of `specope.ope.Settings`, among them `npiv`, `callback`,
            `initial_q`, `encoder` and `device`.

    All but the settings are for `fit`. As a `method`, the evaluator takes those of the call.
    """

    name = "augspeciv"
    features = inner.InstrumentFeatures
    takes_confounding = True

    def __init__(
        self,
        gamma: float | None = None,
        *,
        horizon: int | None = None,
        per: Any = None,
        average: bool = False,
        level: float = LEVEL,
        seed: int = 0,
        progress: bool | None = None,
        **settings: Any,
    ) -> None:
        self.gamma = None if gamma is None else check_gamma(gamma)
        self.seed, self.progress = check_seed(seed), progress
        self.horizon, self.level = check_horizon(horizon), check_level(level)
        self.per, self.average = check_per(per), check_average(average)
        super().__init__(**settings)

    def fit(self, dataset: Any, pi: Any) -> PolicyValue:
        """Evaluate the policy `pi` on a `Dataset`, or on whatever `load_dataset` takes."""
        asked = check_gamma(self.gamma), self.horizon, self.level
        question = Question(
            as_dataset(dataset), *asked, source=dataset, per=self.per, average=self.average
        )
        return PreparedLog(question, self, self.seed, 1, progress=self.progress).evaluate(pi)

    def iterate(self, context: Context, group: WeightedRows, solve: Solver) -> LearnedQ:
        """The loop, on a policy's `group` of weighted rows."""
        settings, condition = context.settings, condition_of(group)
        iterate, first = initial_iterate(context, group), 0
        if context.shared_features is not None:
            # The shared features stand in for all but the last few of `min_iterations`.
            first = max(settings.min_iterations - WINDOW + 1, 0)
            solve(context, inner.trunk_of(context.shared_features), iterate)
            context.report(iterate.history, math.nan)
        rows, steps = iterate.rows, math.ceil(context.effort * settings.steps)
        x, z = condition.regressors(rows), condition.instruments(rows)
        npiv = self.inner_estimator(context)

        for k in range(first, first + settings.max_iterations):
            # Rebuild Y_k from Q_k.
            y = rebuild_outcomes(iterate, condition)
            # Refit AugSpecIV. Unless the log is confounded, Z is (s, a) and X is s'.
            rates = inner.learning_rates(settings, k, 1, steps)
            more = {"sample_weight": rows.weights, "steps": steps, "learning_rate": rates}
            npiv.partial_fit(x, y, z, **more, solve=False, by_fit=len(iterate.q) > 1)
            # Solve the Bellman moment condition in its features, for Q_{k+1}.
            solve(context, features := self.features.of(npiv, z), iterate)
            context.report(iterate.history, loss := getattr(npiv, "training_loss_", 0.0))
            # Stop once the estimate has settled.
            blew_up = has_blown_up(iterate, loss)
            settled = not blew_up and has_settled(context, iterate, k + 1, not self.is_baseline)
            if blew_up or settled:
                break

        history = np.array(iterate.history)
        state = iterate.readout, history, settled, iterate.q_range
        deltas = tuple(settings.deltas()) if settings.npiv is None and not self.is_baseline else ()
        return LearnedQ(features, *state, npiv, deltas, iterate.width)

    def inner_estimator(self, context: Context) -> InnerEstimator:
        """The inner estimator, before it has seen this policy."""
        log, settings = context.log, context.settings
        if settings.npiv is not None:
            return copy.deepcopy(settings.npiv)
        networks = context.shared_features or inner.new_networks(log, settings, context.generator)
        return inner.augspeciv(log, settings, networks, context.target.problem.seed)

    def evaluate(self, context: Context, coverage: Coverage | None) -> Solution:
        """Run the loop on a sample of the rows, and then take its last solve on them all."""
        rows = self.rows(context.target, coverage)
        if isinstance(self.settings.delta, str):
            delta = 0.0 if self.is_baseline else choose_delta(context, rows, self.iterate)
            context = context.with_settings(delta=delta)
        solver = LinearSolver(rows) if context.log.states is None else TableSolver(rows)
        solution = solver.on_all_rows(context, learned := self.iterate(context, rows, solver))
        context.record("fit", reasons.fitted(solution, type(learned.npiv).__name__))
        return solution

    def outcomes(
        self, context: Context, solution: Solution, coverage: Coverage | None, shared: Pretrained
    ) -> dict[str, Estimate]:
        """Each is fitted as a policy is from shared features, and has the reward's rollouts."""
        if not context.log.dataset.outcomes or not self._can_share_features():
            return {}
        return {
            name: self.conclude(own, self.evaluate(own, covered), covered)
            for name, own, covered in outcomes.fits(context, solution, coverage, shared)
        }

    def rows(self, target: TargetPolicy, coverage: Coverage | None) -> WeightedRows:
        """The rows that a policy's fit rests on."""
        return WeightedRows(target) if coverage is None else coverage.reweighted()

    def prepare(self, dataset: Dataset, gamma: float, horizon: int | None) -> CodedLog:
        asked = asked_of(dataset, gamma, horizon)
        for name, given, configured in (
            ("gamma", asked.gamma, self.gamma),
            ("horizon", horizon, self.horizon),
            ("per", asked.per, self.per),
            ("average", asked.average, self.average or None),
        ):
            if configured not in (None, given):
                raise ValueError(
                    f"`{name}` is {given}, but the evaluator's is {configured}. Give one."
                )
        return super().prepare(dataset, gamma, horizon)

    def read(self, dataset: Dataset, gamma: float, horizon: int | None = None) -> CodedLog:
        if confounding_options(dataset, self.settings.proxies):
            return confounded.read(dataset, gamma, self.settings, horizon)
        return super().read(dataset, gamma, horizon)

    def estimate_group(
        self, targets: Sequence[TargetPolicy], shared: Any, progress: Progress, workers: Workers
    ) -> list[Estimate]:
        """A confounded log takes the same loop, and none of the stages that assume it is not."""
        if not isinstance(targets[0].log, ConfoundedLog):
            return super().estimate_group(targets, shared, progress, workers)
        with self._context(targets[0], Pretrained(), progress, workers) as context:
            return [confounded.estimate(context, self.iterate)]

    def unaffected_by(self, dataset: Dataset) -> tuple[str, ...]:
        options = confounding_options(dataset, self.settings.proxies)
        return ("wrong_propensities",) * bool(options) + ("hidden_state",) * ("proxies" in options)

    def further_answers(self, target: TargetPolicy) -> object:
        if isinstance(target.log, ConfoundedLog):
            return answers_between_rows(target), answers_on_rows(target)
        return super().further_answers(target)

    def _shares_features(self) -> bool:
        return bool(self.settings.share_features) and self._can_share_features()

    def _can_share_features(self) -> bool:
        """Only our own networks can be shared, and only once their deltas are known."""
        settings = self.settings
        known = settings.npiv is None and not isinstance(settings.delta, str)
        learns = settings.update == "implicit" and not self.is_baseline
        return known and learns

    def pretrains(self, log: CodedLog) -> bool:
        learns = super().pretrains(log) or self._shares_features()
        return learns and not isinstance(log, ConfoundedLog)

    def pretrain(self, log: CodedLog, seed: int, progress: Progress) -> Pretrained:
        learned = super().pretrain(log, seed, progress)
        if not self._shares_features():
            return learned
        progress.show("learning the first features")
        with self.seeded(log, seed):
            return replace(learned, features=inner.learn_first_features(log, self.settings, seed))
