"""One door to every task: checks the request, then builds or fetches the log."""

import numbers
from functools import partial
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.datasets.bsuite_tasks import BsuiteSource
from specope.datasets.cache import cached
from specope.datasets.pendulum import PendulumSource
from specope.datasets.sepsis import SepsisSource
from specope.datasets.task import Candidate, Source, Task
from specope.envs.simulate import Columns, Policy
from specope.envs.twins import BSUITE, check_noise
from specope.support.advice import AdvisedError, Option

TASKS = ("cartpole", "mountain_car", "catch", "icu_sepsis", "pendulum")
REGIMES = ("offline", "near", "mixed")
N_TARGETS = 3
_NOISE = 0.2


def load(
    name: str,
    *,
    regime: str = "offline",
    noise: float = _NOISE,
    seed: int = 0,
    size: int | None = None,
    target: int = 0,
) -> Task:
    """A benchmark task: a log, a policy to evaluate on it, and that policy's true value.

    Logs and true values are generated on first use and kept in `cache_dir()`.

    Args:
        name: One of `TASKS`.
        regime: Who wrote the log. "offline": another agent, while it learned. "near": a noisier
            copy of the target. "mixed": all the candidates, in equal shares. On ICU-Sepsis the
            clinicians write both of the first two.
        noise: The probability that the environment replaces an action by a uniform one. The log
            records the action that the agent chose. ICU-Sepsis and Pendulum have no such noise.
        seed: Selects the log. Policies and true values do not depend on it.
        size: Rows in the log. Episodes are whole, so the last one may add more. For ICU-Sepsis,
            the number of patients.
        target: Which of three target policies (0, 1 or 2), each with its own candidates.
    """
    for field, value, allowed in (("name", name, TASKS), ("regime", regime, REGIMES)):
        if not isinstance(value, str) or value not in allowed:
            raise AdvisedError(
                f"`%s` is {value!r}. Choose one of: {', '.join(allowed)}.", Option(field)
            )
    seed = _integer("seed", seed, 0)
    target = _integer("target", target, 0, N_TARGETS - 1)
    source = _source(name, check_noise(noise))
    size = source.size if size is None else _integer("size", size, 1)

    world = f"{name} {source.fingerprint} noise={source.noise!r}"
    author = 0 if regime == "offline" else target  # All targets share the offline log.
    rng = np.random.default_rng([1 + REGIMES.index(regime), author, seed])
    columns: dict[str, Any] = cached(
        f"{name}-{regime}",
        f"{world} {regime} target={author} seed={seed} size={size}",
        partial(source.log, regime, author, size, rng),
    )
    candidates = {
        label: Candidate(
            policy=policy,
            _solve=partial(_truth, source, policy, name, f"{world} target={target} {label}"),
        )
        for label, policy in source.candidates(target).items()
    }
    return Task(
        name=name,
        regime=regime,
        noise=source.noise,
        seed=seed,
        target=target,
        gamma=source.gamma,
        return_range=source.return_range,
        dataset=Dataset(**columns, action_space=source.action_space),
        candidates=candidates,
    )


def _source(name: str, noise: float) -> Source:
    if name in BSUITE:
        return BsuiteSource(name, noise)
    if noise not in (0, _NOISE):
        raise AdvisedError(
            f"`%s` is {noise}, but {name} has no action noise. Leave it out.", Option("noise")
        )
    return SepsisSource() if name == "icu_sepsis" else PendulumSource()


def _integer(field: str, value: object, low: int, high: float = np.inf) -> int:
    if isinstance(value, numbers.Integral) and low <= int(value) <= high:
        return int(value)
    span = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
    raise AdvisedError(f"`%s` is {value!r}, but must be an integer {span}.", Option(field))


def _truth(source: Source, policy: Policy, name: str, key: str) -> tuple[float, float]:
    def build() -> Columns:
        # No log uses this stream, so the truth shares no luck with any of them.
        return {"truth": np.array(source.value(policy, np.random.default_rng([0, 1])))}

    value, stderr = cached(f"{name}-value", key, build)["truth"]
    return float(value), float(stderr)
