"""The control tasks: their policies, logs and true values, the last two cached on disk."""

import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.control import rollouts
from benchmarks.control.policies import Policy, read_dope, read_lander
from specope.data import Dataset
from specope.datasets.cache import cached
from specope.envs.simulate import Columns, MonteCarlo, join

GAMMA = 0.99
ROWS = 200_000
LOGS = ("mixed", "medium")
MEDIUM_LEVEL = 5
TUNING_SEED, REPORTED_SEED = 0, 100
HELD_OUT = "halfcheetah"  # Nothing is tuned on this task.

HORIZON = 600
MIN_EPISODES, MAX_EPISODES = 100, 1000
VERSION = 1  # Raise this with any change to how logs or true values are drawn.


@dataclass(frozen=True)
class Environment:
    """`stderr` is what a true value aims for. `stem` begins the names of DOPE's files."""

    id: str
    stderr: float
    stem: str | None = None


ENVIRONMENTS = {
    "hopper": Environment("Hopper-v5", stderr=1.5, stem="hopper"),
    "halfcheetah": Environment("HalfCheetah-v5", stderr=5.0, stem="halfcheetah"),
    "walker2d": Environment("Walker2d-v5", stderr=1.5, stem="walker"),
    "lunar_lander": Environment("LunarLander-v3", stderr=1.0),
}
TASKS = tuple(ENVIRONMENTS)
MUJOCO = tuple(name for name, environment in ENVIRONMENTS.items() if environment.stem)


def policy_name(level: int) -> str:
    return f"level_{level}"


def _generator(*key: object) -> np.random.Generator:
    """A stream of its own for each key."""
    return np.random.default_rng(list(hashlib.sha256(repr(key).encode()).digest()))


def true_value(environment: Environment, policy: Policy) -> MonteCarlo:
    """The mean discounted return, from more episodes where the first ones vary much."""

    def build() -> Columns:
        rng = _generator("truth", environment.id, policy.digest)

        def run(n: int) -> np.ndarray:
            return rollouts.discounted_returns(environment.id, policy, n, GAMMA, HORIZON, rng)

        first = run(MIN_EPISODES)
        needed = min(int(first.var(ddof=1) / environment.stderr**2), MAX_EPISODES)
        return {"returns": np.concatenate([first, run(max(needed - MIN_EPISODES, 0))])}

    key = repr((VERSION, environment, policy.digest, GAMMA, HORIZON, MIN_EPISODES, MAX_EPISODES))
    return MonteCarlo.from_returns(cached(f"{environment.id}-truth", key, build)["returns"])


@dataclass(frozen=True)
class ControlTask:
    """One log of one task. The log and the true values are made or read when first asked for."""

    name: str
    log: str
    seed: int
    rows: int
    levels: dict[int, Policy] = field(repr=False)
    gamma = GAMMA

    @property
    def policies(self) -> dict[str, Policy]:
        """The targets, from `level_0` up, as functions of a batch of observations."""
        return {policy_name(level): policy for level, policy in self.levels.items()}

    @property
    def digest(self) -> str:
        """Identifies the policies, and the way that logs and true values are drawn from them."""
        key = VERSION, [(level, policy.digest) for level, policy in self.levels.items()]
        return hashlib.sha256(repr(key).encode()).hexdigest()[:16]

    @property
    def logging_levels(self) -> list[int]:
        """The levels that share the log's rows equally."""
        if self.log == "medium":
            return [level for level in self.levels if level == MEDIUM_LEVEL]
        return [level for level in self.levels if level % 2 == 0]

    @property
    def loggers(self) -> list[Policy]:
        return [self.levels[level] for level in self.logging_levels]

    @cached_property
    def dataset(self) -> Dataset:
        env_id, loggers = ENVIRONMENTS[self.name].id, self.loggers
        key = repr((VERSION, env_id, self.log, self.seed, self.rows, [p.digest for p in loggers]))

        def build() -> Columns:
            rng = _generator("log", env_id, self.log, self.seed)
            shares = np.diff(self.rows * np.arange(len(loggers) + 1) // len(loggers))
            pairs = zip(loggers, shares, strict=True)
            return join([rollouts.record(env_id, policy, rows, rng) for policy, rows in pairs])

        return Dataset(**cached(f"{env_id}-{self.log}-s{self.seed}", key, build))

    @cached_property
    def monte_carlo(self) -> dict[str, MonteCarlo]:
        """The true values, with their standard errors and numbers of episodes."""
        environment = ENVIRONMENTS[self.name]
        return {name: true_value(environment, policy) for name, policy in self.policies.items()}

    @property
    def truths(self) -> dict[str, float]:
        return {name: truth.value for name, truth in self.monte_carlo.items()}

    @property
    def spread(self) -> float:
        """The best true value less the worst."""
        return max(self.truths.values()) - min(self.truths.values())


def load(
    task: str,
    log: str = "mixed",
    seed: int = REPORTED_SEED,
    policies_folder: str | os.PathLike[str] | None = None,
    *,
    rows: int = ROWS,
) -> ControlTask:
    """One of `TASKS`, with one of `LOGS`. The MuJoCo tasks need the folder of DOPE's policies."""
    if task not in TASKS:
        raise ValueError(f"There is no task {task!r}. Choose from {', '.join(TASKS)}.")
    if log not in LOGS:
        raise ValueError(f"There is no log {log!r}. Choose from {', '.join(LOGS)}.")
    if (stem := ENVIRONMENTS[task].stem) is None:
        levels = read_lander()
    elif policies_folder is None:
        raise ValueError(
            f"{task} needs the folder of DOPE's policies. "
            "benchmarks/README.md says where to get them."
        )
    else:
        levels = read_dope(Path(policies_folder).expanduser(), stem)
    loaded = ControlTask(task, log, seed, rows, levels)
    if not loaded.logging_levels:
        needs = f"level {MEDIUM_LEVEL}" if log == "medium" else "an even level"
        raise ValueError(f"The {log} log needs {needs}, but {task} has only {list(levels)}.")
    if rows < len(loaded.logging_levels):
        raise ValueError(f"rows={rows} is too few: each logging policy needs at least one.")
    return loaded
