"""The noisy problems whose discount goes by the clock, or whose value is that of the long run."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.noisy.problem import Problem, Rule, Truth, always, either, noise, normal, toss
from specope import Dataset
from specope.data.arrays import Array

_NEGLIGIBLE, _BURN_IN, _CHAINS = 1e-4, 1000, 1000


@dataclass(frozen=True, kw_only=True)
class ByTheClock(Problem):
    """Its `step` also gives the days that it took, and `gamma` is for a day.

    Records stop after `steps` rows or `days` days, and have no next observations.
    """

    days: float = np.inf

    @property
    def asked(self) -> dict[str, Any]:
        return {"per": "1D"}

    def log(self, seed: int) -> Dataset:
        rng, rows = np.random.default_rng([seed, 0]), []
        states, episodes = self.start(rng, self.episodes), np.arange(self.episodes)
        now = np.zeros(self.episodes)
        for _ in range(self.steps):
            actions = self._act(self.logger, 0, states, rng)[0]
            rewards, following, ended, days = self.step(states, actions, rng)
            rows.append((states, actions, rewards, ended, episodes, now))
            going = ~ended & (now + days < self.days)
            states, episodes, now = following[going], episodes[going], (now + days)[going]
        columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
        order = np.argsort(columns[-2], kind="stable")
        *steps, ended, episodes, now = (column[order] for column in columns)
        dates = np.datetime64("2023-01-01") + (86_400 * now).astype("timedelta64[s]")
        return Dataset(*steps, terminated=ended, episode_id=episodes, times=dates)

    def _returns(self, rule: Rule, noise: float, starts: Array, rng: Generator) -> Array:
        returns, states, live = np.zeros(len(starts)), starts, np.arange(len(starts))
        discounts = np.ones(len(starts))
        while len(live):
            actions = self._act(rule, noise, states, rng)[0]
            rewards, states, ended, days = self.step(states, actions, rng)
            returns[live] += discounts * rewards
            discounts = discounts * self.gamma**days
            going = ~ended & (discounts > _NEGLIGIBLE)
            states, live, discounts = states[going], live[going], discounts[going]
        return returns


@dataclass(frozen=True, kw_only=True)
class LongRun(Problem):
    """One series of `steps` rows, which never ends."""

    episodes: int = 1

    @property
    def asked(self) -> dict[str, Any]:
        return {"average": True}

    def _rewards(self, rule: Rule) -> Array:
        """The mean of each of many series, once it has forgotten its start."""
        rng = np.random.default_rng(2**40)
        states, totals = self.start(rng, _CHAINS), np.zeros(_CHAINS)
        for time in range(-_BURN_IN, self.steps // 4):
            rewards, states, _ = self.step(states, self._act(rule, 0, states, rng)[0], rng)
            totals += rewards * (time >= 0)
        return totals / (self.steps // 4)

    @cached_property
    def truth(self) -> Truth:
        own, logged = self._rewards(self.policy), self._rewards(self.logger)
        return Truth(own.mean(), (own - logged).mean(), (np.nan, np.nan), own.std())


def _visit(s: Array, a: Array, rng: Generator) -> tuple:
    """An early recall pays less, comes round sooner, and keeps the risk in the first column low."""
    days = np.where(a == 1, 15.0, 61.0) * np.exp(0.15 * s[:, 1]) * rng.gamma(4, 1 / 4, len(a))
    risk = 0.7 * s[:, 0] + 0.01 * (days - 35) + 0.5 * noise(days, rng)
    rewards = np.where(a == 1, 10.0, 13.0) - 2 * np.maximum(s[:, 0], 0) + 3 * noise(days, rng)
    return rewards, np.c_[risk, noise(s[:, 1:], rng)], toss(0.02 + 0 * days, rng), days


def _job(s: Array, a: Array, rng: Generator) -> tuple:
    """A service resets the wear. A breakdown does too, but takes weeks."""
    wear = s[:, 0]
    breaks = (a == 0) & toss(0.02 + 0.06 * wear, rng)
    days = np.where(breaks, 20.0, np.where(a == 1, 3.0, 2 + 0.3 * wear)) * rng.exponential(
        1, len(a)
    )
    worn = np.where(breaks | (a == 1), 0, np.minimum(wear + toss(0.5 + 0 * days, rng), 5))
    rewards = np.where(a == 1, -1.0, 4 - 0.3 * wear) - 5 * breaks + noise(days, rng)
    return rewards, worn[:, None], np.zeros(len(a), bool), days


def _hour(s: Array, a: Array, rng: Generator) -> tuple:
    inside, outside, sine, cosine = s.T
    angle = np.arctan2(sine, cosine) + 2 * np.pi / 24
    weather = 0.95 * (outside - 8 - 3 * sine) + 0.6 * noise(inside, rng)
    warmer = inside + 0.05 * (outside - inside) + 1.2 * a + 0.2 * noise(inside, rng)
    following = np.stack([warmer, 8 + weather + 3 * np.sin(angle), np.sin(angle), np.cos(angle)], 1)
    return -0.5 * a - 0.3 * np.abs(inside - 20.5) + 0.3 * noise(inside, rng), following, False


def _queue(s: Array, a: Array, rng: Generator) -> tuple:
    waiting = s[:, 0]
    served = (waiting > 0) & toss(np.where(a == 1, 0.5, 0.25), rng)
    following = np.minimum(waiting - served + toss(0.3 + 0 * waiting, rng), 12)
    return 5.0 * served - 0.2 * waiting - 0.6 * a, following[:, None], False


PROBLEMS = (
    ByTheClock(
        name="recall",
        about="Visits about 15 or 61 days apart, by the action. Records stop after two years.",
        start=normal(3),
        step=_visit,
        logger=lambda s: either(expit(0.5 * s[:, 0])),
        policy=lambda s: either(np.where(s[:, 0] > -0.5, 0.9, 0.2)),
        episodes=600,
        steps=100,
        days=730,
        gamma=0.995,
    ),
    ByTheClock(
        name="repairs",
        about="Six states of wear. A step takes far longer if it ends in a breakdown.",
        start=lambda rng, n: rng.integers(6, size=(n, 1)).astype(float),
        step=_job,
        logger=always(0.25),
        policy=lambda s: either(s[:, 0] >= 2),
        episodes=500,
        steps=12,
        gamma=0.98,
    ),
    LongRun(
        name="boiler",
        about="One hourly series of two years, with a daily cycle, weather and a thermostat.",
        start=lambda rng, n: np.tile([19.0, 8.0, 0.0, 1.0], (n, 1)),
        step=_hour,
        logger=lambda s: either(0.15 + 0.7 * expit(19.5 - s[:, 0])),
        policy=lambda s: either(s[:, 0] < 20.5),
        steps=17_520,
    ),
    LongRun(
        name="queue",
        about="One series of a queue that is slow to drain, and a rule for the fast server.",
        start=lambda rng, n: np.zeros((n, 1)),
        step=_queue,
        logger=always(0.4),
        policy=lambda s: either(s[:, 0] >= 3),
        steps=10_000,
    ),
)
