"""The fitted-Q loop around AugSpecIV."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from specope.data import Dataset, as_dataset
from specope.ope.bellman import LearnedQ
from specope.ope.context import Context
from specope.ope.estimators.base import BellmanEstimator, Coverages
from specope.ope.estimators.iterative_npiv.delta import choose_delta
from specope.ope.estimators.iterative_npiv.features import SpectralFeatures
from specope.ope.estimators.iterative_npiv.iterates import (
    QIterate,
    Solver,
    initial_iterates,
    rebuild_outcomes,
)
from specope.ope.estimators.iterative_npiv.long_run import evaluate_at_length, needs_long_run
from specope.ope.estimators.iterative_npiv.solvers import TableSolver, solve_in_features
from specope.ope.estimators.iterative_npiv.stopping import Stopping
from specope.ope.estimators.iterative_npiv.weighting import evaluate_with_filling
from specope.ope.horizon import check_horizon
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows
from specope.ope.results import PolicyValue
from specope.ope.running import evaluate_all
from specope.ope.settings import check_gamma, check_seed
from specope.ope.simulator import Coverage
from specope.ope.trust import Evaluation
from specope.ope.uncertainty import LEVEL, check_level
from specope.parallel import Workers


class IterativeNPIVEvaluator(BellmanEstimator):
    """Estimates a policy's value with a fitted-Q loop around AugSpecIV: see `iterate`.

    Args:
        gamma: The discount, from 0 to 1. 1 needs a `horizon`, or episodes that terminate.
        horizon: How many steps count. None counts them all.
        level: That of the result's intervals.
        seed: The same seed gives the same result.
        progress: Whether to draw a bar. None draws on a terminal or in a notebook only.
        **settings: The fields of `specope.ope.Settings`, among them `callback`, `initial_q`,
            `encoder` and `device`.

    The first five are for `fit`. As a `method`, the evaluator takes those of the call.
    """

    name = "augspeciv"
    features = SpectralFeatures

    def __init__(
        self,
        gamma: float | None = None,
        *,
        horizon: int | None = None,
        level: float = LEVEL,
        seed: int = 0,
        progress: bool | None = None,
        **settings: Any,
    ) -> None:
        self.gamma = None if gamma is None else check_gamma(gamma)
        self.seed, self.progress = check_seed(seed), progress
        self.horizon, self.level = check_horizon(horizon), check_level(level)
        super().__init__(**settings)

    def fit(self, dataset: Any, pi: Any) -> PolicyValue:
        """Evaluate the policy `pi` on a `Dataset`, or on whatever `load_dataset` takes."""
        gamma, log = check_gamma(self.gamma), as_dataset(dataset)
        run = log, {"pi": pi}, gamma, [self], [self.seed], self.progress, Workers()
        return evaluate_all(*run, horizon=self.horizon, level=self.level, source=dataset)[0]["pi"]

    def iterate(
        self, context: Context, group: Sequence[WeightedRows], solve: Solver
    ) -> dict[WeightedRows, LearnedQ]:
        """The loop, for one policy or for a group that shares its features."""
        moving = iterates = initial_iterates(context, group)  # Each policy's Q_0.
        augspeciv = self.features(context, iterates)
        stopping = Stopping(context, len(group), augspeciv.learns)
        for k in range(context.settings.max_iterations):
            # Rebuild Y_k = (Q_k - r) / gamma, and the backup, from Q_k.
            outcomes = (rebuild_outcomes(it.rows, it.q, it.backup) for it in iterates)
            # Refit AugSpecIV, with Z = (s, a) as the instrument for X = (s', a').
            loss = augspeciv.refit_on(outcomes, k)
            if stopping.skips_solve(k):
                continue
            # Solve the Bellman moment condition in the new features, for Q_{k+1}.
            solve(context, augspeciv.trunk, solved := moving)
            _report(context, solved, loss)
            # Stop for each policy whose estimate has settled.
            if not (moving := [it for it in solved if not stopping.stops(it, k, loss)]):
                break
        # The features have moved on since some policies settled, so their Q is solved for anew.
        if augspeciv.learns and (early := [it for it in iterates if it not in solved]):
            solve(context, augspeciv.trunk, early)
            _report(context, early, loss)
        return {it.weighted: augspeciv.learned(it) for it in iterates}

    def evaluate(self, context: Context, coverage: Coverages) -> list[Evaluation]:
        """Choose each policy's rows and the solver, run the loop, and solve on every row."""
        group = [self.rows(target, own) for target, own in coverage.items()]
        if isinstance(self.settings.delta, str):
            delta = choose_delta(context, group[0], self.iterate) if self.features.learns else 0.0
            context = context.with_settings(delta=delta)
        if context.log.states is not None:
            solver = TableSolver(group, context.rng)
            return [
                Evaluation(self.settings, rows.target, solver.tables[rows].solution(q))
                for rows, q in self.iterate(context, group, solver).items()
            ]
        loop = partial(self.iterate, context, solve=solve_in_features)
        found = evaluate_with_filling(context, group, coverage, loop)
        for target, own in found.items():
            found[target] = own = self.conclude(own)
            if self.features.learns and needs_long_run(own):
                found[target] = self.conclude(evaluate_at_length(context, own))
        return [found[target] for target in coverage]

    def conclude(self, solved: Evaluation) -> Evaluation:
        """Blend the last solve with the rollouts, and take the doubly robust step."""
        if self.settings.simulated_rows and self.features.learns:
            solved = solved.blended()
        return solved.with_correction(corrects=self.features.learns)

    def rows(self, target: TargetPolicy, coverage: Coverage | None) -> WeightedRows:
        """The rows that a policy's fit rests on."""
        if coverage is None:
            return WeightedRows(target)
        fill = self.settings.simulated_rows and coverage.has_gaps
        return coverage.filled() if fill else coverage.reweighted()

    def prepare(self, dataset: Dataset, gamma: float, horizon: int | None) -> CodedLog:
        for name, given, own in (("gamma", gamma, self.gamma), ("horizon", horizon, self.horizon)):
            if own not in (None, given):
                raise ValueError(f"`{name}` is {given}, but the evaluator's is {own}. Give one.")
        return super().prepare(dataset, gamma, horizon)


def _report(context: Context, iterates: Sequence[QIterate], loss: float) -> None:
    for iterate in iterates:
        context.report(iterate.weighted.target.name, iterate.history, loss)
