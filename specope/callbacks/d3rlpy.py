"""The evaluator for d3rlpy, which asks only for a callable. The library is never imported."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from specope.ope import PolicyValue, PreparedLog


@dataclass(eq=False)
class ValueEvaluator:
    """What `for_d3rlpy` gives."""

    prepared: PreparedLog
    as_policy: Callable[[Any], Any] = field(repr=False)
    results: dict[int, PolicyValue] = field(default_factory=dict, repr=False)

    def __call__(self, algo: Any, dataset: Any = None) -> float:
        """`dataset` is the one that d3rlpy trains on, and plays no part."""
        result = self.prepared.evaluate(self.as_policy(algo))
        self.results[algo.grad_step] = result
        return result.value
