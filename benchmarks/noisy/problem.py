"""A noisy problem: its rules, the logs that they give, and the true values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from specope import Dataset
from specope.data.arrays import Array

# From states [n, p] to probabilities [n, k], or to the mean [n, m] of a continuous action.
Rule = Callable[[Array], Array]
# From states and actions to rewards, next states and endings. One step gives the rewards alone.
Step = Callable[[Array, Array, Generator], Any]

_NEGLIGIBLE = 1e-4


class Truth(NamedTuple):
    """`halves` are the policy's values from the starts that `Problem.half` tells apart."""

    value: float
    gain: float
    halves: tuple[float, float]
    scale: float  # The standard deviation of one episode's return under the policy.

    @property
    def lift(self) -> float:
        """The gain as a share of the size of the logger's value."""
        return self.gain / abs(self.value - self.gain)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Attributes:
    steps: The length of a logged episode, unless it ends sooner.
    logger_noise, policy_noise: The deviations of continuous actions about their rule's.
    propensities: Whether the log has them.
    labels: For each column of labels, how many there are.
    true_logs: The truth takes the episodes of so many logs, which puts its error far below theirs.
    """

    name: str
    about: str
    start: Callable[[Generator, int], Array]
    step: Step
    logger: Rule
    policy: Rule
    episodes: int
    steps: int = 1
    gamma: float = 1.0
    horizon: int | None = None
    logger_noise: float | None = None
    policy_noise: float = 0.0
    propensities: bool = False
    labels: Mapping[int, int] = field(default_factory=dict)
    true_logs: int = 300

    @property
    def one_step(self) -> bool:
        return self.steps == 1

    @property
    def asked(self) -> dict[str, Any]:
        """The keywords that say which value is wanted."""
        return {"horizon": self.horizon}

    def target(self, seed: int) -> Rule:
        """The policy as an estimator gets it."""
        rng = np.random.default_rng([seed, 1])
        if not self.policy_noise:
            return self.policy
        return lambda states: rng.normal(self.policy(states), self.policy_noise)

    def half(self, starts: Array) -> Array:
        """Two groups of start states, by their first column."""
        return starts[:, 0] > np.median(self.start(np.random.default_rng(0), 10_000)[:, 0])

    def _act(self, rule: Rule, noise: float, states: Array, rng: Generator) -> tuple[Array, Array]:
        """Actions, with their probabilities or densities."""
        answer = rule(states)
        if self.logger_noise is None:
            actions = (answer.cumsum(1)[:, :-1] < rng.random((len(states), 1))).sum(1)
            return actions, answer[np.arange(len(states)), actions]
        draws = rng.standard_normal(answer.shape)
        densities = np.exp(-(draws**2) / 2) / np.sqrt(2 * np.pi) / (noise or 1)
        return answer + noise * draws, densities.prod(1)

    def _stepped(self, states: Array, actions: Array, rng: Generator) -> tuple[Array, ...]:
        if self.one_step:
            return self.step(states, actions, rng) * 1.0, states, np.ones(len(states), bool)
        rewards, following, ended = self.step(states, actions, rng)
        return rewards * 1.0, following, np.broadcast_to(ended, len(states))

    def log(self, seed: int) -> Dataset:
        rng, rows = np.random.default_rng([seed, 0]), []
        states, episodes = self.start(rng, self.episodes), np.arange(self.episodes)
        for time in range(self.steps):
            actions, chances = self._act(self.logger, self.logger_noise or 0, states, rng)
            rewards, following, ended = self._stepped(states, actions, rng)
            cut = ~ended & (time == self.steps - 1)
            rows.append((states, actions, rewards, following, ended, cut, episodes, chances))
            states, episodes = following[~ended], episodes[~ended]
        columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
        order = np.argsort(columns[-2], kind="stable")
        *transitions, episodes, chances = (column[order] for column in columns)
        return Dataset(
            *transitions,
            episode_id=episodes,
            propensities=chances if self.propensities else None,
            observation_names=[f"x{column}" for column in range(states.shape[1])],
            categories={f"x{c}": [f"kind {i}" for i in range(k)] for c, k in self.labels.items()},
        )

    def _returns(self, rule: Rule, noise: float, starts: Array, rng: Generator) -> Array:
        returns, states, live, time = np.zeros(len(starts)), starts, np.arange(len(starts)), 0
        while len(live) and time != self.horizon and self.gamma**time > _NEGLIGIBLE:
            actions = self._act(rule, noise, states, rng)[0]
            rewards, states, ended = self._stepped(states, actions, rng)
            returns[live] += self.gamma**time * rewards
            states, live, time = states[~ended], live[~ended], time + 1
        return returns

    @cached_property
    def truth(self) -> Truth:
        """By Monte Carlo. The policy and the logger meet the same starts."""
        rng, parts = np.random.default_rng(2**40), []
        for _ in range(self.true_logs // 5):
            starts = self.start(rng, 5 * self.episodes)
            own = self._returns(self.policy, self.policy_noise, starts, rng)
            logged = self._returns(self.logger, self.logger_noise or 0, starts, rng)
            parts.append((own, logged, self.half(starts)))
        own, logged, half = map(np.concatenate, zip(*parts, strict=True))
        halves = float(own[~half].mean()), float(own[half].mean())
        return Truth(float(own.mean()), float((own - logged).mean()), halves, float(own.std()))


def normal(columns: int) -> Callable[[Generator, int], Array]:
    return lambda rng, n: rng.standard_normal((n, columns))


def either(chance: Any) -> Array:
    """Probabilities [n, 2], from that of action 1."""
    return np.stack([1 - 1.0 * chance, 1.0 * chance], 1)


def always(chance: float) -> Rule:
    return lambda states: either(np.full(len(states), chance))


def toss(chance: Array, rng: Generator) -> Array:
    return rng.random(len(chance)) < chance


def noise(like: Array, rng: Generator) -> Array:
    return rng.standard_normal(like.shape)


def greedy(scores: Array, slip: float = 0.0) -> Array:
    """The best action, or with chance `slip` any."""
    best = scores.argmax(1)[:, None] == np.arange(scores.shape[1])
    return (1 - slip) * best + slip / scores.shape[1]
