"""Agents of several algorithms, trained by Stable-Baselines3, as they would come from other people.

Each has a gait of its own and acts deterministically, where DOPE's are noisy snapshots of one run.
They are trained when first asked for, which takes about ten minutes a task, and then cached.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.control.tasks import ENVIRONMENTS, ROWS, ControlTask
from specope.datasets import cache_dir
from specope.envs.twins import Array

NOISE = {"exact": 0.0, "noisy": 0.1}

_OFF_POLICY = {"learning_rate": 1e-3, "learning_starts": 2000, "batch_size": 128, "tau": 0.02}

# Steps, environments and settings. An agent with one environment sees raw observations.
RECIPES: dict[str, tuple[int, int, dict[str, Any]]] = {
    "PPO": (400_000, 8, {"n_steps": 512, "batch_size": 256, "learning_rate": 7e-4}),
    "TRPO": (400_000, 8, {"n_steps": 512, "batch_size": 512, "target_kl": 0.03}),
    "A2C": (300_000, 8, {"n_steps": 16, "learning_rate": 1e-3}),
    "ARS": (400_000, 8, {"n_delta": 4, "n_top": 2, "alive_bonus_offset": -0.9}),
    "SAC": (25_000, 1, {**_OFF_POLICY, "policy_kwargs": {"net_arch": [64, 64]}}),
    "TQC": (25_000, 1, {**_OFF_POLICY, "policy_kwargs": {"net_arch": [64, 64], "n_quantiles": 9}}),
}


@dataclass(frozen=True, eq=False)
class Agent:
    """A policy that adds Gaussian `noise` to the actions of a trained model."""

    env_id: str
    algorithm: str
    noise: float = 0.0

    @cached_property
    def _loaded(self) -> tuple[Any, Any]:
        import sb3_contrib
        import stable_baselines3 as sb3
        from stable_baselines3.common.env_util import make_vec_env
        from stable_baselines3.common.vec_env import VecNormalize

        kind = getattr(sb3, self.algorithm, None) or getattr(sb3_contrib, self.algorithm)
        stem = cache_dir() / "agents" / f"{self.env_id}-{self.algorithm}"
        path, statistics = stem.with_suffix(".zip"), str(stem.with_suffix(".pkl"))
        if not path.exists():
            steps, copies, settings = RECIPES[self.algorithm]
            ars, scaled = self.algorithm == "ARS", copies > 1
            env = make_vec_env(self.env_id, 1 if ars else copies, seed=0)
            env = VecNormalize(env, norm_obs=scaled, norm_reward=scaled and not ars)
            policy = "LinearPolicy" if ars else "MlpPolicy"
            model = kind(policy, env, seed=0, device="cpu", **settings).learn(steps)
            stem.parent.mkdir(parents=True, exist_ok=True)
            env.save(statistics)
            model.save(path)
        scaler = VecNormalize.load(statistics, make_vec_env(self.env_id))
        return kind.load(path, device="cpu"), scaler

    @property
    def digest(self) -> str:
        weights = (w.numpy().tobytes() for w in self._loaded[0].policy.state_dict().values())
        return hashlib.sha256(b"".join(weights) + repr(self.noise).encode()).hexdigest()[:16]

    def __call__(self, observations: Array) -> Array:
        return self.act(observations, np.random)

    def act(self, observations: Array, rng: Generator | Any) -> Array:
        model, scaler = self._loaded
        actions = model.predict(scaler.normalize_obs(observations), deterministic=True)[0]
        if self.noise:
            actions = (actions + self.noise * rng.standard_normal(actions.shape)).clip(-1, 1)
        return actions.astype(np.float32)


@dataclass(frozen=True)
class AgentsTask(ControlTask):
    """Every agent writes an equal share of the log, with `NOISE[log]` on its actions."""

    @property
    def policies(self) -> dict[str, Any]:
        return dict(zip(RECIPES, self.levels.values(), strict=True))

    @property
    def loggers(self) -> list[Any]:
        return [replace(agent, noise=NOISE[self.log]) for agent in self.policies.values()]


def load_agents(task: str, log: str, seed: int, rows: int = ROWS) -> AgentsTask:
    agents: list[Any] = [Agent(ENVIRONMENTS[task].id, algorithm) for algorithm in RECIPES]
    return AgentsTask(task, log, seed, rows, dict(enumerate(agents)))
