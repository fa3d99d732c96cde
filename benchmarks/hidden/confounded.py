"""A problem whose logger sees more than its log shows, and the methods that are tried on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cells import Record
from benchmarks.hidden import sieve
from benchmarks.hidden.problem import Method, evaluated
from benchmarks.noisy.problem import Problem, Rule
from specope import Dataset

_TRUE_EPISODES = 50_000


@dataclass(frozen=True, kw_only=True)
class Confounded(Problem):
    """The rules see the whole state: the `columns` that are logged, the nudges, then the rest.

    A policy must read only the first. `proxies` names those that are noisy readings.
    """

    tuned: bool
    columns: tuple[str, ...]
    policies: Mapping[str, Rule]
    proxies: tuple[str, ...] = ()
    nudges: int = 0
    policy: Any = None

    def log(self, seed: int) -> Dataset:
        whole, seen = super().log(seed), len(self.columns)
        nudges = whole.observations[:, seen : seen + self.nudges]
        return Dataset(
            whole.observations[:, :seen].copy(),
            whole.actions,
            whole.rewards,
            whole.next_observations[:, :seen].copy(),
            whole.terminated,
            whole.truncated,
            episode_id=whole.episode_id,
            observation_names=self.columns,
            **({"instruments": nudges} if self.nudges else {}),
        )

    def true_value(self, policy: str) -> float:
        """By Monte Carlo."""
        rng = np.random.default_rng(2**40)
        starts = self.start(rng, _TRUE_EPISODES)
        return float(self._returns(self.policies[policy], 0.0, starts, rng).mean())


def _aware(problem: Confounded, log: Dataset, policy: Rule, **options: Any) -> Record:
    return evaluated(problem, log, policy, proxies=problem.proxies, **options)


def _ignoring(problem: Confounded, log: Dataset, policy: Rule) -> Record:
    fields = "observations", "actions", "rewards", "next_observations", "terminated", "truncated"
    plain = Dataset(*(getattr(log, name) for name in fields), episode_id=log.episode_id)
    return evaluated(problem, plain, policy)


def _by_sieve(problem: Confounded, log: Dataset, policy: Rule) -> Record:
    readings = [problem.columns.index(name) for name in problem.proxies]
    return {"value": sieve.value(log, policy, problem.gamma, problem.horizon, readings)}


METHODS: dict[str, Method] = {
    "AugSpecIV": _aware,
    "SpecIV": partial(_aware, method="speciv"),
    "Linear sieve": _by_sieve,
    "Ignoring it": _ignoring,
}
ABOUT_METHODS = (
    'SpecIV is `method="speciv"`. The linear sieve is two-stage least squares on the same moment '
    "condition, in polynomials of degree 2, and gives no interval. Ignoring it is the default "
    "method, told of no confounding. The last line of each problem is AugSpecIV's own "
    "`diagnostics.ignoring_confounding`."
)
