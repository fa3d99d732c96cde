"""Several policies on one log: the ranking, and which gaps are real."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from specope.data import Dataset
from specope.ope.results.difference import Difference
from specope.ope.results.groups import Groups
from specope.ope.results.shown import Presentable
from specope.ope.results.value import PolicyValue, plain, remarks, remarks_by_name
from specope.ope.uncertainty import LEVEL, Uncertainty
from specope.support.advice import AdvisedError, Option
from specope.support.text import aligned, format_estimate, interval_name, printable, wrap

# Cut-off episodes tend to be the long ones, so leaving out more than a few would bias the mean.
_WHOLE_SHARE = 0.99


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

    _index = ("policy",)

    def __post_init__(self) -> None:
        if not self.results:
            raise ValueError("`results` is empty. Give a result for each policy, by name.")
        (first, one), *others = self.results.items()
        for name, other in others:
            for what, ours, theirs in _terms(one, other):
                if ours != theirs:
                    raise ValueError(
                        f"{first!r} and {name!r} cannot be compared: their {what} differ ({ours} "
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

    @property
    def outcomes(self) -> dict[str, "Comparison"]:
        """For each further outcome that all the results have, the comparison by it."""
        first, *others = self.results.values()
        return {
            name: Comparison(results={k: own.outcomes[name] for k, own in self.results.items()})
            for name in first.outcomes
            if all(name in result.outcomes for result in others)
        }

    def difference(self, a: str, b: str, outcome: str | None = None) -> Difference:
        """The value of policy `a` minus that of policy `b`, in the reward or in an `outcome`."""
        if outcome is not None:
            if outcome not in (outcomes := self.outcomes):
                raise AdvisedError(
                    f"No outcome is named {outcome!r:.60}. Choose from {list(outcomes)}, or give "
                    "the log its `%s`.",
                    Option("outcomes"),
                )
            return outcomes[outcome].difference(a, b)
        for name in (a, b):
            if name not in self.results:
                raise ValueError(f"No policy is named {name!r}. Choose from {list(self.results)}.")
        return Difference.between(self.results[a], self.results[b], same=a == b)

    def by_group(self, labels: Any, bins: int | None = None) -> "Groups[Comparison]":
        """A comparison for each group of start states. The arguments are as for one result."""
        found = {name: result.by_group(labels, bins) for name, result in self.results.items()}
        sizes = next(iter(found.values())).sizes
        members = {
            label: Comparison(results={name: groups[label] for name, groups in found.items()})
            for label in sizes
        }
        return Groups(members, sizes, labels if isinstance(labels, str) else None)

    @property
    def _logged(self) -> str | None:
        """The name under which `LOGGED` takes part, if it does."""
        return next(
            (name for name, result in self.results.items() if result.method == "logged"), None
        )

    def _table(self) -> list[list[str]]:
        """Gaps are taken from the logging policy if it takes part, and else from the best."""
        logged, interval = self._logged, interval_name(self.level)
        base = self.ranking[0] if logged is None else logged
        title = "gap to best" if logged is None else f"gain over {printable(logged)}"
        table = [["", "policy", "value", interval, title, interval, "reliable"]]
        for rank, name in enumerate(self.ranking, 1):
            *cells, verdict = self.results[name]._table()[1]
            gap = self.difference(name, base)
            apart = ("", "") if name == base else format_estimate(gap.value, gap.interval)
            table.append([str(rank), printable(name), *cells, *apart, verdict])
        if self.baseline is not None and logged is None:
            cells = list(format_estimate(self.baseline.value, self.baseline.interval))
            table.append(["", "(the log itself)", *cells, "", "", ""])
        return table

    def _outcome_lines(self) -> list[str]:
        """A table of each outcome and its change from the same policy as the reward's."""
        base, interval = self._logged or self.ranking[0], interval_name(self.level)
        change = f"change from {printable(base)}"
        table = [["outcome", "policy", "value", interval, change, interval, "reliable"]]
        for outcome, found in self.outcomes.items():
            for name in self.ranking:
                *cells, verdict = found.results[name]._table()[1]
                gap = found.difference(name, base)
                apart = ("", "") if name == base else format_estimate(gap.value, gap.interval)
                table.append([printable(outcome), printable(name), *cells, *apart, verdict])
        doubts = [
            f"{outcome} under {printable(name)}: {doubt}"
            for name in self.ranking
            for outcome, doubt in self.results[name]._outcome_doubts()
        ]
        return ["", *aligned(table), *remarks(doubts, ())] if self.outcomes else []

    def _remarks(self) -> list[tuple[str, tuple[str, ...]]]:
        return [(name, self.results[name].doubts) for name in self.ranking]

    def summary(self) -> str:
        """The ranking, then the ties, the doubts and the notes."""
        lines, first = aligned(self._table()), next(iter(self.results.values()))
        if first.average:
            lines.append("values are rewards per step, in the long run")
        elif first.per is not None:
            lines.append(f"values are returns {first._asked}")
        if ties := self.ties:
            lines.append(wrap("cannot be told apart: " + "; ".join(map(" and ".join, ties))))
        lines += remarks_by_name([(name, self.results[name]) for name in self.ranking])
        return "\n".join(lines + self._outcome_lines())

    def _rows(self) -> list[dict[str, Any]]:
        """A row for each policy, best first."""
        rows, logged = [], self._logged
        for rank, name in enumerate(self.ranking, 1):
            gap = self.difference(name, self.ranking[0])
            row = {"policy": name, "rank": rank, **self.results[name]._rows()[0]}
            row |= {**_columns("gap", gap), "tied_with_best": not gap.distinct}
            if logged is not None:
                row |= _columns("gain", self.difference(name, logged))
            for outcome, found in self.outcomes.items():
                base = self.ranking[0] if logged is None else logged
                row |= _columns(f"{outcome}/change", found.difference(name, base))
            rows.append(row)
        return rows

    def _difference_record(self, a: str, b: str) -> dict[str, Any]:
        outcomes = {name: own.difference(a, b).to_dict() for name, own in self.outcomes.items()}
        return self.difference(a, b).to_dict() | ({"outcomes": outcomes} if outcomes else {})

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON."""
        return {
            "ranking": self.ranking,
            "results": {name: result.to_dict() for name, result in self.results.items()},
            "differences": [
                {"a": a, "b": b, **self._difference_record(a, b)}
                for a, b in itertools.combinations(self.ranking, 2)
            ],
            "ties": [list(pair) for pair in self.ties],
            "baseline": plain(self.baseline),
        }


def _columns(name: str, gap: Difference) -> dict[str, float]:
    return {name: gap.value, f"{name}_low": gap.interval[0], f"{name}_high": gap.interval[1]}


def _terms(a: PolicyValue, b: PolicyValue) -> Iterator[tuple[str, object, object]]:
    """What two results must share for their gap to mean something."""
    for name in ("gamma", "horizon", "per", "average", "level"):
        yield f"`{name}`s", getattr(a, name), getattr(b, name)
    yield "logs' numbers of rows", a.diagnostics.n_rows, b.diagnostics.n_rows
    yield "logs' numbers of episodes", a.diagnostics.n_episodes, b.diagnostics.n_episodes
    if a.provenance and b.provenance:
        yield "logs' fingerprints", a.provenance.fingerprint, b.provenance.fingerprint
