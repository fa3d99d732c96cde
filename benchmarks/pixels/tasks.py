"""The family: each task's logs, policies and true values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.pixels.camera import Camera
from benchmarks.pixels.worlds import Cartpole, Catch, Chase, Crane, MountainCar, Pendulum, World
from specope import Dataset
from specope.envs.simulate import draw
from specope.envs.twins import Array

_AT_ONCE, _TRUE_EPISODES, _NEGLIGIBLE = 50, 1000, 0.01


@dataclass(frozen=True)
class Player:
    """A world's rule, with a uniform action in `epsilon` of the steps. It takes either view."""

    camera: Camera
    epsilon: float
    flawed: bool = False

    def __call__(self, observations: Array, rng: Any = np.random) -> Array:
        world = self.camera.world
        if observations.dtype == np.uint8:
            states = self.camera.read(observations)
        elif isinstance(world, Pendulum):
            states = np.c_[np.arctan2(observations[:, 1], observations[:, 0]), observations[:, 2]]
        else:
            states = observations
        actions = world.rule(states, self.flawed)
        if world.n_actions:
            return (1 - self.epsilon) * np.eye(3)[actions] + self.epsilon / 3
        slips = rng.random(actions.shape) < self.epsilon
        torques = np.where(slips, rng.uniform(-2, 2, slips.shape), actions)
        return (torques + rng.normal(0, 0.3, slips.shape)).clip(-2, 2).astype(np.float32)


@dataclass(frozen=True)
class Task:
    """`as_numbers` shows the policies and the log the task's own numbers, in place of frames."""

    camera: Camera
    rows: int = 20_000
    as_numbers: bool = False

    @property
    def world(self) -> World:
        return self.camera.world

    @property
    def policies(self) -> dict[str, Player]:
        players = {f"epsilon {e:g}": Player(self.camera, e) for e in (0.05, 0.35, 0.8)}
        return players | {"flawed": Player(self.camera, 0.2, flawed=True)}

    def play(self, player: Player, n: int, steps: int, rng: Generator) -> Iterator[dict[str, Any]]:
        """Each step of n episodes, for those that go on."""
        world, camera = self.world, self.camera
        states, drifts, live = world.start(n, rng), camera.new_drifts(n, rng), np.arange(n)

        def see(step: int, before: Any) -> Array:
            if self.as_numbers:
                return world.numbers(states)
            frames = camera.draw(states, drifts[..., live], step, rng)
            return np.hstack([frames if before is None else before[:, camera.channels :], frames])

        seen = see(0, None)
        for step in range(steps):
            answers = player(seen, rng)
            actions = draw(answers, rng) if world.n_actions else answers
            states, rewards, ended = world.step(states, actions, rng)
            following = see(step + 1, seen)
            yield {
                "observations": seen,
                "actions": actions,
                "rewards": rewards,
                "next_observations": following,
                "terminated": ended,
                "episode_id": live,
            }
            states, seen, live = states[~ended], following[~ended], live[~ended]
            if not len(live):
                return

    def log(self, seed: int) -> Dataset:
        """Whole episodes, until there are `rows` or more, of the rule with an epsilon of 0.5."""
        rng, logger = np.random.default_rng(seed), Player(self.camera, 0.5)
        parts: list[dict[str, Any]] = []
        while sum(len(part["rewards"]) for part in parts) < self.rows:
            first = _AT_ONCE * len(parts)
            for part in self.play(logger, _AT_ONCE, self.world.longest, rng):
                parts.append(part | {"episode_id": first + part["episode_id"]})
        order = np.argsort(np.concatenate([part["episode_id"] for part in parts]), kind="stable")
        return Dataset(**{key: np.concatenate([p[key] for p in parts])[order] for key in parts[0]})

    def true_values(self) -> dict[str, float]:
        """By Monte Carlo. Only what a policy reads is drawn."""
        plain = replace(self, camera=replace(self.camera, channels=1, moving=False))
        gamma, values = self.world.gamma, {}
        steps = int(np.log(_NEGLIGIBLE) / np.log(gamma))
        episodes = _TRUE_EPISODES * 32 // self.camera.side * (20 if self.world.longest < 20 else 1)
        for name, player in plain.policies.items():
            played = plain.play(player, episodes, steps, np.random.default_rng(0))
            paid = [gamma**step * part["rewards"].sum() for step, part in enumerate(played)]
            rest = paid[-1] * gamma / (1 - gamma) if len(paid) == steps else 0.0
            values[name] = float(sum(paid) + rest) / episodes
        return values


def _pair(name: str, world: World, rows: int = 20_000) -> dict[str, Task]:
    still, moving = (Task(Camera(world, moving=moving), rows) for moving in (False, True))
    return {name: still, f"{name}-moving": moving}


TUNED = _pair("mountain_car", MountainCar()) | _pair("pendulum", Pendulum())
TUNED |= _pair("cartpole", Cartpole()) | _pair("catch", Catch(), 10_000)
TUNED["pendulum-colour"] = Task(Camera(Pendulum(), side=84, channels=3, moving=True), 10_000)
HELD_OUT = _pair("chase", Chase()) | _pair("crane", Crane())
TASKS = TUNED | HELD_OUT
