"""Our own small agents for gymnasium's classic-control and Box2D tasks, and for four of MuJoCo."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from specope.envs.simulate import draw
from specope.envs.twins import Array

WEIGHTS = Path(__file__).with_name("classic.safetensors")


@dataclass(frozen=True, eq=False, repr=False)
class LinearAgent:
    """`weights` is [observation and a constant, actions].

    `noise` is the chance of a random action if they are `discrete`, and else a standard deviation.
    """

    weights: Array
    discrete: bool
    noise: float = 0.0

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.weights.tobytes() + repr(self.noise).encode()).hexdigest()[:16]

    def __call__(self, observations: Array) -> Array:
        """Probabilities [n, k], or actions [n, m] drawn with NumPy's global generator."""
        if not self.discrete:
            return self.act(observations, np.random)
        k = self.weights.shape[1]
        return (1 - self.noise) * np.eye(k)[self._scores(observations).argmax(1)] + self.noise / k

    def act(self, observations: Array, rng: Any) -> Array:
        if self.discrete:
            return draw(self(observations), rng)
        mean = np.tanh(self._scores(observations))
        return np.float32((mean + self.noise * rng.standard_normal(mean.shape)).clip(-1, 1))

    def _scores(self, observations: Array) -> Array:
        return observations @ self.weights[:-1] + self.weights[-1]


def read_classic(task: str, discrete: bool, noise: float) -> dict[int, LinearAgent]:
    """The agents that `train_classic` stored, by level."""
    levels = enumerate(load_file(WEIGHTS)[task])
    return {level: LinearAgent(weights, discrete, noise) for level, weights in levels}
