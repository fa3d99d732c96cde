"""Learns a log's simulator once, and sends each policy through it."""

from dataclasses import replace

import numpy as np
import torch

from specope.ope.inputs import Batch, CodedLog, TargetPolicy
from specope.ope.simulator import tuning
from specope.ope.simulator.coverage import Cells, Coverage
from specope.ope.simulator.early_stopped import EarlyStoppedEnsemble
from specope.ope.simulator.labels import LabelledModel, LabelModel
from specope.ope.simulator.mixture import MixtureModel
from specope.ope.simulator.model import TransitionModel
from specope.ope.simulator.residual import ResidualModel
from specope.ope.simulator.rollouts import roll_out
from specope.ope.simulator.weights import Weights


class Simulator:
    """The models and the cells of a log. No policy has a part in what they learn."""

    def __init__(
        self,
        log: CodedLog,
        seed: int,
        budget: tuning.Budget,
        threads: int = 1,
        weights: Weights | None = None,
    ) -> None:
        self.weights = weights or Weights()
        self._seed, (rng, generator) = seed, _streams(seed, 3)
        count = min(len(log), log.affordable(tuning.TRAINING_ROWS))
        self._index = index = np.sort(rng.choice(len(log), count, replace=False))
        rows, early = log.rows(index), log.early_weights(index)
        counts = np.ones((budget.members, count))
        if budget.bootstrap:
            counts = rng.exponential(size=(budget.members, log.n_clusters))[:, log.cluster[index]]
        self._counts = counts = counts * log.censoring_weights(index)
        labelled = log.state_coder.labelled.any()
        self._labels = LabelModel(log, rows, counts, rng, self.weights) if labelled else None
        rows = self._hinted(rows)
        chosen = rng.choice(count, tuning.PROBES, p=early / early.sum())
        probes = rows[log.tensor(chosen, torch.int64)]
        steps = int(budget.steps * np.clip(len(log) / tuning.AMPLE_ROWS, 0.5, 1))
        self._model: TransitionModel = MixtureModel(log, rows, budget.members, generator, steps)
        self.weights.track("small", self._model)
        self._model.fit(rows, counts, early, rng)
        # Members differ by what they have yet to learn, and not by the task's own noise. So the
        # small model tells whether a deep one would pay.
        if count >= tuning.ROWS_FOR_DEEP and self._model.is_unsure(probes):
            self._model = ResidualModel(log, rows, budget.members, generator, threads)
            self.weights.track("deep", self._model)
            self._model.fit(rows, counts, early, rng)
        self._usual = float(self._model.disagreement(probes).mean())
        self._ensemble: EarlyStoppedEnsemble | None = None
        self._cells = Cells(log, rng)
        # More visits than this would map a small log no better.
        self._visits = log.affordable(min(budget.visits, budget.visits // 4 + len(log)))

    @property
    def deep(self) -> bool:
        """Whether the dynamics needed the deep model."""
        return isinstance(self._model, ResidualModel)

    def run(self, target: TargetPolicy, effort: float = 1.0, threads: int = 1) -> Coverage:
        """`effort` is the share of the usual visits."""
        log, model = target.log, self._model
        visits = int(effort * self._visits)
        rollouts = roll_out(self._stepper(log, model), target, visits)
        if isinstance(model, ResidualModel) and rollouts.disagreement > tuning.MOST_DISAGREEMENT:
            ensemble = self._stepper(log, self._trained_ensemble(log, model, threads))
            # The ensemble knows no more of those states, so the doubt stays as large.
            rollouts = replace(
                roll_out(ensemble, target, visits), disagreement=rollouts.disagreement
            )
        return Coverage.measure(target, self._cells, rollouts, self._usual, self.deep)

    def _trained_ensemble(
        self, log: CodedLog, deep: ResidualModel, threads: int
    ) -> EarlyStoppedEnsemble:
        """Most logs never need it. It comes out the same whichever policy is the first to."""
        if self._ensemble is None:
            rows, (rng, generator) = self._hinted(log.rows(self._index)), _streams(self._seed, 5)
            ensemble = EarlyStoppedEnsemble(log, rows, deep, generator, threads)
            ensemble.fit(rows, self._counts, log.early_weights(self._index), rng)
            self._ensemble = ensemble
        return self._ensemble

    def _hinted(self, rows: Batch) -> Batch:
        return rows if self._labels is None else self._labels.hinted(rows)

    def _stepper(self, log: CodedLog, model: TransitionModel) -> TransitionModel | LabelledModel:
        return model if self._labels is None else LabelledModel(log, model, self._labels)


def _streams(seed: int, key: int) -> tuple[np.random.Generator, torch.Generator]:
    rng = np.random.default_rng([seed, key])
    return rng, torch.Generator().manual_seed(int(rng.integers(2**62)))
