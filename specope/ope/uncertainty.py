"""Standard errors and intervals, in a form that can be subtracted between policies."""

from dataclasses import dataclass, field

import numpy as np

from specope.ope.coding import Array
from specope.ope.log import Log

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of an estimate, as a sum of independent parts.

    Attributes:
        parts: Vectors whose squares sum to a variance. Entries of the same name and place stem
            from the same chance event in every policy on one log, so differences are paired.
            "sampling" has an entry for each cluster of the log.
        unpaired: Further variance, which is not shared with any other policy.
        freedom: The degrees of freedom of the sampling part.
    """

    parts: dict[str, Array] = field(default_factory=dict)
    unpaired: float = 0.0
    freedom: float = np.inf

    def size(self, name: str) -> float:
        return float(np.linalg.norm(self.parts.get(name, 0.0)))

    @property
    def stderr(self) -> float:
        return float(np.sqrt(sum(self.size(name) ** 2 for name in self.parts) + self.unpaired))

    @property
    def half_width(self) -> float:
        from scipy.special import ndtri, stdtrit

        tail, sampling = (1 + LEVEL) / 2, self.size("sampling")
        others = np.sqrt(max(self.stderr**2 - sampling**2, 0.0))
        student = stdtrit(min(self.freedom, 1e6), tail)
        return float(np.hypot(student * sampling, ndtri(tail) * others))

    def around(self, value: float) -> tuple[float, float]:
        """The interval."""
        return value - self.half_width, value + self.half_width

    def times(self, factor: float) -> "Uncertainty":
        parts = {name: factor * part for name, part in self.parts.items()}
        return Uncertainty(parts, factor * factor * self.unpaired, self.freedom)

    def plus(self, unpaired: float = 0.0, **parts: Array) -> "Uncertainty":
        return Uncertainty(self.parts | parts, self.unpaired + unpaired, self.freedom)

    def __sub__(self, other: "Uncertainty") -> "Uncertainty":
        names = sorted(self.parts.keys() | other.parts.keys())
        zero = np.zeros(1)
        parts = {name: self.parts.get(name, zero) - other.parts.get(name, zero) for name in names}
        return Uncertainty(parts, self.unpaired + other.unpaired, min(self.freedom, other.freedom))


class Influence:
    """Adds up each cluster's influence on the value: its sum of w times the TD error.

    w is the occupancy ratio, scaled so that the value moves by the sum over all rows.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._sums = np.zeros(log.n_clusters)
        self._squares = np.zeros(log.n_clusters)
        self._total = 0.0
        self._sample: list[Array] = []

    def add(self, index: Array, w: Array, td_errors: Array) -> None:
        cluster, size = self._log.cluster[index], len(self._sums)
        self._sums += np.bincount(cluster, w * td_errors, size)
        self._squares += np.bincount(cluster, w * w, size)
        self._total += float(w.sum())
        self._sample.append(w[index % max(len(self._log) // 100_000, 1) == 0])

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

    def concentration(self) -> Array:
        """The share of |w| that the heaviest 0%, 1% ... 100% of the rows carry."""
        sample = np.concatenate([np.zeros(0), *self._sample])
        carried = np.r_[0.0, np.sort(np.abs(sample))[::-1].cumsum()]
        rows = np.linspace(0, 1, 101) * len(self._log) / max(len(self._log) // 100_000, 1)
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
        return Uncertainty({"sampling": sums}, freedom=freedom)


def scatter(values: Array, centre: float) -> Array:
    """The part for fits that scatter around `centre`: its size is their root mean square miss."""
    return (values - centre) / np.sqrt(len(values))
