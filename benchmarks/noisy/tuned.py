"""The noisy problems on which the defaults are tuned."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax

from benchmarks.noisy.problem import Problem, always, either, greedy, noise, normal, toss
from specope.data.arrays import Array

_RNG = np.random.default_rng(7)
_ITEMS = _RNG.standard_normal((500, 4))
_ITEMS /= np.linalg.norm(_ITEMS, axis=1, keepdims=True)
_SHOP_LIFT, _SHOP_LEVEL = _RNG.standard_normal((2, 150))
_OFFERS, _TASTES = _RNG.standard_normal((2, 6, 12))
_SLOTS = _RNG.uniform(0, 24, 40)
_PLAN_PRICES = np.array([20.0, 45.0, 30.0, 80.0])


def _money(rng: Generator, n: int) -> Array:
    return 50 * np.exp(2 * rng.standard_normal((n, 3)))


def _sale(s: Array, a: Array, rng: Generator) -> Array:
    return toss(0.3 + 0.15 * a * np.where(s[:, 0] < 50, 1, -1), rng)


def _sales_over_time(s: Array, a: Array, rng: Generator) -> tuple:
    return _sale(s, a, rng), 50 * (s / 50) ** 0.8 * np.exp(1.2 * noise(s, rng)), False


def _balance(s: Array, a: Array, rng: Generator) -> tuple:
    return s[:, 0] * (0.05 - 0.01 * a), s * np.exp(0.02 * a[:, None] + 0.1 * noise(s, rng)), False


def _customers(rng: Generator, n: int) -> Array:
    return np.c_[rng.standard_normal(n), rng.integers(4, size=n), rng.integers(8, size=n)]


def _month(s: Array, a: Array, rng: Generator) -> tuple:
    use, price = s[:, 0], _PLAN_PRICES[s[:, 1].astype(int)]
    revenue = price * np.exp(0.2 * use + 0.5 * noise(use, rng)) * (1 - 0.1 * a)
    leaves = toss(expit(-2.8 - 0.6 * use - 0.35 * a * (use < 0)), rng)
    return revenue, np.c_[0.8 * use + 0.6 * noise(use, rng), s[:, 1:]], leaves


def _pressure(s: Array, a: Array, rng: Generator) -> tuple:
    level, dose = s[:, 0], a[:, 0]
    rewards = -np.abs(level) - 0.3 * dose**2 + np.sin(2 * s[:, 1]) * dose + noise(level, rng)
    following = 0.7 * s + 0.5 * noise(s, rng)
    following[:, 0] -= 0.4 * dose
    return rewards, following, False


def _engagement(s: Array, a: Array, rng: Generator) -> tuple:
    inside = np.abs(s[:, 1]) < 0.6
    rewards = 0.5 * (s[:, 0] > 0.5) + a * np.where(inside, 0.3, -0.3) + noise(a, rng)
    following = 0.6 * s + 0.8 * noise(s, rng)
    following[:, 0] += 0.4 * a * inside
    return rewards, following, False


def _course(s: Array, a: Array, rng: Generator) -> tuple:
    ill = s[:, 0] + 0.5 * s[:, 1] > 0.5
    rewards = -1.0 * (s[:, 0] > 1) + a * np.where(ill, 0.2, -0.3) + 0.7 * noise(a, rng)
    following = s * [0.85, 0.5, 1] + [0.5, 0.8, 0] * noise(s, rng)
    following[:, 0] += 0.2 - 0.5 * a
    return rewards, following, False


def _shop_sale(s: Array, a: Array, rng: Generator) -> Array:
    shop = s[:, 1].astype(int)
    return 0.5 * _SHOP_LEVEL[shop] + 0.3 * a * _SHOP_LIFT[shop] + 0.3 * s[:, 0] + noise(a, rng)


def _claims(s: Array, a: Array, rng: Generator) -> Array:
    size = np.sqrt(s[:, 0]) * np.exp(0.6 * noise(a, rng))
    return -4.0 * a - size * toss((0.1 + 0.3 * (s[:, 0] > 1500) * (s[:, 1] > 0)) / (1 + 2 * a), rng)


def _near_slot(s: Array) -> Array:
    return np.cos((s[:, :1] - _SLOTS) * np.pi / 12)


PROBLEMS = [
    Problem(
        name="interaction",
        about="Clicks. The effect is the sign of a product, among 10 columns.",
        start=normal(10),
        step=lambda s, a, rng: toss(0.3 + 0.1 * (2 * a - 1) * np.sign(s[:, 0] * s[:, 1]), rng),
        logger=always(0.5),
        policy=lambda s: either(s[:, 0] * s[:, 1] > 0),
        episodes=10_000,
    ),
    Problem(
        name="rare_harm",
        about="The action is logged 2% of the time where it harms.",
        start=normal(5),
        step=lambda s, a, rng: 0.6 * a * np.sign(s[:, 0]) + s[:, 1] + noise(a, rng),
        logger=lambda s: either(np.where(s[:, 0] > 0, 0.7, 0.02)),
        policy=always(1),
        episodes=8000,
    ),
    Problem(
        name="money",
        about="Sales, with a threshold in one of three log-normal columns.",
        start=_money,
        step=_sale,
        logger=always(0.5),
        policy=lambda s: either(s[:, 0] < 50),
        episodes=10_000,
    ),
    Problem(
        name="catalogue",
        about="500 items, a softmax logger and a greedy policy.",
        start=normal(4),
        step=lambda s, a, rng: toss(expit(0.8 * (s * _ITEMS[a]).sum(1) - 3), rng),
        logger=lambda s: softmax(0.8 * s @ _ITEMS.T, 1),
        policy=lambda s: greedy(s * [1, 1, 1, 0.3] @ _ITEMS.T),
        episodes=30_000,
        true_logs=10,
    ),
    Problem(
        name="shops",
        about="150 labels, each with an effect of its own.",
        start=lambda rng, n: np.c_[rng.standard_normal(n), rng.integers(150, size=n)],
        step=_shop_sale,
        logger=lambda s: either(expit(s[:, 0] / 2)),
        policy=lambda s: either(_SHOP_LIFT[s[:, 1].astype(int)] > 0),
        episodes=12_000,
        labels={1: 150},
    ),
    Problem(
        name="offers",
        about="12 actions, logged propensities and a random policy.",
        start=normal(6),
        step=lambda s, a, rng: toss(expit(np.sin(s @ _OFFERS)[np.arange(len(a)), a] - 1.5), rng),
        logger=lambda s: softmax(0.2 * s @ _TASTES, 1),
        policy=lambda s: greedy(np.sin(s @ _OFFERS), 0.3),
        episodes=15_000,
        propensities=True,
    ),
    Problem(
        name="send_time",
        about="40 actions on a clock, under a logger that mostly follows a rule.",
        start=lambda rng, n: np.c_[rng.uniform(0, 24, n), rng.standard_normal((n, 2))],
        step=lambda s, a, rng: toss(0.1 + 0.3 * (_near_slot(s)[np.arange(len(a)), a] > 0.9), rng),
        logger=lambda s: greedy(_near_slot(s + 2), 0.7),
        policy=lambda s: softmax(10 * _near_slot(s), 1),
        true_logs=100,
        episodes=15_000,
    ),
    Problem(
        name="sharp_peak",
        about="A continuous dose, and a policy that sits on a narrow peak of the reward.",
        start=normal(4),
        step=lambda s, a, rng: (
            np.exp(-(((a[:, 0] - 0.5 * np.sin(2 * s[:, 0])) / 0.2) ** 2))
            + 0.3 * noise(s[:, 0], rng)
        ),
        logger=lambda s: 0.2 * s[:, :1],
        logger_noise=0.7,
        policy=lambda s: 0.5 * np.sin(2 * s[:, :1]),
        episodes=10_000,
    ),
    Problem(
        name="claims",
        about="Costs that are mostly 0 and else log-normal, in a corner of two columns.",
        start=lambda rng, n: np.c_[np.exp(rng.normal(7, 1.2, n)), rng.standard_normal((n, 7))],
        step=_claims,
        logger=lambda s: either(expit(0.7 * np.log(s[:, 0]) - 5.5)),
        policy=lambda s: either((s[:, 0] > 1500) & (s[:, 1] > 0)),
        episodes=12_000,
    ),
    Problem(
        name="money_over_time",
        about="The same sales, while the money wanders.",
        start=_money,
        step=_sales_over_time,
        logger=always(0.5),
        policy=lambda s: either(s[:, 0] < 50),
        episodes=500,
        steps=20,
        gamma=0.9,
    ),
    Problem(
        name="balances",
        about="Log-normal balances that compound, with no noise in the reward.",
        start=lambda rng, n: np.exp(7 + rng.standard_normal((n, 1))),
        step=_balance,
        logger=always(0.5),
        policy=always(1),
        episodes=400,
        steps=12,
        gamma=0.93,
    ),
    Problem(
        name="retention",
        about="Churn, labels and log-normal revenue. The gain is small.",
        start=_customers,
        step=_month,
        logger=lambda s: either(expit(0.3 * s[:, 0] - 0.2)),
        policy=lambda s: either(s[:, 0] < 0),
        episodes=2500,
        steps=24,
        gamma=0.95,
        labels={1: 4, 2: 8},
    ),
    Problem(
        name="engagement",
        about="Thresholds in two columns, beside 23 irrelevant ones.",
        start=normal(25),
        step=_engagement,
        logger=lambda s: either(np.where(s[:, 0] > 0, 0.3, 0.6)),
        policy=lambda s: either(np.abs(s[:, 1]) < 0.6),
        episodes=800,
        steps=15,
        gamma=0.9,
    ),
    Problem(
        name="course",
        about="A horizon of 8 steps, undiscounted, under a logger that follows the illness.",
        start=normal(3),
        step=_course,
        logger=lambda s: either(0.15 + 0.6 * expit(2 * s[:, 0] - 1)),
        policy=lambda s: either(s[:, 0] + 0.5 * s[:, 1] > 0.5),
        episodes=1200,
        steps=8,
        horizon=8,
    ),
    Problem(
        name="pressure",
        about="A continuous dose over time, and a deterministic policy.",
        start=normal(3),
        step=_pressure,
        logger=lambda s: 0.3 * s[:, :1],
        logger_noise=0.8,
        policy=lambda s: 0.5 * s[:, :1] + 0.6 * np.sin(2 * s[:, 1:2]),
        episodes=700,
        steps=20,
        gamma=0.9,
    ),
]
