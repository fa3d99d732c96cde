"""Cartpole, Mountain Car and Catch under the protocol of Chen et al. (2022)."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from gymnasium.spaces import Discrete
from numpy.random import Generator

from specope.datasets.policies import GreedyNetwork
from specope.envs.simulate import Columns, Policy, log_episodes, value_within
from specope.envs.twins import BSUITE, ActionNoise

_WEIGHTS = Path(__file__).with_name("weights")
_GAMMA = 0.99
NEAR_EPSILON = 0.3
# Rows in a log, standard error of a true value, and range of returns.
_TASKS = {
    "cartpole": (700_000, 0.05, (0.0, 1 / (1 - _GAMMA))),
    "mountain_car": (150_000, 0.02, (-1 / (1 - _GAMMA), 0.0)),
    "catch": (20_000, 0.002, (-(_GAMMA**8), _GAMMA**8)),
}


class BsuiteSource:
    """A bsuite task, with the networks that `envs/train.py` trained for it."""

    gamma = _GAMMA

    def __init__(self, name: str, noise: float) -> None:
        from safetensors import safe_open

        self.noise, self.action_space = noise, Discrete(3)
        self.size, self._stderr, self.return_range = _TASKS[name]
        self._twin = ActionNoise(BSUITE[name], noise)
        path = _WEIGHTS / f"{name}.safetensors"
        self.fingerprint = hashlib.sha256(path.read_bytes()).hexdigest()
        with safe_open(path, framework="numpy") as file:
            self._roles = json.loads(file.metadata()["roles"])
            self._weights = {key: file.get_tensor(key) for key in sorted(file.keys())}

    def _policy(self, network: str, epsilon: float) -> GreedyNetwork:
        layers = [w for key, w in self._weights.items() if key.startswith(f"{network}.")]
        return GreedyNetwork(tuple(layer.astype(np.float32) for layer in layers), epsilon)

    def candidates(self, target: int) -> dict[str, Policy]:
        first, *others = self._roles["targets"][target]
        policies: dict[str, Policy] = {"target": self._policy(*first)}
        for network, epsilon in others:
            snapshot = "target" if network == first[0] else network.split(".")[1]
            policies[f"{snapshot}-eps{epsilon:g}"] = self._policy(network, epsilon)
        return policies

    def log(self, regime: str, target: int, size: int, rng: Generator) -> Columns:
        roles = self._roles["logger"] if regime == "offline" else self._roles["targets"][target]
        policies = [self._policy(*role) for role in roles]
        if regime == "near":
            policies = [replace(policies[0], epsilon=NEAR_EPSILON)]
        return log_episodes(self._twin, policies, size, rng)

    def value(self, policy: Policy, rng: Generator) -> tuple[float, float]:
        estimate = value_within(self._twin, policy, self.gamma, self._stderr, rng)
        return estimate.value, estimate.stderr
