"""What the benchmark needs of a problem, and of a family of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from benchmarks.cells import Record
from specope import Dataset, evaluate_policy


class HiddenProblem(Protocol):
    """`tuned` says whether the defaults were tuned on it. It has two `policies` or more."""

    name: str
    about: str
    tuned: bool
    gamma: float
    horizon: int | None
    policies: Mapping[str, Any]

    def log(self, seed: int) -> Dataset: ...

    def true_value(self, policy: str) -> float: ...


# From a problem, a log and a policy to a "value", and perhaps an "interval" and "reliable".
Method = Callable[[Any, Dataset, Any], Record]


@dataclass(frozen=True, kw_only=True)
class Family:
    """The problems of one kind, with the methods that are set side by side on them.

    Attributes:
        methods: Ours comes first, and the default, which ignores what is hidden, last.
        cheap: The methods that run on as many logs as ours.
    """

    title: str
    about: str
    problems: Sequence[HiddenProblem]
    methods: Mapping[str, Method]
    cheap: Sequence[str] = ()


def evaluated(problem: HiddenProblem, log: Dataset, policy: Any, **options: Any) -> Record:
    """What `evaluate_policy` gives, as a `Method` returns it."""
    options |= {"horizon": problem.horizon, "progress": False}
    result = evaluate_policy(log, policy, problem.gamma, **options)
    record = {name: getattr(result, name) for name in ("value", "interval", "reliable", "doubts")}
    return record | {"ignoring": result.diagnostics.ignoring_confounding}
