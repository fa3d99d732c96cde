"""The control tasks: their policies, logs and true values, the last two cached on disk."""

import hashlib
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.control import rollouts
from benchmarks.control.classic import LinearAgent, read_classic
from benchmarks.control.policies import Policy, read_dope, read_lander
from benchmarks.control.zoo import ZooAgent, read_zoo
from specope.data import Dataset
from specope.datasets.cache import cached
from specope.envs.simulate import Columns, MonteCarlo, join

GAMMA = 0.99
ROWS = 200_000
LOGS = ("mixed", "medium")
MEDIUM_LEVEL = 5
TUNING_SEED, REPORTED_SEEDS = 0, (100, 101, 102)
HELD_OUT = "halfcheetah"  # It has no log of the tuning seed.

# The noise on the actions of the zoo's agents, and of the classic tasks'.
LOGGING_NOISE, TARGET_NOISE, STRONG_NOISE = 0.3, 0.1, 0.6

HORIZON = 600
MIN_EPISODES, MAX_EPISODES = 100, 1000
VERSION = 1  # Raise this with any change to how logs or true values are drawn.


@dataclass(frozen=True)
class Environment:
    """A gymnasium environment, and where its policies come from.

    Attributes:
        stderr: What a true value aims for.
        stem: What the names of DOPE's files begin with.
        zoo: The subfolder of the zoo's agents.
        noisy_targets: How many of those, from the first, are also targets with `STRONG_NOISE`.
        options: For `gymnasium.make`.
        discrete: Whether the actions are.
        horizon: The steps of a true value.
    """

    id: str
    stderr: float
    stem: str | None = None
    zoo: str | None = None
    noisy_targets: int = 0
    rows: int = ROWS
    options: dict[str, Any] = field(default_factory=dict)
    discrete: bool = False
    horizon: int = field(default=HORIZON, repr=False)


ENVIRONMENTS = {
    "hopper": Environment("Hopper-v5", stderr=1.5, stem="hopper"),
    "halfcheetah": Environment("HalfCheetah-v5", stderr=5.0, stem="halfcheetah"),
    "walker2d": Environment("Walker2d-v5", stderr=1.5, stem="walker"),
    "lunar_lander": Environment("LunarLander-v3", stderr=1.0, discrete=True),
    "ant": Environment(
        "Ant-v5",
        stderr=4.0,
        zoo="ant",
        noisy_targets=3,
        options={"include_cfrc_ext_in_observation": False},
    ),
    "bipedal": Environment(
        "BipedalWalker-v3", stderr=0.5, zoo="bipedal", noisy_targets=3, rows=100_000
    ),
    "zoo_walker": Environment("Walker2d-v5", stderr=2.0, zoo="walker"),
}
# These pay alike at every step, so an exact estimate would show a true value that was cut short.
_COUNTING: dict[str, Any] = {"rows": 50_000, "discrete": True, "horizon": 1500}
# These are left out of the quick cut and the ablation, by which changes are judged.
_CLASSIC = {
    "gym_cartpole": Environment("CartPole-v1", stderr=0.7, **_COUNTING),
    "acrobot": Environment("Acrobot-v1", stderr=0.5, **_COUNTING),
    "gym_mountain_car": Environment("MountainCar-v0", stderr=0.3, **_COUNTING),
    "continuous_car": Environment("MountainCarContinuous-v0", stderr=0.5, rows=50_000),
    "continuous_lander": Environment("LunarLanderContinuous-v3", stderr=2.0, rows=100_000),
    "swimmer": Environment("Swimmer-v5", stderr=0.4, rows=100_000),
}
# No default was chosen by these.
_UNSEEN = {
    "double_pendulum": Environment("InvertedDoublePendulum-v5", stderr=3.0, rows=100_000),
    "reacher": Environment("Reacher-v5", stderr=0.4, rows=100_000),
    "linear_hopper": Environment("Hopper-v5", stderr=1.0, rows=100_000),
}
ENVIRONMENTS |= _CLASSIC | _UNSEEN
TASKS, CLASSIC, UNSEEN = tuple(ENVIRONMENTS), tuple(_CLASSIC), tuple(_UNSEEN)
LINEAR = CLASSIC + UNSEEN  # The tasks whose agents are linear.
MUJOCO = tuple(name for name, environment in ENVIRONMENTS.items() if environment.stem)
ZOO = tuple(name for name, environment in ENVIRONMENTS.items() if environment.zoo)


def folder_of(task: str, dope: Path | None, zoo: Path | None) -> Path | None:
    """Which of the two folders holds the task's policies."""
    return zoo if task in ZOO else dope


def available(dope: Path | None, zoo: Path | None) -> list[str]:
    """The tasks that may be tuned on, and can run with the folders that are given."""
    tasks = (name for name in TASKS if name not in LINEAR)
    return [name for name in tasks if name not in MUJOCO + ZOO or folder_of(name, dope, zoo)]


def _generator(*key: object) -> np.random.Generator:
    """A stream of its own for each key."""
    return np.random.default_rng(list(hashlib.sha256(repr(key).encode()).digest()))


