"""Logs and Monte Carlo values from a batched twin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from specope.envs.twins import Array, Twin

# Probabilities [n, k] for a discrete twin. For a continuous one, (observations, rng) -> actions.
Policy = Callable[..., Array]
Columns = dict[str, Array]

_BATCH = 4096


@dataclass(frozen=True)
class MonteCarlo:
    """The mean discounted return of some episodes, with its standard error."""

    value: float
    stderr: float
    episodes: int

    @classmethod
    def from_returns(cls, returns: Array) -> "MonteCarlo":
        """Summarise at least two independent returns."""
        n = len(returns)
        return cls(float(returns.mean()), float(returns.std(ddof=1) / np.sqrt(n)), n)

    def __float__(self) -> float:
        return self.value


def draw(probabilities: Array, rng: Generator) -> Array:
    """One index from each row of `probabilities` [n, k]."""
    cumulative = np.ascontiguousarray(probabilities.T).cumsum(axis=0)
    return (cumulative <= rng.random(len(probabilities)) * cumulative[-1]).sum(axis=0)


def act(twin: Twin, policy: Policy, observations: Array, rng: Generator) -> Array:
    """One action of `policy` for each observation."""
    if twin.n_actions is None:
        return policy(observations, rng)
    return draw(policy(observations), rng)


def discounted_returns(twin: Twin, policy: Policy, n: int, gamma: float, rng: Generator) -> Array:
    """The returns of n episodes, each run until it terminates or its discount falls below 1e-5."""
    returns, running = np.zeros(n), np.arange(n)
    state, discount = twin.reset(n, rng), 1.0
    while running.size and discount > 1e-5:
        state, rewards, ended = twin.step(state, act(twin, policy, twin.observe(state), rng), rng)
        returns[running] += discount * rewards
        discount *= gamma
        if ended.any():
            state, running = state.compress(~ended, axis=1), running[~ended]
    return returns


def value_within(
    twin: Twin, policy: Policy, gamma: float, stderr: float, rng: Generator
) -> MonteCarlo:
    """Run batches of episodes until the standard error of their mean is at most `stderr`."""
    batches = []
    while True:
        batches.append(discounted_returns(twin, policy, _BATCH, gamma, rng))
        estimate = MonteCarlo.from_returns(np.concatenate(batches))
        if estimate.stderr <= stderr:
            return estimate


def log_episodes(
    twin: Twin,
    policies: Sequence[Policy],
    size: int,
    rng: Generator,
    time_limit: int | None = None,
) -> Columns:
    """The arguments of a `Dataset` of at least `size` rows, shared evenly among `policies`.

    Episodes are whole and are taken in the order they began, not the order they ended, which would
    favour short ones. `time_limit` truncates them.
    """
    parts, rows = [], 0
    for stage, policy in enumerate(policies, 1):
        while (missing := -(-size * stage // len(policies)) - rows) > 0:
            n = min(_BATCH, -(-missing // (time_limit or 32)))
            parts.append(log_batch(twin, policy, n, rng, missing, time_limit))
            rows += len(parts[-1]["rewards"])
    return join(parts)


def join(parts: Sequence[Columns]) -> Columns:
    """One log after another."""
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def log_batch(
    twin: Twin,
    policy: Policy,
    n: int,
    rng: Generator,
    size: float = np.inf,
    time_limit: int | None = None,
) -> Columns:
    """Run n episodes, and keep those that begin within the first `size` rows."""
    state = twin.reset(n, rng)
    observations, running, lengths = twin.observe(state), np.arange(n), np.zeros(n, np.int64)
    steps: list[tuple[Array, ...]] = []
    while running.size:
        actions = act(twin, policy, observations, rng)
        state, rewards, ended = twin.step(state, actions, rng)
        following = twin.observe(state)
        cut = ~ended & (len(steps) + 1 == time_limit)
        steps.append((running, observations, actions, rewards, following, ended, cut))
        lengths[running] += 1
        # Once the episodes before it fill the log, an episode will never be needed.
        needed = int(np.searchsorted(lengths.cumsum(), size)) + 1
        keep = ~(ended | cut) & (running < needed)
        state, observations, running = state[:, keep], following[keep], running[keep]
    episode, *columns = zip(*steps, strict=True)
    order = np.argsort(np.concatenate(episode), kind="stable")[: lengths[:needed].sum()]
    names = "observations", "actions", "rewards", "next_observations", "terminated", "truncated"
    return {name: np.concatenate(c)[order] for name, c in zip(names, columns, strict=True)}
