"""The real bsuite environments, with action noise, behind the dm_env and gymnasium interfaces."""

import importlib
from typing import Any

import dm_env
import gymnasium
import numpy as np
from dm_env import specs
from gymnasium.envs.registration import EnvSpec

from specope.envs.twins import Array, check_noise

_HUGE = float(np.finfo(np.float32).max)
# The class in bsuite, and the bounds of an observation.
_ENVIRONMENTS: dict[str, tuple[str, Any, Any]] = {
    "cartpole": ("Cartpole", [-2, -_HUGE, -1, -1, -_HUGE, 0], [2, _HUGE, 1, 1, _HUGE, 1.01]),
    "mountain_car": ("MountainCar", [-1.2, -0.07, 0], [0.6, 0.07, 1]),
    "catch": ("Catch", np.zeros((10, 5)), np.ones((10, 5))),
}


class DmEnv(dm_env.Environment):
    """A bsuite environment whose action is replaced by a uniform one with probability `noise`."""

    def __init__(self, name: str, noise: float = 0.0, seed: int | None = None) -> None:
        if not isinstance(name, str) or name not in _ENVIRONMENTS:
            raise ValueError(f"`name` is {name!r}. Choose one of: {', '.join(_ENVIRONMENTS)}.")
        self._noise = check_noise(noise)
        title, low, high = _ENVIRONMENTS[name]
        self._spec = specs.BoundedArray(np.shape(low), np.float32, low, high, "observation")
        self._rng = np.random.default_rng(seed)
        module = importlib.import_module(f"bsuite.environments.{name}")
        self._inner = getattr(module, title)(seed=int(self._rng.integers(2**32)))

    def reset(self) -> dm_env.TimeStep:
        return self._reshape(self._inner.reset())

    def step(self, action: Any) -> dm_env.TimeStep:
        # bsuite itself would read 7 as a sevenfold push.
        if np.ndim(action) or action not in (0, 1, 2):
            raise ValueError(f"`action` is {action!r}, but must be 0, 1 or 2.")
        if self._rng.random() < self._noise:
            action = self._rng.integers(3)
        return self._reshape(self._inner.step(int(action)))

    def observation_spec(self) -> specs.BoundedArray:
        return self._spec

    def action_spec(self) -> specs.DiscreteArray:
        return specs.DiscreteArray(3, name="action")

    def _reshape(self, step: dm_env.TimeStep) -> dm_env.TimeStep:
        """Drop the leading axis of length 1 that bsuite puts on vectors."""
        return step._replace(observation=step.observation.reshape(self._spec.shape))


class GymEnv(gymnasium.Env):
    """`DmEnv` behind the gymnasium interface. Time limits are terminations, as in bsuite."""

    def __init__(self, name: str, noise: float = 0.0) -> None:
        self._name, self._noise, self._running = name, noise, False
        spec = DmEnv(name, noise).observation_spec()
        self.observation_space = gymnasium.spaces.Box(spec.minimum, spec.maximum)
        self.action_space = gymnasium.spaces.Discrete(3)
        self.spec = EnvSpec(
            f"specope/{name}-v0", f"{__name__}:GymEnv", kwargs={"name": name, "noise": noise}
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        # bsuite takes a seed only when it is built.
        self._inner = DmEnv(self._name, self._noise, int(self.np_random.integers(2**63)))
        self._running = True
        return self._inner.reset().observation, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("No episode is running. Call `reset` first.")
        step = self._inner.step(action)
        self._running = not step.last()
        return step.observation, float(step.reward), step.last(), False, {}


def make(name: str, *, noise: float = 0.0) -> gymnasium.Env:
    """The real bsuite task as a gymnasium environment.

    Args:
        name: "cartpole", "mountain_car" or "catch".
        noise: The probability that an action is replaced by a uniform one.
    """
    return GymEnv(name, noise)


def make_dm_env(name: str, *, noise: float = 0.0, seed: int | None = None) -> dm_env.Environment:
    """The environment of `make`, with the same observations, as a `dm_env.Environment`."""
    return DmEnv(name, noise, seed)
