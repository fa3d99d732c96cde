"""A solution, with all that bears on trusting it, and the interval that follows."""

import math
from dataclasses import dataclass

import numpy as np

from specope.ope.bellman import Solution
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.settings import Settings
from specope.ope.simulator import Coverage
from specope.ope.trust import tuning
from specope.ope.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Values are in the log's `unit`.

    Attributes:
        model_based: Whether the estimate is a model's, and the loop only a check of it.
        loop_value: What the loop then found on the simulator's rows.
    """

    settings: Settings
    target: TargetPolicy
    solution: Solution
    coverage: Coverage | None = None
    model_based: bool = False
    loop_value: float | None = None

    @property
    def log(self) -> CodedLog:
        return self.target.log

    @property
    def value(self) -> float:
        """The estimate, within the range that the rewards allow unless it is meant to diverge."""
        value = float(np.nan_to_num(self.solution.value))
        if self.settings.update == "explicit":
            return value
        return float(np.clip(value, *self.log.bounds))

    @property
    def scale(self) -> float:
        """The range of returns that is met in practice, which is often far less than the widest."""
        low, high = self.log.bounds
        usual = max(2 * self.solution.learned.spread, abs(self.value))
        return min(high - low, usual) if high > low else usual

    @property
    def widest(self) -> float:
        return widest_range(self.log, self.scale)

    @property
    def rounding(self) -> float:
        """What float32 rewards and features cannot resolve."""
        return 1e-6 * (1 + abs(self.value))

    @property
    def second_opinion(self) -> float | None:
        if self.model_based:
            return self.loop_value
        rollouts = self.coverage.rollouts if self.coverage else None
        return rollouts.value if rollouts and rollouts.finished else None

    @property
    def disagrees(self) -> bool:
        """Whether the second opinion is further off than its own noise explains."""
        if self.second_opinion is None or self.coverage is None:
            return False
        members = self.coverage.rollouts.returns.mean(1)
        noise = max(2 * self.coverage.rollouts.stderr, float(members.std()))
        noise = math.hypot(noise, 2 * self.solution.uncertainty.size("sampling"))
        return (
            abs(self.second_opinion - self.value)
            > tuning.DISAGREEMENT * self.scale + noise + self.rounding
        )

    @property
    def uncertainty(self) -> Uncertainty:
        """The estimate's own, widened by each doubt that has a size."""
        solution, learned = self.solution, self.solution.learned
        variance = self.rounding**2 + (min(solution.unsupported, 1) * self.widest / 2) ** 2
        variance += (self.value - float(np.clip(self.value, *self.log.bounds))) ** 2
        if learned.width is not None and learned.width > learned.trunk.n_linear + 2:
            variance += (tuning.SHARED_BY_FITS * self.scale) ** 2
        variance += (tuning.SHARED_BY_MODELS * solution.simulated_share * self.scale) ** 2
        if not learned.converged:
            variance += min(learned.swing, self.widest) ** 2
        if self.coverage is not None and self.second_opinion is not None:
            if self.disagrees or solution.simulated_share:
                variance += ((self.second_opinion - self.value) / 2) ** 2
            if solution.simulated_share and not self.model_based:
                variance += float(self.coverage.rollouts.returns.mean(1).var(ddof=1))
        uncertainty = solution.uncertainty.plus(variance)
        return uncertainty if math.isfinite(uncertainty.stderr) else Uncertainty({}, self.widest**2)

    @property
    def lacking_actions(self) -> tuple[int, ...]:
        """The discrete actions that the policy takes, where it goes, and the log never shows."""
        never_there = self.solution.table.size and self.solution.unsupported <= tuning.NEGLIGIBLE
        return () if never_there else self.target.lacking_actions


def widest_range(log: CodedLog, otherwise: float) -> float:
    """The range of returns that the rewards allow, if they bound it."""
    low, high = log.bounds
    return high - low if 0 < high - low < math.inf else otherwise
