"""Learns a log's simulator once, and sends each policy through it."""

from collections.abc import Sequence

import numpy as np
import torch

from specope.data.chunking import to_array
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.simulator import tuning
from specope.ope.simulator.coverage import Cells, Coverage
from specope.ope.simulator.model import TransitionModel
from specope.ope.simulator.rollouts import Rollouts, roll_out
from specope.policies import PolicyError


class Simulator:
    """The model and the cells of a log. No policy has a part in what it learns."""

    def __init__(self, log: CodedLog, seed: int, budget: tuning.Budget) -> None:
        rng = np.random.default_rng([seed, 3])
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        size = min(len(log), log.affordable(tuning.TRAINING_ROWS))
        rows = log.rows(np.sort(rng.choice(len(log), size, replace=False)))
        weights = np.ones((budget.members, log.n_clusters))
        if budget.bootstrap:
            weights = rng.exponential(size=weights.shape)
        self._model = TransitionModel(log, rows, budget.members, generator)
        influence = log.tensor(weights[:, log.cluster[to_array(rows.index)]])
        steps = int(budget.steps * np.clip(len(log) / tuning.AMPLE_ROWS, 0.5, 1))
        self._model.fit(rows, influence, steps, rng)
        self._cells = Cells(log, rng)
        # More visits than this would map a small log no better.
        self._visits = log.affordable(min(budget.visits, budget.visits // 4 + len(log)))

    def run(self, targets: Sequence[TargetPolicy]) -> dict[TargetPolicy, Coverage | PolicyError]:
        """Each of a group's policies gets fewer visits than it would alone."""
        visits = targets[0].log.affordable(int(self._visits * len(targets) ** 0.75)) // len(targets)
        return {
            target: Coverage.measure(target, self._cells, own) if isinstance(own, Rollouts) else own
            for target, own in roll_out(self._model, targets, visits).items()
        }
