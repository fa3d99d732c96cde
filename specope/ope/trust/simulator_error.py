"""How far off the mean return in the simulator may be."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.ope.simulator import Coverage
from specope.ope.trust import tuning


@dataclass(frozen=True)
class SimulatorError:
    """The rollouts' `value`, and its standard errors.

    Attributes:
        sampling: From the log's own noise.
        size: From the rollouts' chance, the members' scatter and disagreement, and what they share.
        common: What the loop shares with it, so that no weight or gap between them shows it.
    """

    value: float
    sampling: float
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
        guess = (
            min(tuning.BY_DISAGREEMENT * rollouts.disagreement, tuning.LARGEST_MODEL_ERROR) * scale
        )
        common = tuning.SHARED_WITH_CONTACTS * scale * coverage.deep
        size = math.hypot(rollouts.stderr, members, guess, tuning.SHARED_BY_MODELS * scale)
        return cls(value, sampling, size, common)
