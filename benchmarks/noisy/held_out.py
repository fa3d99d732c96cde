"""The noisy problems on which nothing is tuned."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax

from benchmarks.noisy.problem import Problem, always, either, greedy, noise, normal, toss
from specope.data.arrays import Array

_RNG = np.random.default_rng(8)
_WARD_RISK = _RNG.standard_normal(12)


def _loan(s: Array, a: Array, rng: Generator) -> Array:
    defaults = toss(expit(s[:, 0] * s[:, 1] - s[:, 2] - 2 + 0.4 * a), rng)
    return a * np.where(defaults, -2.0, 0.5)


def _lesson(s: Array, a: Array, rng: Generator) -> tuple:
    suited = a == (s[:, 0] > 0.0) + 1 * (s[:, 0] > 1.0)
    following = 0.8 * s + 0.6 * noise(s, rng)
    following[:, 0] += 0.2 * suited
    return toss(0.3 + 0.2 * suited + 0.1 * np.tanh(s[:, 1]), rng), following, False


def _two_drugs(s: Array, a: Array, rng: Generator) -> Array:
    miss = a - 0.5 * np.tanh(2 * s[:, :2])
    return s[:, 2] - np.square(miss).sum(1) + miss.prod(1) + noise(s[:, 0], rng)


def _wear(s: Array, a: Array, rng: Generator) -> tuple:
    wear = np.where(a == 2, 0.3, 1.0) * s[:, 0] + rng.exponential(np.where(a == 0, 0.3, 0.15))
    fails = toss(0.01 + 0.15 * (wear > 2), rng)
    rewards = np.array([1.0, 0.7, 0.0])[a] * (1 + 0.5 * noise(wear, rng)) - 3 * fails
    return rewards, np.c_[wear, noise(s[:, 1:], rng)], fails


def _stock(s: Array, a: Array, rng: Generator) -> tuple:
    held = np.minimum(s[:, 0] + 3 * a, 15)
    sold = np.minimum(held, rng.poisson(2.5 * np.exp(0.3 * s[:, 1])))
    following = np.c_[held - sold, 0.7 * s[:, 1] + 0.7 * noise(sold, rng)]
    return 3 * sold - 3 * a - 1.0 * (a > 0) - 0.1 * held, following, False


def _heating(s: Array, a: Array, rng: Generator) -> tuple:
    inside, outside, power = s[:, 0], s[:, 1], a[:, 0]
    rewards = -2.0 * (inside < 19) - 0.4 * np.maximum(power, 0) + 0.5 * noise(power, rng)
    warmer = inside + 0.15 * (outside - inside) + 0.8 * power + 0.4 * noise(power, rng)
    return rewards, np.c_[warmer, 8 + 0.8 * (outside - 8) + 1.5 * noise(power, rng)], False


def _stay(s: Array, a: Array, rng: Generator) -> tuple:
    odds = 0.4 * _WARD_RISK[s[:, 1].astype(int)] - 1 + a * np.where(s[:, 0] > 0.3, 0.6, -0.4)
    home, dies = toss(expit(odds - 0.5 * s[:, 0]), rng), toss(expit(s[:, 0] - 3), rng)
    following = np.c_[0.8 * s[:, 0] + 0.6 * noise(a, rng), s[:, 1]]
    return home & ~dies, following, home | dies


PROBLEMS = [
    Problem(
        name="loans",
        about="Three sizes of loan, with defaults that follow a product, among 15 columns.",
        start=normal(15),
        step=_loan,
        logger=lambda s: softmax(0.5 * s[:, 2:3] * np.arange(3), 1),
        policy=lambda s: greedy((s[:, 2:3] - s[:, :1] * s[:, 1:2]) * np.arange(3), 0.1),
        episodes=9000,
    ),
    Problem(
        name="pricing",
        about="A continuous price with logged densities, and revenue only on a sale.",
        start=normal(6),
        step=lambda s, a, rng: a[:, 0] * toss(expit(0.5 * (20 + 3 * s[:, 0] - a[:, 0])), rng),
        logger=lambda s: 20 + s[:, :1],
        logger_noise=4.0,
        policy=lambda s: 16.5 + 2.5 * s[:, :1],
        episodes=15_000,
        propensities=True,
    ),
    Problem(
        name="two_drugs",
        about="An action of two numbers, and a deterministic policy.",
        start=normal(5),
        step=_two_drugs,
        logger=lambda s: 0.2 * s[:, :2],
        logger_noise=0.6,
        policy=lambda s: 0.5 * np.tanh(2 * s[:, :2]),
        episodes=12_000,
    ),
    Problem(
        name="wear",
        about="Three actions, a machine that can fail for good, and fresh irrelevant columns.",
        start=lambda rng, n: np.c_[rng.uniform(0, 1.5, n), rng.standard_normal((n, 5))],
        step=_wear,
        logger=lambda s: softmax(np.c_[1 + 0 * s[:, 0], 0.5 + 0 * s[:, 0], s[:, 0] - 1], 1),
        policy=lambda s: greedy(np.c_[1.5 - s[:, 0], 0 * s[:, 0] - 1, 0 * s[:, 0]]),
        episodes=800,
        steps=25,
        gamma=0.92,
    ),
    Problem(
        name="stock",
        about="Whole units of stock, Poisson demand, and a reorder rule.",
        start=lambda rng, n: np.c_[rng.integers(9, size=n), rng.standard_normal(n)],
        step=_stock,
        logger=lambda s: softmax(-np.abs(s[:, :1] / 3 + np.arange(4) - 1.5), 1),
        policy=lambda s: greedy(-np.abs(s[:, :1] + 3 * np.arange(4) - 5.2 - s[:, 1:])),
        episodes=600,
        steps=25,
        gamma=0.9,
    ),
    Problem(
        name="heating",
        about="Continuous power, a threshold of comfort, and a policy that draws its actions.",
        start=lambda rng, n: rng.normal([19.5, 8], [1, 2.5], (n, 2)),
        step=_heating,
        logger=lambda s: 2.1 + 0.4 * (19 - s[:, :1]),
        logger_noise=0.9,
        policy=lambda s: 2.2 + 0.6 * (20 - s[:, :1]) + 0.1 * (8 - s[:, 1:]),
        policy_noise=0.3,
        episodes=500,
        steps=24,
        gamma=0.9,
    ),
    Problem(
        name="tutor",
        about="Lessons of three levels, which suit a band of skill each, among 18 columns.",
        start=normal(18),
        step=_lesson,
        logger=lambda s: softmax(0.3 * s[:, 1:2] * np.arange(3), 1),
        policy=lambda s: greedy(-np.abs(s[:, :1] + 0.5 - np.arange(3))),
        episodes=700,
        steps=14,
        gamma=0.85,
    ),
    Problem(
        name="ward",
        about="Stays that all end, undiscounted, with one reward for going home.",
        start=lambda rng, n: np.c_[rng.standard_normal(n), rng.integers(12, size=n)],
        step=_stay,
        logger=always(0.35),
        policy=lambda s: either(s[:, 0] > 0.3),
        episodes=4000,
        steps=200,
        labels={1: 12},
    ),
]
