"""The tasks' dynamics, what there is to see of them, and rules that play them.

A state is [n, d]: the *pose*, which one frame shows, and then its speed. A step moves the pose by
the new speed, so two frames in a row hold the whole state. Places in a frame run from 0 to 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from specope.datasets.policies import SwingUp
from specope.envs import twins
from specope.envs.twins import Array, Step

# The centre [2, n], as x and y, of what is bright between two heights of a frame.
Locate = Callable[[float, float], Array]


class World(ABC):
    """`seconds` is the length of a step, and `longest` the number after which a log cuts off."""

    gamma, seconds, longest = 0.95, 0.05, 60
    n_actions: int | None = 3

    @abstractmethod
    def start(self, n: int, rng: Generator) -> Array: ...

    @abstractmethod
    def step(self, states: Array, actions: Array, rng: Generator) -> Step: ...

    @abstractmethod
    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        """The x and y of each bright spot."""

    @abstractmethod
    def pose_from(self, locate: Locate) -> Array:
        """The inverse of `spots`, with which a policy reads a frame."""

    @abstractmethod
    def rule(self, states: Array, flawed: bool) -> Array:
        """The actions of a good controller, or of one with a flaw."""

    def state_from(self, before: Array, now: Array) -> Array:
        return np.hstack([now, (now - before) / self.seconds])

    def numbers(self, states: Array) -> Array:
        """The task's own observation."""
        return states.astype(np.float32)


class MountainCar(World):
    """Gymnasium's, in steps three times as long."""

    gamma, seconds, longest = 0.98, 3.0, 120

    def start(self, n: int, rng: Generator) -> Array:
        return np.c_[rng.uniform(-0.7, -0.3, n), np.zeros(n)]

    def step(self, states: Array, actions: Array, rng: Generator) -> Step:
        x, speed = states.T
        speed = speed + self.seconds * (0.001 * (actions - 1) - 0.0025 * np.cos(3 * x))
        moved = (x + self.seconds * speed.clip(-0.07, 0.07)).clip(-1.2, 0.6)
        return self.state_from(x[:, None], moved[:, None]), np.full(len(x), -1.0), moved >= 0.5

    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        return [(0.1 + (poses[:, 0] + 1.2) / 2.25, 0.5 - 0.25 * np.sin(3 * poses[:, 0]))]

    def pose_from(self, locate: Locate) -> Array:
        return (locate(0, 1)[0][:, None] - 0.1) * 2.25 - 1.2

    def rule(self, states: Array, flawed: bool) -> Array:
        """It pushes the way that the car rolls. The flawed one coasts left of the valley."""
        x, speed = states.T
        return np.where(flawed & (x < -0.5), 1, np.where(speed > -0.004, 2, 0))


class Cartpole(World):
    """bsuite's, in steps five times as long, on a shorter track and with no clock."""

    gamma, longest = 0.97, 100

    def start(self, n: int, rng: Generator) -> Array:
        return np.c_[rng.uniform(-0.5, 0.5, n), rng.uniform(-0.2, 0.2, n), np.zeros((n, 2))]

    def step(self, states: Array, actions: Array, rng: Generator) -> Step:
        x, angle, speed, spin = states.T
        before = np.stack([x, speed, angle, spin, np.zeros_like(x)])
        change = (twins.Cartpole().step(before, actions, rng)[0] - before) / 0.01
        speeds = states[:, 2:] + self.seconds * change[[1, 3]].T
        poses = states[:, :2] + self.seconds * speeds
        fell = (np.abs(poses) > [1.5, 0.6]).any(1)
        return np.hstack([poses, speeds]), (~fell).astype(float), fell

    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        x, angle = 0.5 + poses[:, 0] / 6, poses[:, 1]
        return [(x + at * np.sin(angle), 0.8 - at * np.cos(angle)) for at in (0, 0.2, 0.4)]

    def pose_from(self, locate: Locate) -> Array:
        cart, whole = locate(0.72, 1), locate(0, 1)
        return np.c_[(cart[0] - 0.5) * 6, np.arctan2(whole[0] - cart[0], 0.8 - whole[1])]

    def rule(self, states: Array, flawed: bool) -> Array:
        """A linear controller. The flawed one leans to one side, and runs off the track."""
        push = states @ [0.0, 1.0, 0.0, 0.2] + (-0.1 if flawed else states @ [0.05, 0, 0.08, 0])
        return np.digitize(push, [-0.04, 0.04])


class Catch(World):
    """bsuite's. The pose is the ball's column and row, and the paddle's column."""

    gamma, seconds, longest = 0.99, 1.0, 9

    def start(self, n: int, rng: Generator) -> Array:
        return twins.Catch().reset(n, rng).T

    def step(self, states: Array, actions: Array, rng: Generator) -> Step:
        following, rewards, ended = twins.Catch().step(states.T, actions, rng)
        return following.T, rewards, ended

    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        column, row, paddle = poses.T
        return [(0.1 + column / 5, 0.1 + row / 14), (0.1 + paddle / 5, np.full(len(row), 0.9))]

    def pose_from(self, locate: Locate) -> Array:
        ball, paddle = locate(0, 0.79), locate(0.79, 1)
        return np.rint((np.c_[ball[0], ball[1], paddle[0]] - 0.1) * [5, 14, 5])

    def state_from(self, before: Array, now: Array) -> Array:
        return now

    def rule(self, states: Array, flawed: bool) -> Array:
        """It moves under the ball. The flawed one never goes to the outer columns."""
        goal = states[:, 0].clip(1, 3) if flawed else states[:, 0]
        return 1 + np.sign(goal - states[:, 2]).astype(np.int64)


