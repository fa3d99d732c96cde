"""The loop's solution, the simulator's rollouts and the correction: their value and interval."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from specope.ope.bellman import Influence, Solution
from specope.ope.correction import Correction
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.results import StartValues
from specope.ope.settings import Settings
from specope.ope.simulator import Coverage
from specope.ope.trust import tuning
from specope.ope.trust.simulator_error import SimulatorError
from specope.ope.uncertainty import Uncertainty, beyond


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Values are in the log's `unit`.

    Attributes:
        correction: The doubly robust estimate, if it is of any use.
        blends: Whether the rollouts' return may enter the value, as far as its error allows.
        corrects: Whether the correction does. Otherwise it only tests the value.
        model_based: Whether the rollouts' return is the value, and the loop only a check of it.
    """

    settings: Settings
    target: TargetPolicy
    solution: Solution
    coverage: Coverage | None = None
    correction: Correction | None = None
    blends: bool = False
    corrects: bool = False
    model_based: bool = False

    @property
    def log(self) -> CodedLog:
        return self.target.log

    @property
    def loop_value(self) -> float:
        """Within the range that the rewards allow, unless it is meant to diverge."""
        value = float(np.nan_to_num(self.solution.value))
        if self.settings.update == "explicit":
            return value
        return float(np.clip(value, *self.log.bounds))

    @cached_property
    def simulator(self) -> SimulatorError | None:
        """None if there are no rollouts, or they were cut off and are not the estimate."""
        if self.coverage is None or not (self.coverage.rollouts.finished or self.model_based):
            return None
        return SimulatorError.of(self.coverage, self._loop.size("sampling"))

    @cached_property
    def weight(self) -> float:
        """That of the rollouts' return in the value.

        The two estimates share the log's noise, so the weights go with the inverse variances of
        their other errors, as this log shows them.
        """
        if self.simulator is None or self.model_based or not self.blends:
            return float(self.simulator is not None and self.model_based)
        loop = beyond(self._loop.stderr, self.simulator.sampling)
        return loop**2 / (loop**2 + self.simulator.scatter**2) if loop else 0.0

    @property
    def value(self) -> float:
        return self.loop_value + self.shift

    @property
    def shift(self) -> float:
        """From the loop's value to the result's."""
        return self.weight * self.gap + self.corrected_share * self._correction_gap

    @property
    def _correction_gap(self) -> float:
        if self.correction is None:
            return 0.0
        corrected = float(np.clip(self.correction.estimate.value, *self.log.bounds))
        return corrected - self.loop_value - self.weight * self.gap

    @property
    def corrected_share(self) -> float:
        """The weight of the doubly robust estimate in the value."""
        return self.correction.weight if self.correction and self.corrects else 0.0

    @property
    def is_corrected(self) -> bool:
        """Whether the value is so much that estimate's that the others' faults do not matter."""
        return self.corrected_share > tuning.OUTWEIGHED

    @property
    def is_tested(self) -> bool:
        """Whether anything that does not share Q's features has had a say on it."""
        by_ratio = self.correction is not None and self.correction.weight > 1 - tuning.OUTWEIGHED
        return by_ratio or self.simulator is not None or bool(self.solution.table.size)

    @property
    def influence(self) -> Influence:
        """That of the estimate which the value mostly rests on."""
        if self.correction is not None and self.is_corrected:
            return self.correction.estimate.influence
        return self.solution.influence

    def starts(self) -> StartValues | None:
        if self.solution.starts is None:
            return None
        uncorrected = replace(self.solution.starts(), residuals=self.solution.influence.by_start())
        uncorrected = uncorrected.times(1.0)  # That clears what training left undefined.
        if self.correction is None or not self.corrects:
            return uncorrected
        return uncorrected.towards(
            self.correction.estimate.starts(self.log, uncorrected), self.corrected_share
        )

    @property
    def gap(self) -> float:
        return 0.0 if self.simulator is None else self.simulator.value - self.loop_value

    @property
    def simulator_share(self) -> float:
        """How much of the value is the rollouts' return."""
        return (1 - self.corrected_share) * self.weight

    @property
    def loop_matters(self) -> bool:
        """Whether the value is so much the loop's that doubts about the loop apply to it."""
        return self.simulator_share < tuning.OUTWEIGHED

    @property
    def second_opinion(self) -> float | None:
        """The estimate that counts for less."""
        if self.simulator is None:
            return None
        return self.loop_value if self.rests_on_rollouts else self.simulator.value

    @property
    def rests_on_rollouts(self) -> bool:
        return self.simulator_share > 0.5

    @property
    def scale(self) -> float:
        """The range of returns that is met in practice, which is often far less than the widest."""
        low, high = self.log.bounds
        usual = max(2 * self.solution.learned.q_range, abs(self.loop_value))
        return min(high - low, usual) if high > low else usual

    @property
    def widest(self) -> float:
        return widest_range(self.log, self.scale)

    @property
    def rounding(self) -> float:
        """What float32 rewards and features cannot resolve."""
        return 1e-6 * (1 + abs(self.loop_value))

    @property
    def disagrees(self) -> bool:
        """Whether the two estimates lie further apart than their own errors explain."""
        if self.simulator is None:
            return False
        # A baseline's error is mostly its distance from an exact solve, which excuses nothing.
        sound = self.blends or self.model_based
        loop = self._loop.stderr if sound else self._loop.size("sampling")
        noise = 2 * math.hypot(loop, self.simulator.size)
        return abs(self.gap) > tuning.DISAGREEMENT * self.scale + noise + self.rounding

    @cached_property
    def _loop(self) -> Uncertainty:
        """The solution's, widened by as much as it has left the possible range.

        Fits that all lie beyond one end agree once they are clipped, and must not seem sure.
        """
        value = float(np.nan_to_num(self.solution.value))
        outside = abs(value - float(np.clip(value, *self.log.bounds)))
        if self.settings.update == "implicit":
            outside = min(outside, self.widest)
        uncertainty = self.solution.uncertainty.plus(outside * outside)
        return uncertainty if math.isfinite(uncertainty.stderr) else Uncertainty({}, self.widest**2)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The allowances for the fits and the simulator fade as the correction takes over."""
        if self.correction is None:
            return self._uncorrected
        w, gap = self.correction.weight, self._correction_gap
        corrected = self.correction.estimate.uncertainty
        if not self.corrects:
            noise = (corrected - self._uncorrected).size("sampling")
            return self._uncorrected.plus(w * beyond(gap, noise) ** 2)
        mixed = self._uncorrected.times(1 - w) + corrected.times(w)
        main = corrected if w > 0.5 else self._uncorrected
        mixed = replace(mixed, freedom=main.freedom, above=main.above, below=main.below)
        return mixed.plus(w * (1 - w) * gap**2 + (1 - (1 - w) ** 2) * self._unknowable)

    @property
    def _unknowable(self) -> float:
        """The variance for rounding, and for actions that the log lacks."""
        unsupported = min(float(np.nan_to_num(self.solution.unsupported)), 1)
        return self.rounding**2 + (unsupported * self.widest / 2) ** 2

    @cached_property
    def _uncorrected(self) -> Uncertainty:
        w, variance = self.weight, self._unknowable
        if self.simulator is None:
            return self._loop.plus(variance)
        # Either estimate may be the right one, with the odds of its weight.
        variance += w * (1 - w) * self.gap**2
        variance += self.simulator.common**2
        mixed = self._loop.times(1 - w).plus(variance + (w * self.simulator.size) ** 2)
        if size := self._loop.size("sampling"):
            shared = self._loop.parts["sampling"] * (1 - w + w * self.simulator.sampling / size)
            return mixed.plus(sampling=shared)
        return mixed

    @property
    def lacking_actions(self) -> tuple[int, ...]:
        """The discrete actions that the policy takes, where it goes, and the log never shows."""
        never_there = self.solution.table.size and self.solution.unsupported <= tuning.NEGLIGIBLE
        return () if never_there else self.target.lacking_actions


def widest_range(log: CodedLog, otherwise: float) -> float:
    """The range of returns that the rewards allow, if they bound it."""
    low, high = log.bounds
    return high - low if 0 < high - low < math.inf else otherwise
