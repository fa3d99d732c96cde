"""What a solve gives: a value, and each episode's influence on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman import tuning
from specope.ope.bellman.learned import LearnedQ
from specope.ope.bellman.linear import Readout
from specope.ope.inputs import CodedLog, WeightedRows
from specope.ope.results import StartValues
from specope.ope.uncertainty import Uncertainty, scatter


class Influence:
    """Adds up each cluster's influence on the value: its sum of w times the TD error.

    w is the occupancy ratio, scaled so that the value moves by the sum over all rows.
    `ratios` keeps it for the rows `sampled`.
    """

    def __init__(self, log: CodedLog) -> None:
        self._log = log
        self._sums = np.zeros(log.n_clusters)
        self._squares = np.zeros(log.n_clusters)
        self._total = 0.0
        self._reward_powers = np.zeros(3)
        self.sampled, self.ratios = log.sampled_rows, np.zeros(len(log.sampled_rows))

    def add(self, index: Array, w: Array, td_errors: Array) -> None:
        cluster, clusters = self._log.cluster[index], len(self._sums)
        self._sums += np.bincount(cluster, w * td_errors, clusters)
        self._squares += np.bincount(cluster, w * w, clusters)
        self._total += float(w.sum())
        rewards, size = self._log.rewards(index), np.abs(w)
        self._reward_powers += size.sum(), size @ rewards, size @ rewards**2
        places = np.searchsorted(self.sampled, index).clip(max=len(self.sampled) - 1)
        kept = self.sampled[places] == index
        self.ratios[places[kept]] = w[kept]

    @property
    def effective_share(self) -> float:
        """(E w)^2 / E w^2: the share of the log that counts."""
        squares = self._squares.sum()
        return float(self._total**2 / squares / len(self._log)) if squares > 0 else 0.0

    @property
    def effective_clusters(self) -> float:
        """How many equally heavy clusters would give as steady a standard error."""
        shares = self._squares / (self._squares.sum() or 1.0)
        return float(1 / (shares @ shares)) if shares.any() else 0.0

    def by_start(self) -> Array:
        """The influence of each start's episode, as a term of a mean over the starts."""
        return self._sums[self._log.start_cluster] * len(self._log.start_cluster)

    def concentration(self) -> Array:
        """The share of |w| that the heaviest 0%, 1% ... 100% of the rows carry."""
        carried = np.r_[0.0, np.sort(np.abs(self.ratios))[::-1].cumsum()]
        rows = np.linspace(0, 1, 101) * len(self.ratios)
        return np.interp(rows, np.arange(len(carried)), carried) / (carried[-1] or 1.0)

    def uncertainty(self, start_values: Array, inflation: float = 1.0) -> Uncertainty:
        """Add each start state's own deviation. `inflation` makes up for fitted residuals."""
        # The sums are centred in proportion to each cluster's weight in the variance.
        sums = self._sums - self._sums.sum() * self._squares / (self._squares.sum() or 1.0)
        n = len(start_values)
        starts = (start_values - start_values.mean()) / np.sqrt(n * max(n - 1, 1))
        clusters = max(self.effective_clusters, 2.0)
        sums = sums * inflation * np.sqrt(clusters / (clusters - 1))
        freedom = clusters - 1
        from_starts, from_rows = float(starts @ starts), float(sums @ sums)
        if from_starts > 0:  # Welch and Satterthwaite.
            share = from_starts / (from_starts + from_rows)
            freedom = 1 / (share**2 / max(n - 1, 1) + (1 - share) ** 2 / freedom)
        sums = sums + np.bincount(self._log.start_cluster, starts, len(sums))
        # Where a few episodes weigh much, a log that lacks them also shows too little variance.
        skew, (above, below) = float((sums**3).sum() / (sums @ sums or 1.0)), self.rare_rewards()
        return Uncertainty({"sampling": sums}, 0.0, freedom, max(above, skew), max(below, -skew))

    def rare_rewards(self) -> tuple[float, float]:
        """The interval's skew, above and below, where the rows show a reward too seldom to tell
        how often it comes. It is what one more of the log's most extreme rewards would add to the
        value, as in Wilson's interval, and it fades as the rows show more of them."""
        (total, first, second), squares = self._reward_powers, self._squares.sum()
        if not squares > 0:
            return 0.0, 0.0
        mean, (low, high) = first / total, self._log.reward_range
        # A log in which nothing ever paid may be one of rare clicks, which pay 1.
        jumps = np.array([high - mean, mean - low] if low or high else [1.0, 0.0]).clip(min=1e-12)
        events = max(second / total - mean**2, 0.0) * total**2 / squares / jumps**2
        above, below = jumps * squares / total / (1 + (events / tuning.AMPLE_REWARDS) ** 4)
        return float(above), float(below)


