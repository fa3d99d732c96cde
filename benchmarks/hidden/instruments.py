"""The logger sees a confounder that is new at each step, and the log has a random nudge."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax

from benchmarks.hidden.confounded import ABOUT_METHODS, METHODS, Confounded
from benchmarks.hidden.problem import Family
from benchmarks.noisy.problem import always, either, noise, toss
from specope.data.arrays import Array


def _nudged(states: Array, nudges: Array, rng: Generator) -> Array:
    return np.c_[states, nudges, rng.standard_normal(len(states))]


def _with_dial(states: Array, rng: Generator) -> Array:
    return _nudged(states, rng.uniform(-1, 1, len(states)), rng)


def _with_coin(states: Array, rng: Generator, sides: int = 2) -> Array:
    return _nudged(states, rng.integers(sides, size=len(states)), rng)


def _dose(s: Array, a: Array, rng: Generator) -> tuple:
    dose, mood = a[:, 0], s[:, 3]
    following = 0.6 * s[:, :2] + 0.4 * noise(s[:, :2], rng)
    following[:, 0] += 0.4 * dose - 0.3 * mood
    rewards = s[:, 0] + np.cos(s[:, 1]) + dose - dose**2 / 2 - mood
    return rewards, _with_dial(following, rng), False


def _call(s: Array, a: Array, rng: Generator) -> tuple:
    trouble, gain = s[:, 6], np.where(s[:, 1] * s[:, 2] > 0, 0.9, -0.5)
    rewards = np.tanh(s[:, 0]) + 0.3 * s[:, 3] ** 2 + a * gain - trouble + 0.5 * noise(a, rng)
    following = 0.6 * s[:, :5] + 0.8 * noise(s[:, :5], rng)
    following[:, 0] += 0.3 * a - 0.2 * trouble
    return rewards, _with_coin(following, rng), False


def _price(s: Array, a: Array, rng: Generator) -> tuple:
    price, demand = a[:, 0], s[:, 4]
    rewards = price * (6 + s[:, 0] - 1.5 * price) + np.sin(2 * s[:, 1]) + 2 * demand
    following = 0.7 * s[:, :3] + 0.5 * noise(s[:, :3], rng)
    following[:, 0] -= 0.3 * (price - 2)
    return rewards + noise(price, rng), _with_coin(following, rng, 5), False


def _channel(s: Array, a: Array, rng: Generator) -> tuple:
    hurry, rows = s[:, 4], np.arange(len(s))
    gains = np.c_[0 * hurry, 0.4 + 0.6 * s[:, 0], 0.8 - 0.6 * np.abs(s[:, 1])]
    rewards = 2 + 0.5 * s[:, 2] + gains[rows, a] + 1.2 * hurry + 0.5 * noise(hurry, rng)
    following = 0.7 * s[:, :3] + 0.6 * noise(s[:, :3], rng)
    following[:, 2] += 0.2 * (a == 2)
    return rewards, _with_coin(following, rng, 3), toss(0.03 - 0.01 * (a == 1), rng)


def _channel_choice(s: Array) -> Array:
    suggested = np.eye(3)[s[:, 3].astype(int)]
    return softmax(2 * suggested + s[:, 4:] * np.array([1, 0, -1]) + 0.3 * s[:, :3], 1)


PROBLEMS = (
    Confounded(
        name="dose",
        about="A real-valued dose follows a uniform nudge and the patient's mood. 2,000 episodes "
        "of 20 steps.",
        tuned=True,
        columns=("health", "strain"),
        nudges=1,
        start=lambda rng, n: _with_dial(rng.standard_normal((n, 2)), rng),
        step=_dose,
        logger=lambda s: (1.2 * s[:, 2] - 0.2 * s[:, 0] + 0.5 * s[:, 3])[:, None],
        logger_noise=0.1,
        policies={
            "0.8": lambda s: np.full((len(s), 1), 0.8),
            "none": lambda s: np.zeros((len(s), 1)),
            "by strain": lambda s: 0.3 + 0.5 * np.tanh(s[:, 1:2]),
        },
        episodes=2000,
        steps=20,
        gamma=0.9,
    ),
    Confounded(
        name="calls",
        about="Staff call customers who are in trouble, and more often after a random prompt. A "
        "call's effect is an interaction of two of five columns. 2,000 episodes of 20 steps.",
        tuned=True,
        columns=tuple(f"x{column}" for column in range(5)),
        nudges=1,
        start=lambda rng, n: _with_coin(rng.standard_normal((n, 5)), rng),
        step=_call,
        logger=lambda s: either(expit(2.5 * s[:, 5] - 1.2 + 1.2 * s[:, 6] + 0.5 * s[:, 3])),
        policies={
            "never": always(0),
            "always": always(1),
            "where it helps": lambda s: either(s[:, 1] * s[:, 2] > 0),
        },
        episodes=2000,
        steps=20,
        gamma=0.9,
    ),
    Confounded(
        name="prices",
        about="A manager raises the price when demand is high, and follows a supplier's cost of "
        "five levels. 2,500 episodes of 16 steps, with a horizon of 12.",
        tuned=False,
        columns=("goodwill", "season", "stock"),
        nudges=1,
        start=lambda rng, n: _with_coin(rng.standard_normal((n, 3)), rng, 5),
        step=_price,
        logger=lambda s: (1.2 + 0.4 * s[:, 3] + 0.4 * s[:, 4] - 0.1 * s[:, 2])[:, None],
        logger_noise=0.15,
        policies={
            "low": lambda s: np.full((len(s), 1), 1.5),
            "high": lambda s: np.full((len(s), 1), 2.5),
            "by goodwill": lambda s: 2 + 0.3 * np.tanh(s[:, :1]),
        },
        episodes=2500,
        steps=16,
        gamma=0.97,
        horizon=12,
    ),
    Confounded(
        name="channels",
        about="An agent picks one of three channels, by a random suggestion and the customer's "
        "hurry. Customers may leave. 2,200 episodes of up to 25 steps.",
        tuned=False,
        columns=("age", "distance", "trust"),
        nudges=1,
        start=lambda rng, n: _with_coin(rng.standard_normal((n, 3)), rng, 3),
        step=_channel,
        logger=_channel_choice,
        policies={
            "letter": lambda s: np.eye(3)[np.zeros(len(s), int)],
            "visit": lambda s: np.eye(3)[np.full(len(s), 2)],
            "by age": lambda s: np.eye(3)[1 + (s[:, 0] < 0)],
        },
        episodes=2200,
        steps=25,
        gamma=0.92,
    ),
)

FAMILY = Family(
    title="Confounding, with instruments",
    about="The logger acts on something that is new at each step, and the log's `instruments` "
    f"hold a random nudge. {ABOUT_METHODS}",
    problems=PROBLEMS,
    methods=METHODS,
    cheap=("Linear sieve",),
)
