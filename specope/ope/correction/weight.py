"""How far the doubly robust estimate deserves to replace the one that it corrects."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.ope.bellman import Solution
from specope.ope.correction import tuning
from specope.ope.correction.doubly_robust import DoublyRobust, doubly_robust
from specope.ope.inputs import TargetPolicy
from specope.ope.simulator import Rollouts
from specope.ope.uncertainty import beyond


@dataclass(frozen=True, eq=False)
class Correction:
    """The doubly robust `estimate`, with its `weight` from 0 to 1."""

    estimate: DoublyRobust
    weight: float

    @classmethod
    def of(cls, target: TargetPolicy, solution: Solution, rollouts: Rollouts | None) -> Self | None:
        """None if it would count for next to nothing. A large log is tried on a sample first."""
        vouched = math.inf  # How closely a simulator bears out the solution.
        if rollouts is not None and rollouts.finished:
            vouched = math.hypot(solution.uncertainty.stderr, rollouts.value - solution.value)
        found, trial = None, tuning.TRIAL_ROWS / len(target.log)
        for share in (trial, 1.0) if trial < 0.5 else (1.0,):
            if (estimate := doubly_robust(target, solution, share)) is None:
                return None
            found = cls(estimate, _weight(target, solution, estimate, share, vouched))
            if not found.weight > tuning.LEAST_CORRECTION:
                return None
        return found


def _weight(
    target: TargetPolicy, solution: Solution, estimate: DoublyRobust, share: float, vouched: float
) -> float:
    """Near 1, unless the ratio is too noisy or too wrong. `share` is that of the rows used.

    A ratio that is right makes the choice of Q immaterial: it brings the fits together, and it
    finds the same value with no Q at all.
    """
    loop, corrected = solution.uncertainty, estimate.uncertainty
    rounding, added = 1e-6 * (1 + abs(estimate.value)), (corrected - loop).size("sampling")
    usual = target.log.usual_range(float(np.clip(solution.value, *target.log.bounds)))
    gap = estimate.value - solution.value
    # Noise is worth bearing as far as the solution may be biased. That bias is a mean of its TD
    # errors where the policy goes, so a gap beyond one episode's errors there is the ratio's fault.
    in_one_episode = loop.size("sampling") * math.sqrt(solution.influence.effective_clusters)
    feared = math.hypot(vouched, min(beyond(gap, tuning.CHANCE * added), in_one_episode))
    noise = added * share**0.5 / (min(feared, tuning.NOISY_CORRECTION * usual) + rounding)

    before = math.hypot(loop.size("fits"), loop.size("sampling") / share**0.5, rounding)
    # What is small beside the estimate's noise is no sign of a wrong ratio, however sure the loop.
    scatter = corrected.size("fits") / max(before, corrected.size("sampling"))

    # Rewards are larger than TD errors, so their residual is scaled down as their noise is.
    alone, stderr = estimate.weighted_rewards
    residual = beyond((alone - estimate.value) / (stderr + rounding), tuning.CHANCE)
    bias = residual * corrected.size("sampling") / math.hypot(before, beyond(gap, added))

    faults = [noise, scatter / tuning.MISFIT, bias / tuning.MISFIT]
    return float(1 / (1 + (np.minimum(faults, 1e3) ** 4).sum()))
