"""Sorts what a report is given, and refuses what does not belong together."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from specope.ope.decisions import (
    Answer,
    CrossCheck,
    ReturnDistribution,
    Sensitivity,
    SensitivityComparison,
    estimated,
    objections,
)
from specope.ope.results import Backtest, Comparison, Difference, Groups, PolicyValue, Sweep
from specope.presentation.vocabulary import Vocabulary

_ASKED = ("gamma", "horizon", "per", "average")


@dataclass(eq=False)
class Dossier:
    """A result or a comparison, and the evidence around it. A lone policy has the name "".

    Attributes:
        terms: The reader's words.
        others: The results of each other estimator or setting, by policy.
        skipped: Why the "backtest", or an estimator, could not run.
        groups: Each is a title and what `by_group` gave.
    """

    subject: PolicyValue | Comparison
    terms: Vocabulary = field(default_factory=Vocabulary)
    backtest: Backtest | None = None
    others: list[Mapping[str, PolicyValue]] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    distributions: dict[str, ReturnDistribution] = field(default_factory=dict)
    sensitivity: Sensitivity | SensitivityComparison | None = None
    groups: list[tuple[str, Groups[Any]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.terms = replace(self.terms, long_run=self.best.average)

    @classmethod
    def of(cls, shown: object, *evidence: object, terms: Vocabulary | None = None) -> "Dossier":
        if isinstance(shown, Answer):
            shown, evidence = shown.result, (shown, *evidence)
        if not isinstance(shown, PolicyValue | Comparison):
            raise ValueError(
                f"Only a result or a comparison can be shown, not a {type(shown).__name__}."
            )
        dossier = cls(shown, terms or Vocabulary())
        for item in evidence:
            dossier._add(item)
        return dossier

    @property
    def results(self) -> dict[str, PolicyValue]:
        """Best first."""
        if isinstance(self.subject, PolicyValue):
            return {"": self.subject}
        return {name: self.subject.results[name] for name in self.subject.ranking}

    @property
    def best(self) -> PolicyValue:
        return next(iter(self.results.values()))

    @property
    def size(self) -> int:
        """That of the log, in `terms.each`."""
        about = self.best.diagnostics
        return about.n_rows if self.terms.long_run else about.n_episodes

    @property
    def main(self) -> PolicyValue:
        """One that has the estimator and the settings of all."""
        return estimated(self.results.values())

    @property
    def objections(self) -> list[str]:
        """The doubts that the backtest and the other estimators add."""
        return objections(self.results, self.backtest, self.others)

    @property
    def doubted(self) -> bool:
        return bool(self.objections) or not self.best.reliable

    @property
    def contest(self) -> tuple[str, str]:
        """The policy that the report is about, and the one over which every gain is taken.

        The second is present practice, or else the runner-up. A lone policy is both.
        """
        names = list(self.results)
        now = self.subject._logged if isinstance(self.subject, Comparison) else None
        reference = names[:2][-1] if now is None else now
        return next((name for name in names if name != reference), reference), reference

    @property
    def gain(self) -> Difference | None:
        """That of the `contest`, or None for a lone policy."""
        if isinstance(self.subject, PolicyValue) or len(self.results) == 1:
            return None
        return self.subject.difference(*self.contest)

    @property
    def passed_within(self) -> float | None:
        """The tolerance of a backtest that was given, or that the evaluation ran, if it passed."""
        if self.backtest is not None:
            return self.backtest.tolerance if self.backtest.passed else None
        has_failed = any(map(is_of_backtest, self.main.doubts))
        return None if has_failed else self.main.diagnostics.backtest_tolerance

    def _add(self, item: object, name: str | None = None) -> None:
        if isinstance(item, Answer):
            self._add_answer(item, name)
        elif isinstance(item, Backtest):
            self._match(item.result, (*_ASKED, "method"))
            self.backtest = item
        elif isinstance(item, PolicyValue | Comparison):
            found = self._by_policy(item)
            if any(_outcome(result) != _outcome(self.results[n]) for n, result in found.items()):
                self.others.append(found)
        elif isinstance(item, Sweep):
            for setting in range(len(item.settings)):
                self._add(item.comparison(setting=setting))
        elif isinstance(item, Groups):
            if isinstance(member := next(iter(item.values())), PolicyValue | Comparison):
                self._match(member if isinstance(member, PolicyValue) else Dossier(member).main)
            self.groups.append((name or "", item))
        elif isinstance(item, Mapping) and name is None:
            for key, evidence in item.items():
                self._add(evidence, str(key))
        else:
            raise ValueError(
                f"A report cannot show a {type(item).__name__}. Give it what `cross_check`, "
                "`backtest`, `sweep`, `by_group`, `return_distribution` or `sensitivity` returns, "
                "or the results of another estimator."
            )

    def _add_answer(self, answer: Answer, name: str | None) -> None:
        if isinstance(answer, ReturnDistribution):
            self._match(answer.result)
            if len(self.results) > 1 and name not in self.results:
                raise ValueError(
                    "Say whose distribution this is, as in {name: distribution}, with a name from "
                    f"{list(self.results)}."
                )
            self.distributions[name or "" if len(self.results) > 1 else ""] = answer
        elif isinstance(answer, Sensitivity | SensitivityComparison):
            self._by_policy(answer.result)
            self.sensitivity = answer
        elif isinstance(answer, CrossCheck):
            for item in filter(None, (answer.result, answer.backtest, *answer.others.values())):
                self._add(item)
            self.skipped |= answer.skipped

    def _by_policy(self, other: PolicyValue | Comparison) -> dict[str, PolicyValue]:
        reported, found = (
            self.results,
            {"": other} if isinstance(other, PolicyValue) else other.results,
        )
        if len(reported) == len(found) == 1:
            found = dict(zip(reported, found.values(), strict=True))
        if reported.keys() != found.keys():
            raise ValueError(
                "The evidence is about other policies than the report. Give each call the same "
                "policies under the same names."
            )
        for result in found.values():
            self._match(result)
        return {name: found[name] for name in reported}

    def _match(self, other: PolicyValue, terms: tuple[str, ...] | None = None) -> None:
        """A backtest is of half the log, so it is held to some `terms` only."""
        names = terms or (*_ASKED, "level")
        pairs = {f"`{name}`": (getattr(other, name), getattr(self.main, name)) for name in names}
        if terms is None and other.provenance and self.best.provenance:
            pairs["the log"] = other.provenance.fingerprint, self.best.provenance.fingerprint
        for what, (given, wanted) in pairs.items():
            if given != wanted:
                raise ValueError(
                    f"The evidence has {what} {given}, but the report has {wanted}. Give each call "
                    "the same log and arguments."
                )


def is_of_backtest(sentence: str) -> bool:
    """An evaluation with `backtest=True` keeps one sentence of it."""
    return sentence.startswith("The backtest ")


def _outcome(result: PolicyValue) -> tuple[object, ...]:
    return result.method, result.value, result.interval
