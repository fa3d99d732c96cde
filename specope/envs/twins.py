"""Batched NumPy twins of the benchmark environments.

A twin holds no state. It maps the states of n episodes, kept as a float64 array [d, n], to their
successors. Observations and actions have a row for each episode, as policies expect.
"""

import numbers
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from specope.support.advice import AdvisedError, Option

Array = NDArray[Any]
Step = tuple[Array, Array, Array]


class Twin(Protocol):
    """Many episodes of one environment, advanced together."""

    @property
    def n_actions(self) -> int | None:
        """The number of actions, or None if they are continuous."""

    def reset(self, n: int, rng: Generator) -> Array:
        """Draw n start states."""

    def observe(self, state: Array) -> Array:
        """What the agent sees, [n, ...]."""

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        """The next states, the rewards [n] and which episodes have terminated [n]."""


class Cartpole:
    """bsuite's Cartpole. State: position, velocity, angle, angular velocity, seconds elapsed."""

    n_actions = 3

    def reset(self, n: int, rng: Generator) -> Array:
        return np.vstack([rng.uniform(-0.05, 0.05, (4, n)), np.zeros(n)])

    def observe(self, state: Array) -> Array:
        x, speed, angle, spin, clock = state
        columns = [x / 3, speed / 3, np.sin(angle), np.cos(angle), spin, clock / 10]
        return np.stack(columns, axis=1, dtype=np.float32)

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        _, speed, angle, spin, _ = state
        mass, pole_mass, half_length, gravity = 1.1, 0.1, 0.5, 9.8
        sin, cos = np.sin(angle), np.cos(angle)
        push = (10.0 * (actions - 1) + pole_mass * half_length * spin**2 * sin) / mass
        inertia = half_length * (4 / 3 - pole_mass * cos**2 / mass)
        spin_rate = (gravity * sin - cos * push) / inertia
        speed_rate = push - pole_mass * half_length * spin_rate * cos / mass
        rates = np.stack([speed, speed_rate, spin, spin_rate, np.ones_like(spin)])
        state = state + 0.01 * rates
        # An episode ends long before the angle could wrap, so no cosine is needed here.
        balanced = (np.abs(state[2]) < np.arccos(0.8)) & (np.abs(state[0]) < 3)
        return state, balanced.astype(np.float64), ~balanced | (state[4] > 10)


class MountainCar:
    """bsuite's Mountain Car. State: position, velocity, steps taken."""

    n_actions = 3

    def reset(self, n: int, rng: Generator) -> Array:
        return np.vstack([rng.uniform(-0.6, -0.4, n), np.zeros((2, n))])

    def observe(self, state: Array) -> Array:
        return np.stack([state[0], state[1], state[2] / 1000], axis=1, dtype=np.float32)

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        x, speed, clock = state
        speed = (speed + (0.001 * (actions - 1) - 0.0025 * np.cos(3 * x))).clip(-0.07, 0.07)
        x = (x + speed).clip(-1.2, 0.6)
        speed[(x == -1.2) & (speed < 0)] = 0
        clock = clock + 1
        return np.stack([x, speed, clock]), np.full(len(x), -1.0), (x >= 0.5) | (clock >= 1000)


class Catch:
    """bsuite's Catch. State: the ball's column, the ball's row, the paddle's column."""

    n_actions = 3

    def reset(self, n: int, rng: Generator) -> Array:
        return np.stack([rng.integers(5, size=n), np.zeros(n), np.full(n, 2.0)])

    def observe(self, state: Array) -> Array:
        column, row, paddle = state.astype(np.intp)
        episodes = np.arange(len(row))
        boards = np.zeros((len(row), 10, 5), np.float32)
        boards[episodes, row, column] = 1
        boards[episodes, 9, paddle] = 1
        return boards

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        column, row, paddle = state[0], state[1] + 1, (state[2] + actions - 1).clip(0, 4)
        landed = row == 9
        rewards = np.where(landed, np.where(paddle == column, 1.0, -1.0), 0.0)
        return np.stack([column, row, paddle]), rewards, landed


class Pendulum:
    """Gymnasium's Pendulum-v1, without its time limit. State: angle, angular velocity."""

    n_actions = None

    def reset(self, n: int, rng: Generator) -> Array:
        return np.stack([rng.uniform(-np.pi, np.pi, n), rng.uniform(-1, 1, n)])

    def observe(self, state: Array) -> Array:
        return np.stack([np.cos(state[0]), np.sin(state[0]), state[1]], axis=1, dtype=np.float32)

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        angle, spin = state
        torque = actions[:, 0].astype(np.float64).clip(-2, 2)
        from_upright = (angle + np.pi) % (2 * np.pi) - np.pi
        costs = from_upright**2 + 0.1 * spin**2 + 0.001 * torque**2
        spin = (spin + 0.05 * (15 * np.sin(angle) + 3 * torque)).clip(-8, 8)
        return np.stack([angle + 0.05 * spin, spin]), -costs, np.zeros(len(spin), bool)


def check_noise(noise: object) -> float:
    """`noise` as a float, if it is a probability."""
    if isinstance(noise, numbers.Real) and 0 <= float(noise) <= 1:
        return float(noise)
    raise AdvisedError(
        f"`%s` is {noise!r}, but must be a probability from 0 to 1, such as 0.2.", Option("noise")
    )


@dataclass(frozen=True)
class ActionNoise:
    """A discrete twin that replaces each action by a uniform one with probability `noise`."""

    twin: Twin
    noise: float

    @property
    def n_actions(self) -> int | None:
        return self.twin.n_actions

    def reset(self, n: int, rng: Generator) -> Array:
        return self.twin.reset(n, rng)

    def observe(self, state: Array) -> Array:
        return self.twin.observe(state)

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        n = len(actions)
        uniform = rng.integers(self.n_actions or 0, size=n)
        return self.twin.step(state, np.where(rng.random(n) < self.noise, uniform, actions), rng)


BSUITE: dict[str, Twin] = {"cartpole": Cartpole(), "mountain_car": MountainCar(), "catch": Catch()}