@dataclass(frozen=True, eq=False)
class Solution:
    """A value, unclipped and in units of the largest reward, with what stands behind it.

    Attributes:
        readout: The mean of its fits is Q.
        fit_values: What each fit says alone.
        horizon: The discounted number of steps that the policy takes.
        unsupported: The discounted number of those at which it wants an action never logged.
        unseen: The discounted number of visits to each pair that a table has no row for.
        table: Q for each numbered state and logged action, if there is one.
        table_ratio: The occupancy ratio of the same, whose mean over the log is 1.
        starts: Works out each start state's value, with its error.
        at_knots: Under a horizon, the `readout` and the `table` with each of `knots` steps left.
        apart: In learned features, each fit's own Q: one for each knot, or else just one.
    """

    value: float
    learned: LearnedQ
    readout: Readout
    fit_values: Array
    uncertainty: Uncertainty
    influence: Influence
    horizon: float
    unsupported: float = 0.0
    unseen: Array = field(default_factory=lambda: np.zeros(0))
    table: Array = field(default_factory=lambda: np.zeros((0, 0)))
    table_ratio: Array = field(default_factory=lambda: np.zeros((0, 0)))
    starts: Callable[[], StartValues] | None = None
    knots: Array = field(default_factory=lambda: np.zeros(0, int))
    at_knots: Sequence[tuple[Readout, Array]] = ()
    apart: Sequence[Readout] = ()


class RowSums:
    """What a solve in learned features adds up over every row, and the solution that follows."""

    def __init__(self, weighted: WeightedRows) -> None:
        self._weighted, self._target, self._log = weighted, weighted.target, weighted.target.log
        self._influence = Influence(self._log)
        self._horizon = self._unsupported = 0.0

    def add(self, index: Array, weights: Array, ratios: Array, errors: Array) -> None:
        """Take rows with their occupancy ratios, before weighting, and their TD errors."""
        w = ratios * weights / self._weighted.total_weight
        self._influence.add(index, w, errors)
        self._horizon += float(w.sum())
        self._unsupported += float(np.abs(w) @ self._target.unsupported[index])

    @property
    def noise(self) -> float:
        """The standard error that the rows alone give."""
        return self._influence.uncertainty(np.zeros(len(self._log.start_cluster))).stderr

    def solution(
        self,
        learned: LearnedQ,
        readout: Readout,
        starts: Array,
        each: Array,
        coefficients: int,
        exact: float | None = None,
    ) -> Solution:
        """`starts` holds the value of each of the target's starts, and `each` that of each fit.
        `exact` is the value of an exact solve, if `readout` is not one."""
        log, target = self._log, self._target
        value, fit_values = float(starts.mean()), each.mean(1)
        clipped, solved = np.clip([value, value if exact is None else exact], *log.bounds)
        inflation = 1 / math.sqrt(1 - min(coefficients / len(self._weighted), 0.5))
        by_start = starts.reshape(-1, target.start_repeats)
        # With one start state, the spread between starts cannot show the policy's own draws.
        draws = float(starts.var() / len(starts)) if len(by_start) == 1 else 0.0
        uncertainty = self._influence.uncertainty(by_start.mean(1), inflation).plus(
            draws,
            fits=scatter(fit_values.clip(*log.bounds), clipped),
            solve=np.array([clipped - solved]),
        )
        return Solution(
            value,
            learned,
            readout,
            fit_values,
            uncertainty,
            self._influence,
            horizon=self._horizon,
            unsupported=log.gamma * self._unsupported + target.unsupported_at_start,
        )


def steadied(joined: Readout, single: Readout, values: Array, noise: float) -> Readout:
    """Far from the log, many features can bring the joined system near to singular. Its `noise`
    shows that, as a share of Q's range. Q then moves to that of the fit with the middle value."""
    share = noise**4 / (noise**4 + tuning.UNSTEADY**4) if noise < 1e9 else 1.0
    order, middle = np.argsort(values), joined.bias.new_zeros(len(values), 1, 1)
    for place in ((len(values) - 1) // 2, len(values) // 2):
        middle[order[place]] += share * len(values) / 2
    return Readout(
        (1 - share) * joined.weight + middle * single.weight.nan_to_num(),
        (1 - share) * joined.bias + middle * single.bias.nan_to_num(),
    )