def true_value(environment: Environment, policy: Policy) -> MonteCarlo:
    """The mean discounted return, from more episodes where the first ones vary much."""

    def build() -> Columns:
        rng = _generator("truth", environment.id, policy.digest)

        def run(n: int) -> np.ndarray:
            return rollouts.discounted_returns(
                environment.id, policy, n, GAMMA, environment.horizon, rng, **environment.options
            )

        first = run(MIN_EPISODES)
        needed = min(int(first.var(ddof=1) / environment.stderr**2), MAX_EPISODES)
        return {"returns": np.concatenate([first, run(max(needed - MIN_EPISODES, 0))])}

    key = repr(
        (
            VERSION,
            environment,
            policy.digest,
            GAMMA,
            environment.horizon,
            MIN_EPISODES,
            MAX_EPISODES,
        )
    )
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
    single_levels = (1, 5, 9)  # Those that are also evaluated one at a time.

    def policy_name(self, level: int) -> str:
        return f"level_{level}"

    @property
    def policies(self) -> dict[str, Policy]:
        """The targets, from level 0 up, as functions of a batch of observations."""
        return {self.policy_name(level): policy for level, policy in self.levels.items()}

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
        environment, loggers = ENVIRONMENTS[self.name], self.loggers
        env_id, options = environment.id, environment.options
        key = repr((VERSION, env_id, self.log, self.seed, self.rows, [p.digest for p in loggers]))

        def build() -> Columns:
            rng = _generator("log", env_id, self.log, self.seed)
            shares = np.diff(self.rows * np.arange(len(loggers) + 1) // len(loggers))
            pairs = zip(loggers, shares, strict=True)
            return join([rollouts.record(env_id, p, rows, rng, **options) for p, rows in pairs])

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


@dataclass(frozen=True)
class ZooTask(ControlTask):
    """The levels number the targets: every agent with little noise, then some with much."""

    levels: dict[int, ZooAgent] = field(repr=False)
    single_levels = (0, 1, 2)

    def policy_name(self, level: int) -> str:
        agent = self.levels[level]
        return agent.name if agent.noise == TARGET_NOISE else f"{agent.name}_noisy"

    @property
    def logging_levels(self) -> list[int]:
        return [level for level, agent in self.levels.items() if agent.noise == TARGET_NOISE]

    @property
    def loggers(self) -> list[Policy]:
        return [replace(self.levels[level], noise=LOGGING_NOISE) for level in self.logging_levels]


@dataclass(frozen=True)
class ClassicTask(ControlTask):
    """The even levels write the log, with more noise than they have as targets."""

    levels: dict[int, LinearAgent] = field(repr=False)
    single_levels = (1, 3, 5)

    @property
    def loggers(self) -> list[Policy]:
        return [replace(self.levels[level], noise=LOGGING_NOISE) for level in self.logging_levels]


def _zoo_targets(environment: Environment, folder: Path) -> dict[int, ZooAgent]:
    agents = read_zoo(folder / environment.zoo)
    targets = [replace(agent, noise=TARGET_NOISE) for agent in agents]
    targets += [replace(agent, noise=STRONG_NOISE) for agent in agents[: environment.noisy_targets]]
    return dict(enumerate(targets))


def load(
    task: str,
    log: str = "mixed",
    seed: int = REPORTED_SEEDS[0],
    policies_folder: str | os.PathLike[str] | None = None,
    *,
    rows: int | None = None,
) -> ControlTask:
    """One of `TASKS`, with one of `LOGS`.

    `policies_folder` holds DOPE's policies for the tasks in `MUJOCO`, and the zoo's agents for
    those in `ZOO`. `rows` replaces the task's own size.
    """
    if task not in TASKS:
        raise ValueError(f"There is no task {task!r}. Choose from {', '.join(TASKS)}.")
    if log not in LOGS:
        raise ValueError(f"There is no log {log!r}. Choose from {', '.join(LOGS)}.")
    if task in ZOO + LINEAR and log != "mixed":
        raise ValueError(f"{task} has no {log} log. Choose mixed.")
    environment = ENVIRONMENTS[task]
    folder = None if policies_folder is None else Path(policies_folder).expanduser()
    if task in MUJOCO + ZOO and folder is None:
        needs = "the zoo's agents (--zoo)" if task in ZOO else "DOPE's policies (--policies)"
        raise ValueError(
            f"{task} needs the folder of {needs}. "
            "benchmarks/control/README.md says where to get them."
        )
    rows = environment.rows if rows is None else rows
    if environment.zoo:
        loaded = ZooTask(task, log, seed, rows, _zoo_targets(environment, folder))
    elif task in LINEAR:
        levels = read_classic(task, environment.discrete, TARGET_NOISE)
        loaded = ClassicTask(task, log, seed, rows, levels)
    else:
        levels = read_dope(folder, environment.stem) if environment.stem else read_lander()
        loaded = ControlTask(task, log, seed, rows, levels)
    if not loaded.logging_levels:
        needs = f"level {MEDIUM_LEVEL}" if log == "medium" else "an even level"
        raise ValueError(f"The {log} log needs {needs}, but {task} has only {list(loaded.levels)}.")
    if rows < len(loaded.logging_levels):
        raise ValueError(f"rows={rows} is too few: each logging policy needs at least one.")
    return loaded
