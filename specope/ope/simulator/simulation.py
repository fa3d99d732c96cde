"""Learns a log's simulator once, and sends each policy through it."""

import numpy as np
import torch

from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.simulator import tuning
from specope.ope.simulator.coverage import Cells, Coverage
from specope.ope.simulator.labels import LabelledModel, LabelModel
from specope.ope.simulator.mixture import MixtureModel
from specope.ope.simulator.model import TransitionModel
from specope.ope.simulator.residual import ResidualModel
from specope.ope.simulator.rollouts import roll_out


class Simulator:
    """The model and the cells of a log. No policy has a part in what it learns."""

    def __init__(self, log: CodedLog, seed: int, budget: tuning.Budget) -> None:
        rng = np.random.default_rng([seed, 3])
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        count = min(len(log), log.affordable(tuning.TRAINING_ROWS))
        index = np.sort(rng.choice(len(log), count, replace=False))
        rows, early = log.rows(index), log.early_weights(index)
        counts = np.ones((budget.members, count))
        if budget.bootstrap:
            counts = rng.exponential(size=(budget.members, log.n_clusters))[:, log.cluster[index]]
        counts = counts * log.censoring_weights(index)
        labels = LabelModel(log, rows, counts, rng) if log.state_coder.labelled.any() else None
        rows = rows if labels is None else labels.hinted(rows)
        probes = rows[
            log.tensor(rng.choice(count, tuning.PROBES, p=early / early.sum()), torch.int64)
        ]
        steps = int(budget.steps * np.clip(len(log) / tuning.AMPLE_ROWS, 0.5, 1))
        self._model: TransitionModel = MixtureModel(log, rows, budget.members, generator, steps)
        self._model.fit(rows, counts, early, rng)
        # Members differ by what they have yet to learn, and not by the task's own noise. So the
        # small model tells whether a deep one would pay.
        if count >= tuning.ROWS_FOR_DEEP and self._model.is_unsure(probes):
            self._model = ResidualModel(log, rows, budget.members, generator)
            self._model.fit(rows, counts, early, rng)
        self._usual = float(self._model.disagreement(probes).mean())
        self._stepper = self._model if labels is None else LabelledModel(log, self._model, labels)
        self._cells = Cells(log, rng)
        # More visits than this would map a small log no better.
        self._visits = log.affordable(min(budget.visits, budget.visits // 4 + len(log)))

    def run(self, target: TargetPolicy, policies: int = 1) -> Coverage:
        """Each of a group of `policies` gets fewer visits than it would alone."""
        visits = target.log.affordable(int(self._visits * policies**0.75)) // policies
        rollouts = roll_out(self._stepper, target, visits)
        deep = isinstance(self._model, ResidualModel)
        return Coverage.measure(target, self._cells, rollouts, self._usual, deep)
