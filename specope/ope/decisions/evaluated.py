"""The evaluation from which each answer of this package starts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from specope.data import Dataset, as_dataset
from specope.data.further import without_outcomes
from specope.ope import logged
from specope.ope.api import compare_policies, evaluate_policy
from specope.ope.decisions.answer import Answer
from specope.ope.estimator import LOGGED
from specope.ope.inputs.confounding import refuse_confounding
from specope.ope.results import Comparison, PolicyValue
from specope.ope.running import Question, StagedEstimator
from specope.ope.settings import Settings
from specope.support.advice import AdvisedError, Option

_FOR_Q = {"seed", "overrule", "encoder", "device", "table"}


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A result, with the log, the named policies and the keywords that gave it."""

    dataset: Dataset
    policies: Mapping[str, Any]
    result: PolicyValue | Comparison
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        dataset: Any,
        pi: Any,
        gamma: float,
        options: Mapping[str, Any],
        log: Dataset | None = None,
    ) -> "Evaluated":
        """`log` is the `dataset`, if that has been loaded already."""
        log = as_dataset(dataset if log is None else log)
        result = (compare_policies if are_named(pi) else evaluate_policy)(log, pi, gamma, **options)
        if isinstance(dataset, str | Path):
            result = with_names(result, log=Path(dataset).name)
        return cls(log, pi if are_named(pi) else {"pi": pi}, result, options)

    @classmethod
    def unconfounded(
        cls, what: str, dataset: Any, pi: Any, gamma: float, options: Mapping[str, Any]
    ) -> "Evaluated":
        """The same, for an answer that replays the logged moves as if nothing had been hidden."""
        for name in ("per", "average"):  # It follows single episodes, at one discount a step.
            if options.get(name) is not None and options[name] is not False:
                raise AdvisedError(f"{what} cannot take `%s`. Leave it out.", Option(name))
        log, method = as_dataset(dataset), options.get("method")
        proxies = Settings(proxies=options.get("proxies", ())).proxies
        if isinstance(method, StagedEstimator):
            proxies = proxies or method.settings.proxies
        if pi is not LOGGED:
            refuse_confounding(log, proxies, what, "Ask for the value alone")
        return cls.of(dataset, pi, gamma, options, log)

    @property
    def results(self) -> Mapping[str, PolicyValue]:
        if isinstance(self.result, Comparison):
            return self.result.results
        return dict.fromkeys(self.policies, self.result)

    @property
    def first(self) -> PolicyValue:
        """It has the `gamma`, the horizon, the level and the estimator of all."""
        return estimated(self.results.values())

    def for_q(self, dataset: Dataset, policies: Mapping[str, Any]) -> "Evaluated":
        """An evaluation on the same terms by the default loop, of which only Q is wanted."""
        options = {key: self.options[key] for key in self.options.keys() & _FOR_Q}
        options |= {"horizon": self.first.horizon, "simulator": False, "progress": False}
        return Evaluated.of(without_outcomes(dataset), policies, self.first.gamma, options)

    def repaired(self) -> Dataset:
        """The log as the estimator saw it."""
        asked = {key: self.options[key] for key in self.options.keys() & {"overrule", "history"}}
        return Question(self.dataset, self.first.gamma, self.first.horizon, **asked).review.dataset


def with_names(found: Any, **names: str) -> Any:
    """A result, a comparison or an answer whose provenance names its `log` or its `policy`."""
    if isinstance(found, Comparison):
        return replace(found, results={k: with_names(r, **names) for k, r in found.results.items()})
    if isinstance(found, Answer):
        return replace(found, result=with_names(found.result, **names))
    if getattr(found, "provenance", None) is None:
        return found
    return replace(found, provenance=replace(found.provenance, **dict[str, Any](names)))


def estimated(results: Iterable[PolicyValue]) -> PolicyValue:
    """The first that the chosen estimator made. That of `LOGGED` has a method of its own."""
    return min(results, key=is_logged)


def is_logged(result: PolicyValue) -> bool:
    return result.method == logged.NAME


def are_named(pi: Any) -> bool:
    """Whether `pi` is several policies. One may be a dict too, but of states and their actions."""
    return isinstance(pi, Mapping) and all(isinstance(name, str) for name in pi)
