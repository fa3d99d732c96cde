"""Several policies on one log: the ranking, and which gaps are real."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from specope.data import Dataset
from specope.data.errors import require
from specope.ope.results.value import PolicyValue, Presentable, frame_row, plain, remarks_by_name
from specope.ope.uncertainty import LEVEL, Uncertainty
from specope.support.text import aligned, format_estimate, interval_name, printable, wrap

# Cut-off episodes tend to be the long ones, so leaving out more than a few would bias the mean.
_WHOLE_SHARE = 0.99


@dataclass(frozen=True, kw_only=True)
class Difference:
    """One policy's value minus another's. Noise that both are known to share cancels.

    Attributes:
        reliable: Whether both values are.
    """

    value: float
    interval: tuple[float, float]
    stderr: float
    reliable: bool

    def __float__(self) -> float:
        return self.value

    @property
    def distinct(self) -> bool:
        """Whether the interval leaves out zero."""
        return self.interval[0] > 0 or self.interval[1] < 0


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """The mean discounted return of the logged episodes themselves."""

    value: float
    interval: tuple[float, float]
    n_episodes: int

    @classmethod
    def of(cls, dataset: Dataset, gamma: float, level: float = LEVEL) -> "Baseline | None":
        """None unless the log's episodes run from their start to a termination."""
        returns = dataset.episode_returns(gamma)
        n, total = len(returns), dataset.n_episodes
        if n < 2 or n < min(_WHOLE_SHARE * total, total - 1):
            return None
        mean = float(returns.mean())
        noise = Uncertainty.of_mean(returns)
        return cls(value=mean, interval=noise.around(mean, level), n_episodes=n)


@dataclass(frozen=True, kw_only=True)
class Comparison(Presentable):
    """The results of several policies on one log.

    Attributes:
        results: By name, in the order given.
        baseline: What the logging policy earned, if the log's episodes are complete.
    """

    results: Mapping[str, PolicyValue]
    baseline: Baseline | None = None

    def __post_init__(self) -> None:
        if not self.results:
            raise ValueError("`results` is empty. Give a result for each policy, by name.")
        (first, one), *others = self.results.items()
        for name, other in others:
            for what, own, theirs in _terms(one, other):
                if own != theirs:
                    raise ValueError(
                        f"{first!r} and {name!r} cannot be compared: their {what} differ ({own} "
                        f"and {theirs}). Evaluate them together with `compare_policies`."
                    )

    @property
    def level(self) -> float:
        """That of every interval."""
        return next(iter(self.results.values())).level

    @property
    def ranking(self) -> list[str]:
        """The names, best first."""
        return sorted(self.results, key=lambda name: -self.results[name].value)

    @property
    def ties(self) -> list[tuple[str, str]]:
        """The pairs that the log cannot tell apart, the better estimate first."""
        pairs = itertools.combinations(self.ranking, 2)
        return [(a, b) for a, b in pairs if not self.difference(a, b).distinct]

    def difference(self, a: str, b: str) -> Difference:
        """The value of policy `a` minus that of policy `b`."""
        for name in (a, b):
            if name not in self.results:
                raise ValueError(f"No policy is named {name!r}. Choose from {list(self.results)}.")
        first, second = self.results[a], self.results[b]
        noise = Uncertainty() if a == b else first._uncertainty - second._uncertainty
        value = first.value - second.value
        return Difference(
            value=value,
            interval=noise.around(value, self.level),
            stderr=noise.stderr,
            reliable=first.reliable and second.reliable,
        )

    def summary(self) -> str:
        """The ranking as a table, then the ties and the warnings."""
        best, interval = self.ranking[0], interval_name(self.level)
        table = [["", "policy", "value", interval, "gap to best", interval, "reliable"]]
        for rank, name in enumerate(self.ranking, 1):
            result, gap = self.results[name], self.difference(name, best)
            own = format_estimate(result.value, result.interval)
            behind = ("", "") if name == best else format_estimate(gap.value, gap.interval)
            verdict = "yes" if result.reliable else "NO"
            table.append([str(rank), printable(name), *own, *behind, verdict])
        if self.baseline is not None:
            own = format_estimate(self.baseline.value, self.baseline.interval)
            table.append(["", "(the log itself)", *own, "", "", ""])
        lines = aligned(table)
        if ties := self.ties:
            lines.append(wrap("cannot be told apart: " + "; ".join(map(" and ".join, ties))))
        lines += remarks_by_name([(name, self.results[name]) for name in self.ranking])
        return "\n".join(lines)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each policy, best first."""
        pandas = require("pandas", "`to_frame`")
        best, rows = self.ranking[0], {}
        for rank, name in enumerate(self.ranking, 1):
            result, gap = self.results[name], self.difference(name, best)
            rows[name] = {
                "rank": rank,
                **frame_row(result),
                "gap": gap.value,
                "gap_low": gap.interval[0],
                "gap_high": gap.interval[1],
                "tied_with_best": not gap.distinct,
            }
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON."""
        return {
            "ranking": self.ranking,
            "results": {name: result.to_dict() for name, result in self.results.items()},
            "differences": [
                {"a": a, "b": b, **plain(self.difference(a, b))}
                for a, b in itertools.combinations(self.ranking, 2)
            ],
            "ties": [list(pair) for pair in self.ties],
            "baseline": plain(self.baseline),
        }


def _terms(a: PolicyValue, b: PolicyValue) -> Iterator[tuple[str, object, object]]:
    """What two results must share for their gap to mean something."""
    for name in ("gamma", "horizon", "level"):
        yield f"`{name}`s", getattr(a, name), getattr(b, name)
    yield "logs' numbers of rows", a.diagnostics.n_rows, b.diagnostics.n_rows
    yield "logs' numbers of episodes", a.diagnostics.n_episodes, b.diagnostics.n_episodes
    if a.provenance and b.provenance:
        yield "logs' fingerprints", a.provenance.fingerprint, b.provenance.fingerprint