class Pendulum(World):
    """Gymnasium's, whose action is a torque from -2 to 2."""

    gamma, longest, n_actions = 0.98, 100, None

    def start(self, n: int, rng: Generator) -> Array:
        angles = rng.permutation((np.arange(n) + rng.random(n)) / n)
        return np.c_[np.pi * (2 * angles - 1), np.zeros(n)]

    def step(self, states: Array, actions: Array, rng: Generator) -> Step:
        following, rewards, ended = twins.Pendulum().step(states.T, actions, rng)
        return following.T, rewards, ended

    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        angle = poses[:, 0]
        return [(0.5 + at * np.sin(angle), 0.5 - at * np.cos(angle)) for at in (0.18, 0.36)]

    def pose_from(self, locate: Locate) -> Array:
        x, y = locate(0, 1) - 0.5
        return np.arctan2(x, -y)[:, None]

    def state_from(self, before: Array, now: Array) -> Array:
        return np.hstack([now, ((now - before + np.pi) % (2 * np.pi) - np.pi) / self.seconds])

    def numbers(self, states: Array) -> Array:
        return twins.Pendulum().observe(states.T)

    def rule(self, states: Array, flawed: bool) -> Array:
        """It swings up and balances. The flawed one has half of the strength."""
        controller = SwingUp(strength=1.0 if flawed else 2.0, sigma=0.0)
        return controller(self.numbers(states), np.random.default_rng(0))


class Chase(World):
    """A ball wanders between two walls, and a heavy paddle is paid for staying under it."""

    gamma, seconds, longest = 0.96, 1.0, 80

    def start(self, n: int, rng: Generator) -> Array:
        return np.c_[rng.uniform(-0.8, 0.8, (n, 2)), np.zeros((n, 2))]

    def step(self, states: Array, actions: Array, rng: Generator) -> Step:
        ball, paddle, drift, speed = states.T
        drift = 0.95 * drift - 0.02 * ball**3 + rng.normal(0, 0.02, len(ball))
        poses = np.c_[ball + drift, paddle + 0.8 * speed + 0.05 * (actions - 1)].clip(-1, 1)
        rewards = np.exp(-np.square((poses[:, 0] - poses[:, 1]) / 0.2))
        return self.state_from(states[:, :2], poses), rewards, np.zeros(len(ball), bool)

    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        return [(0.5 + 0.4 * poses[:, i], np.full(len(poses), y)) for i, y in enumerate((0.3, 0.7))]

    def pose_from(self, locate: Locate) -> Array:
        return (np.c_[locate(0, 0.5)[0], locate(0.5, 1)[0]] - 0.5) / 0.4

    def rule(self, states: Array, flawed: bool) -> Array:
        """It heads for where the ball will be. The flawed one keeps out of the right third."""
        ball, paddle, drift, speed = states.T
        goal = np.minimum(ball + 2 * drift, 0.3 if flawed else 1)
        return np.digitize(goal - paddle - 2 * speed, [-0.05, 0.05])


class Crane(World):
    """A trolley, pushed by a force from -2 to 2, is to bring a swinging load to rest at 0."""

    gamma, seconds, longest, n_actions = 0.97, 0.2, 80, None

    def start(self, n: int, rng: Generator) -> Array:
        return np.c_[rng.uniform(-0.8, 0.8, n), rng.uniform(-0.5, 0.5, n), np.zeros((n, 2))]

    def step(self, states: Array, actions: Array, rng: Generator) -> Step:
        _, angle, speed, spin = states.T
        push = actions[:, 0] - speed
        changes = np.c_[push, -4 * np.sin(angle) - push * np.cos(angle) - 0.2 * spin]
        poses = states[:, :2] + self.seconds * (states[:, 2:] + self.seconds * changes)
        poses = poses.clip([-1, -0.7], [1, 0.7])
        rewards = -np.abs(poses[:, 0] + np.sin(poses[:, 1]))
        return self.state_from(states[:, :2], poses), rewards, np.zeros(len(angle), bool)

    def spots(self, poses: Array) -> list[tuple[Array, Array]]:
        x, angle = 0.5 + poses[:, 0] / 6, poses[:, 1]
        return [(x + at * np.sin(angle), 0.2 + at * np.cos(angle)) for at in (0, 0.4)]

    def pose_from(self, locate: Locate) -> Array:
        trolley, load = locate(0, 0.35), locate(0.35, 1)
        return np.c_[(trolley[0] - 0.5) * 6, np.arctan2(load[0] - trolley[0], load[1] - 0.2)]

    def rule(self, states: Array, flawed: bool) -> Array:
        """A linear controller. The flawed one stops short of the place."""
        return ((states @ [-1.5, 0, -1, 1])[:, None] - 0.6 * flawed).clip(-2, 2)
