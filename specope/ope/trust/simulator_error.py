"""How far off the mean return in the simulator may be."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.ope.simulator import Coverage
from specope.ope.trust import tuning
from specope.ope.uncertainty import beyond


@dataclass(frozen=True)
class SimulatorError:
    """The rollouts' `value`, and its standard errors.

    Attributes:
        sampling: From the log's own noise.
        scatter: That of the members' mean return, as measured. The blend goes by this alone.
        size: For the interval: the rollouts' chance, one member's scatter, and their disagreement.
        common: What the loop shares with it, so that no weight or gap between them shows it.
    """

    value: float
    sampling: float
    scatter: float
    size: float
    common: float

    @classmethod
    def of(cls, coverage: Coverage, loop_sampling: float) -> Self:
        log, rollouts = coverage.target.log, coverage.rollouts
        value = float(np.clip(rollouts.value, *log.bounds))
        scale = log.usual_range(value)
        # A model is as noisy as the mean of the logged episodes that count for this policy, but
        # it has all the starts. The loop's figure is exact where its features are, and too large
        # where they are poor.
        starts = len(log.start_cluster)
        episodes = min(coverage.effective_rows / log.effective_horizon, starts)
        by_chance = float(rollouts.pairs.var(0, ddof=1).mean())
        by_start = max(float(rollouts.pairs.var()) - by_chance, 0.0)
        sampling = min(loop_sampling, math.sqrt(by_chance / episodes + by_start / starts))
        members = float(rollouts.returns.mean(1).std(ddof=1))
        scatter = max(rollouts.stderr, members / math.sqrt(len(rollouts.returns)))
        # They disagree on the log's own rows too, and the noise that they draw allows for that.
        further = beyond(rollouts.disagreement, coverage.usual_disagreement)
        guess = min(tuning.BY_DISAGREEMENT * further, tuning.LARGEST_MODEL_ERROR) * scale
        common = tuning.SHARED_WITH_CONTACTS * scale * coverage.deep
        return cls(value, sampling, scatter, math.hypot(rollouts.stderr, members, guess), common)
