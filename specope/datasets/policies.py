"""The tasks' reference policies: batched, picklable and free of torch."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from specope.envs.twins import Array


@dataclass(frozen=True, eq=False)
class GreedyNetwork:
    """Epsilon-greedy in the outputs of a ReLU network.

    Each layer is a float32 matrix [inputs + 1, outputs] whose last row is the bias.
    """

    layers: tuple[Array, ...] = field(repr=False)
    epsilon: float

    def __call__(self, observations: ArrayLike) -> Array:
        """Action probabilities [n, k]."""
        hidden = np.asarray(observations, np.float32)
        inputs = len(self.layers[0]) - 1
        if hidden.ndim < 2 or np.prod(hidden.shape[1:]) != inputs:
            raise ValueError(
                f"`observations` has shape {hidden.shape}, but this policy takes a batch with "
                f"{inputs} numbers in each row. For one observation, pass `observation[None]`."
            )
        hidden = hidden.reshape(len(hidden), inputs)
        for depth, layer in enumerate(self.layers):
            if depth:
                np.maximum(hidden, 0, out=hidden)
            hidden = hidden @ layer[:-1]
            hidden += layer[-1]
        k = hidden.shape[1]
        by_best_action = (1 - self.epsilon) * np.eye(k) + self.epsilon / k
        return by_best_action.take(hidden.argmax(axis=1), axis=0)


@dataclass(frozen=True, eq=False)
class Table:
    """Looks up action probabilities [states, k] for integer states."""

    probabilities: Array = field(repr=False)

    def __call__(self, observations: ArrayLike) -> Array:
        """Action probabilities [n, k]."""
        return self.probabilities[np.asarray(observations).reshape(-1)]


@dataclass(frozen=True)
class SwingUp:
    """A pendulum controller that pumps energy, then balances near the top.

    Attributes:
        strength: The largest torque that the controller asks for.
        sigma: The standard deviation of Gaussian noise on its torque.
        epsilon: The probability of a uniform torque instead.
    """

    strength: float = 2.0
    sigma: float = 0.3
    epsilon: float = 0.0

    def __call__(self, observations: ArrayLike, rng: Generator | None = None) -> Array:
        """One draw of torques [n, 1] in [-2, 2], from `rng` or else NumPy's global stream."""
        cos, sin, spin = np.asarray(observations, np.float32).T
        missing_energy = 15 * (1 - cos) - spin**2 / 2  # Zero on the swing that stops at the top.
        pump = np.where(spin < 0, -missing_energy, missing_energy)
        balance = -10 * sin - 2 * spin
        torque = np.where(cos > 0.85, balance, pump).clip(-self.strength, self.strength)
        source, n = rng or np.random, len(torque)
        torque = torque + self.sigma * source.standard_normal(n)
        if self.epsilon:
            torque = np.where(source.random(n) < self.epsilon, source.uniform(-2, 2, n), torque)
        return torque.clip(-2, 2).astype(np.float32)[:, None]
