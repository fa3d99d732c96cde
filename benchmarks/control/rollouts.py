"""Logs and returns from gymnasium environments that step together, so a policy sees batches."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.random import Generator

from benchmarks.control.policies import Policy
from specope.envs.simulate import Columns
from specope.envs.twins import Array

_WIDTH = 16  # Environments at a time. More would waste steps past the end of a log.


class Step(NamedTuple):
    """One row of a log, under the names of `Dataset`'s arguments."""

    observations: Array
    actions: Array
    rewards: float
    next_observations: Array
    terminated: bool
    truncated: bool


def _steps(
    env_id: str, policy: Policy, rng: Generator, wanted: Callable[[int], bool], **options: Any
) -> Iterator[tuple[int, Step]]:
    """Steps, each with the number of its episode. An episode runs only while it is `wanted`."""
    with ExitStack() as stack:
        idle: list[gym.Env] = []
        running: dict[int, tuple[gym.Env, Array]] = {}
        begun = 0
        while True:
            while len(running) < _WIDTH and wanted(begun):
                env = idle.pop() if idle else stack.enter_context(gym.make(env_id, **options))
                running[begun] = env, np.float32(env.reset(seed=int(rng.integers(2**63)))[0])
                begun += 1
            if not running:
                return
            actions = policy.act(np.stack([seen for _, seen in running.values()]), rng)
            for (episode, (env, seen)), action in zip(list(running.items()), actions, strict=True):
                following, reward, ended, cut, _ = env.step(action)
                following = np.float32(following)
                yield episode, Step(seen, action, float(reward), following, ended, cut)
                running[episode] = env, following
                if ended or cut or not wanted(episode):
                    idle.append(running.pop(episode)[0])


def record(env_id: str, policy: Policy, rows: int, rng: Generator, **options: Any) -> Columns:
    """Exactly `rows` rows, with the last episode truncated to fit.

    Episodes are taken in the order they began. The order they ended would favour short ones.
    The `options` go to `gymnasium.make`.
    """
    episodes: dict[int, list[Step]] = {}
    total = 0

    def wanted(episode: int) -> bool:
        return total < rows or sum(len(e) for k, e in episodes.items() if k <= episode) < rows

    for episode, step in _steps(env_id, policy, rng, wanted, **options):
        episodes.setdefault(episode, []).append(step)
        total += 1
    kept = [step for episode in episodes.values() for step in episode][:rows]
    columns = dict(zip(Step._fields, map(np.array, zip(*kept, strict=True)), strict=True))
    columns["truncated"][-1] = True
    columns["truncated"] &= ~columns["terminated"]
    return columns


def discounted_returns(
    env_id: str, policy: Policy, n: int, gamma: float, horizon: int, rng: Generator, **options: Any
) -> Array:
    """The returns of n episodes, each to its ending or to step `horizon`."""
    returns, discounts = np.zeros(n), np.ones(n)
    steps = _steps(env_id, policy, rng, lambda k: k < n, max_episode_steps=horizon, **options)
    for episode, step in steps:
        returns[episode] += discounts[episode] * step.rewards
        discounts[episode] *= gamma
    return returns
