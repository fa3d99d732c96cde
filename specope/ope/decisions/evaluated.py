"""The evaluation from which each answer of this package starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from specope.checks import review_log
from specope.data import Dataset, as_dataset
from specope.ope.api import compare_policies, evaluate_policy
from specope.ope.results import Comparison, PolicyValue


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A result, with the log, the named policies and the keywords that gave it."""

    dataset: Dataset
    policies: Mapping[str, Any]
    result: PolicyValue | Comparison
    options: Mapping[str, Any]

    @classmethod
    def of(cls, dataset: Any, pi: Any, gamma: float, options: Mapping[str, Any]) -> "Evaluated":
        log = as_dataset(dataset)
        if are_named(pi):
            return cls(log, pi, compare_policies(log, pi, gamma, **options), options)
        return cls(log, {"pi": pi}, evaluate_policy(log, pi, gamma, **options), options)

    @property
    def results(self) -> Mapping[str, PolicyValue]:
        if isinstance(self.result, Comparison):
            return self.result.results
        return dict.fromkeys(self.policies, self.result)

    @property
    def first(self) -> PolicyValue:
        """It has the `gamma`, the horizon, the level and the seed of all."""
        return next(iter(self.results.values()))

    def repaired(self) -> Dataset:
        """The log as the estimator saw it."""
        first, overrule = self.first, self.options.get("overrule", ())
        return review_log(
            self.dataset, first.gamma, horizon=first.horizon, overrule=overrule
        ).dataset


def are_named(pi: Any) -> bool:
    """Whether `pi` is several policies. One may be a dict too, but of states and their actions."""
    return isinstance(pi, Mapping) and all(isinstance(name, str) for name in pi)
