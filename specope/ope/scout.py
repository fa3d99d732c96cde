"""Learns a log's simulator once, and sends each policy through it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from specope.ope.coding import to_array
from specope.ope.coverage import Cells, Coverage
from specope.ope.rollouts import Rollouts, roll_out
from specope.ope.session import Session
from specope.ope.simulator import Simulator
from specope.ope.target import Target
from specope.policies import PolicyError

_TRAINING_ROWS = 200_000
_AMPLE_ROWS = 20_000


@dataclass(frozen=True)
class Effort:
    """How much work goes into the simulator.

    Attributes:
        bootstrap: Whether each member sees its own reweighting of the episodes, so that the
            members' spread carries the sampling noise too.
    """

    members: int
    steps: int
    visits: int
    bootstrap: bool


GUIDE = Effort(members=2, steps=1000, visits=120_000, bootstrap=False)
ESTIMATOR = Effort(members=5, steps=2000, visits=400_000, bootstrap=True)


@dataclass(frozen=True, eq=False)
class Survey:
    """Where a policy went in the simulator, and how much of that the log covers."""

    rollouts: Rollouts
    coverage: Coverage


class Scout:
    """Its random stream is its own, and no policy has a part in what it learns."""

    def __init__(self, session: Session, effort: Effort) -> None:
        session.progress.show("learning a simulator")
        log, rng = session.log, np.random.default_rng([session.seed, 3])
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        size = min(len(log), log.affordable(_TRAINING_ROWS))
        rows = log.rows(np.sort(rng.choice(len(log), size, replace=False)))
        weights = np.ones((effort.members, log.n_clusters))
        if effort.bootstrap:
            weights = rng.exponential(size=weights.shape)
        self._simulator = Simulator(log, rows, effort.members, generator)
        influence = log.tensor(weights[:, log.cluster[to_array(rows.index)]])
        # A small log is learned sooner, and more steps would only fit its noise.
        steps = int(effort.steps * np.clip(len(log) / _AMPLE_ROWS, 0.5, 1))
        self._simulator.fit(rows, influence, steps, rng)
        self._cells = Cells(log, rng)
        # More visits than this would map a small log no better.
        self._visits = log.affordable(min(effort.visits, effort.visits // 4 + len(log)))

    def survey(
        self, session: Session, targets: Sequence[Target]
    ) -> dict[Target, Survey | PolicyError]:
        """Each of a group's policies gets fewer visits than it would alone."""
        session.progress.show("running the policy in the simulator")
        visits = session.log.affordable(int(self._visits * len(targets) ** 0.75)) // len(targets)
        rngs = {target: session.of(target).rng for target in targets}
        return {
            target: Survey(own, Coverage.measure(target, self._cells, own))
            if isinstance(own, Rollouts)
            else own
            for target, own in roll_out(self._simulator, rngs, visits).items()
        }
