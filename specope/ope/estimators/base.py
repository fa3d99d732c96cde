"""What the estimators that fit a Q share: settings, the simulator, groups, and the verdict."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from specope.data import Dataset
from specope.data.chunking import slices
from specope.ope.bellman import HorizonQ, LearnedQ, QFunction, solve_on_all_rows, stage2_losses
from specope.ope.bellman.induction import check_length
from specope.ope.context import Context
from specope.ope.estimator import Estimate
from specope.ope.estimators import tuning
from specope.ope.horizon import discounted_steps
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows
from specope.ope.results import Diagnostics
from specope.ope.running import StagedEstimator, describe_settings
from specope.ope.settings import Settings
from specope.ope.simulator import GUIDE, Coverage, Simulator, can_simulate
from specope.ope.trust import Evaluation, doubts_of, note_on_near_episodes, note_on_simulator
from specope.parallel import Workers, one_thread
from specope.policies import PolicyError
from specope.support.digests import digest_of_object
from specope.support.progress import Progress
from specope.support.seeding import isolated

# Each policy of a group, with how the log covers its rollouts if it has any.
Coverages = Mapping[TargetPolicy, Coverage | None]

_NO_ROLLOUTS = (
    "The policy failed on simulated states, so coverage was not measured and there is no second "
    "opinion. Make it accept any state in the logged range, or pass `simulator=False`. ({})"
)


class BellmanEstimator(StagedEstimator):
    """A subclass gives `evaluate`, and says what it needs."""

    budget = GUIDE  # The size of its simulator.
    needs_rollouts = False  # Whether it cannot do without one.
    takes_explicit = True  # Whether it can run the paper's printed update.
    takes_horizon = True

    def __init__(self, **settings: Any) -> None:
        self.settings = Settings.from_keywords(settings)
        if self.settings.update == "explicit" and not self.takes_explicit:
            raise ValueError(
                f"`update` belongs to the spectral loop. Leave it out for {self.name!r}."
            )

    @abstractmethod
    def evaluate(self, context: Context, coverage: Coverages) -> list[Evaluation]:
        """Fit Q for each policy of a group."""

    def read(self, dataset: Dataset, gamma: float) -> CodedLog:
        return CodedLog(dataset, gamma, self.settings, centred=self.settings.update == "implicit")

    def prepare(self, dataset: Dataset, gamma: float, horizon: int | None) -> CodedLog:
        if horizon is not None and self.settings.update == "explicit":
            raise ValueError('`update="explicit"` cannot stop at a `horizon`. Leave one out.')
        log = super().prepare(dataset, gamma, horizon)
        if horizon is not None:
            check_length(log.horizon, horizon)
        return log

    def groups(self, targets: list[TargetPolicy]) -> list[list[TargetPolicy]]:
        """The policies that learn their features together. A later one changes no full group."""
        settings, groups = self.settings, []
        share = settings.share_features if settings.update == "implicit" else False
        # A group would cut down a sample that memory has already made small.
        ample = targets[0].log.affordable(tuning.LOOP_ROWS) == tuning.LOOP_ROWS
        for part in slices(len(targets), tuning.LARGEST_GROUP):
            group = targets[part]
            together = ample and len(group) >= tuning.SMALLEST_GROUP if share is None else share
            groups += [group] if together else [[target] for target in group]
        return groups

    def pretrains(self, log: CodedLog) -> bool:
        wanted = self.settings.simulator and self.settings.update == "implicit"
        return wanted and log.states is None and can_simulate(log)

    def pretrain(self, log: CodedLog, seed: int, progress: Progress) -> Simulator:
        progress.show("learning a simulator")
        with self._alone(log, seed) as threads:
            return Simulator(log, seed, self.budget, threads)

    def estimate_group(
        self, targets: Sequence[TargetPolicy], shared: Any, progress: Progress, workers: Workers
    ) -> list[Estimate]:
        log, seed = targets[0].log, targets[0].problem.seed
        coverage: dict[TargetPolicy, Coverage | None] = dict.fromkeys(targets)
        notes: dict[TargetPolicy, tuple[str, ...]] = dict.fromkeys(targets, ())
        with self._alone(log, seed) as threads:
            for target in targets if shared is not None else ():
                progress.show("running the policy in the simulator")
                try:
                    coverage[target] = shared.run(target, len(targets), threads)
                except PolicyError as error:
                    if self.needs_rollouts:
                        raise
                    notes[target] = (_NO_ROLLOUTS.format(error),)
            rng, generator = np.random.default_rng([seed, 2]), torch.Generator().manual_seed(seed)
            context = Context(log, self.settings, rng, generator, progress, workers, threads)
            found = self.evaluate(context, coverage)
            losses = [None] * len(targets)
            if targets[0].problem.horizon is None:  # Else Q obeys no one Bellman equation.
                losses = stage2_losses(targets, [own.solution for own in found]).tolist()
            return list(map(_estimate, found, notes.values(), losses))

    def fingerprint(self, log: CodedLog, seed: int) -> object:
        settings = describe_settings(self.settings, log, seed)
        # The package's version stands for its own code, but not for that of a user's subclass.
        is_ours = type(self).__module__.startswith("specope.")
        return settings if is_ours else (settings, digest_of_object(self.calling(None)))

    @contextmanager
    def _alone(self, log: CodedLog, seed: int) -> Iterator[int]:
        """Seeded, and on one thread if more would not help. Gives the threads that were spared."""
        sizes = (log.state_coder.width + log.action_coder.width, *self.settings.hidden)
        few = sum(p * q for p, q in itertools.pairwise(sizes)) <= tuning.FEW_WEIGHTS
        small = few and log.device.type == "cpu" and not log.state_coder.raw.any()
        with isolated(seed, log.device), one_thread() if small else nullcontext(1) as threads:
            yield threads


class GradientBaseline(BellmanEstimator):
    """Trains Q by gradient steps: one policy at a time, on unweighted rows, with no table."""

    takes_explicit = False

    @abstractmethod
    def train(self, context: Context, target: TargetPolicy) -> LearnedQ: ...

    def read(self, dataset: Dataset, gamma: float) -> CodedLog:
        return CodedLog(dataset, gamma, replace(self.settings, table=False), centred=True)

    def groups(self, targets: list[TargetPolicy]) -> list[list[TargetPolicy]]:
        return [[target] for target in targets]

    def evaluate(self, context: Context, coverage: Coverages) -> list[Evaluation]:
        ((target, own),) = coverage.items()
        fits = {WeightedRows(target): self.train(context, target)}
        (solution,) = solve_on_all_rows(context, fits, solve=False)
        return [Evaluation(self.settings, target, solution, own).with_correction(corrects=False)]


def _base(offset: float, gamma: float, steps: int) -> float:
    return offset * discounted_steps(gamma, steps)


def _estimate(
    evaluation: Evaluation, notes: tuple[str, ...], stage2_loss: float | None
) -> Estimate:
    """In the units of the rewards."""
    log, solution, coverage = evaluation.log, evaluation.solution, evaluation.coverage
    unit, learned, second = log.unit, solution.learned, evaluation.second_opinion
    uncertainty = evaluation.uncertainty.times(unit)
    uncovered = None if coverage is None else coverage.uncovered
    if solution.table.size:
        uncovered = float(solution.unseen.sum()) / solution.horizon
    keys = np.zeros(0, np.uint64) if log.states is None else log.states.keys
    # Q moves with the value, so that its mean over the start states is still the value.
    readout = replace(solution.readout, bias=solution.readout.bias + evaluation.shift)
    network = log.state_coder, log.action_coder, learned.trunk, readout
    q = (*network, unit, log.bounds, keys, solution.table, log.base)
    later = (
        solution.knots,
        solution.at_knots,
        partial(_base, log.offset, evaluation.target.problem.gamma),
    )
    fit_values, starts = solution.fit_values, evaluation.starts()
    if starts is not None:
        starts = replace(starts.times(unit), values=log.in_logged_units(starts.values))
    if evaluation.model_based and coverage is not None:
        fit_values = coverage.rollouts.returns.mean(1)
    return Estimate(
        value=log.in_logged_units(evaluation.value),
        stderr=uncertainty.stderr,
        uncertainty=uncertainty,
        q=HorizonQ(*q, *later) if solution.at_knots else QFunction(*q),
        starts=starts,
        history=tuple(log.in_logged_units(learned.history.mean(1)).tolist()),
        doubts=doubts_of(evaluation),
        notes=tuple(
            filter(None, (*notes, note_on_simulator(evaluation), note_on_near_episodes(evaluation)))
        ),
        diagnostics=Diagnostics(
            converged=learned.converged,
            effective_share=evaluation.influence.effective_share,
            concentration=tuple(evaluation.influence.concentration().tolist()),
            uncovered=uncovered,
            lacking_actions=evaluation.lacking_actions,
            simulated_share=solution.simulated_share,
            simulator_share=evaluation.simulator_share,
            corrected_share=evaluation.corrected_share,
            novelty=None if coverage is None else coverage.novelty,
            second_opinion=None if second is None else log.in_logged_units(second),
            sampling_stderr=uncertainty.size("sampling"),
            fit_values=tuple(log.in_logged_units(fit_values).tolist()),
            fit_history=tuple(map(tuple, log.in_logged_units(learned.history.T).tolist())),
            deltas=learned.deltas,
            table=bool(solution.table.size),
            stage2_loss=stage2_loss and stage2_loss * unit * unit,
            **log.summary(),
        ),
    )
