"""The logger sees a hidden state, of which the log has noisy readings."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax

from benchmarks.hidden.confounded import ABOUT_METHODS, METHODS, Confounded
from benchmarks.hidden.problem import Family
from benchmarks.noisy.problem import always, either, greedy, noise, toss
from specope.data.arrays import Array


def _patients(stage: Array, frail: Array, rng: Generator) -> Array:
    return np.c_[stage, frail != toss(np.full(len(frail), 0.15), rng), frail].astype(float)


def _frailty(s: Array, a: Array, rng: Generator) -> tuple:
    stage, frail = s[:, 0], s[:, 2]
    rewards = 1 - 0.3 * stage - 1.5 * frail + 0.4 * a + 0.3 * noise(stage, rng)
    moves = 1.0 * toss(0.15 + 0.3 * frail, rng) - toss(0.15 + 0.35 * a, rng)
    flips = toss(np.full(len(s), 0.07), rng)
    return rewards, _patients((stage + moves).clip(0, 2), frail != flips, rng), False


def _with_lab(level: Array, rng: Generator) -> Array:
    return np.c_[level + 0.8 * noise(level, rng), level]


def _lab(s: Array, a: Array, rng: Generator) -> tuple:
    level = s[:, 1]
    rewards = -(level.clip(min=0) ** 1.5) - 0.25 * a + 0.3 * noise(level, rng)
    return rewards, _with_lab(0.9 * level + 0.15 - 0.45 * a + 0.25 * noise(level, rng), rng), False


def _customers(exact: Array, interest: Array, rng: Generator) -> Array:
    visits = rng.poisson(np.exp(1 + 0.5 * interest))
    return np.c_[exact, visits, interest + 0.7 * noise(interest, rng), interest]


def _offer(s: Array, a: Array, rng: Generator) -> tuple:
    exact, interest = s[:, :3], s[:, 5]
    lift = 0.3 + 0.5 * np.tanh(2 * exact[:, 0]) - 0.2 * interest
    rewards = 1 + interest + 0.5 * exact[:, 1] * exact[:, 2] + a * lift + 0.5 * noise(a, rng)
    following = 0.85 * interest + 0.1 * a + 0.5 * noise(a, rng)
    return rewards, _customers(0.6 * exact + 0.8 * noise(exact, rng), following, rng), False


def _machines(load: Array, wear: Array, rng: Generator) -> Array:
    vibration = 0.8 * wear + 0.3 * load + 0.5 * noise(load, rng)
    heat = 60 + 4 * wear**2 + 5 * noise(load, rng)
    return np.c_[load, vibration, heat, wear]


def _shift(s: Array, a: Array, rng: Generator) -> tuple:
    load, wear = s[:, 0], s[:, 3]
    rewards = 3 + 0.5 * load - 1.2 * wear - np.array([0, 0.3, 1.2])[a] + 0.5 * noise(load, rng)
    worse = toss(expit(-1.2 + 0.5 * load - 1.5 * (a == 1)), rng)
    following = np.where((a == 2) & toss(np.full(len(s), 0.7), rng), 0, (wear + worse).clip(0, 2))
    scrapped = toss(0.01 + 0.03 * (wear == 2), rng)
    return rewards, _machines(0.7 * load + 0.7 * noise(load, rng), following, rng), scrapped


PROBLEMS = (
    Confounded(
        name="frailty",
        about="The frail are treated more often. A yes-or-no reading of frailty is wrong 15% of "
        "the time. 2,000 episodes of 20 steps.",
        tuned=True,
        columns=("stage", "reading"),
        proxies=("reading",),
        start=lambda rng, n: _patients(rng.integers(3, size=n), rng.random(n) < 0.4, rng),
        step=_frailty,
        logger=lambda s: either(0.2 + 0.6 * s[:, 2]),
        policies={
            "never": always(0),
            "always": always(1),
            "by the reading": lambda s: either(s[:, 1]),
        },
        episodes=2000,
        steps=20,
        gamma=0.9,
    ),
    Confounded(
        name="lab",
        about="A doctor sees a real-valued level, and the log a lab value whose noise is about as "
        "large. 4,000 episodes of 10 steps, undiscounted.",
        tuned=True,
        columns=("lab",),
        proxies=("lab",),
        start=lambda rng, n: _with_lab(0.5 + rng.standard_normal(n), rng),
        step=_lab,
        logger=lambda s: either(0.1 + 0.8 * expit(1.5 * (s[:, 1] - 1))),
        policies={
            "above 0": lambda s: either(s[:, 0] > 0),
            "seldom": always(0.15),
            "mostly": always(0.7),
        },
        episodes=4000,
        steps=10,
        horizon=10,
    ),
    Confounded(
        name="offers",
        about="Sales staff make offers to customers who have lost interest. The log has three "
        "exact columns, a count of visits and a survey's score. 2,000 episodes of 20 steps.",
        tuned=True,
        columns=("need", "size", "season", "visits", "score"),
        proxies=("visits", "score"),
        start=lambda rng, n: _customers(rng.standard_normal((n, 3)), rng.standard_normal(n), rng),
        step=_offer,
        logger=lambda s: either(0.1 + 0.8 * expit(0.5 * s[:, 0] - 1.5 * s[:, 5])),
        policies={
            "never": always(0),
            "by need": lambda s: either(s[:, 0] > -0.3),
            "by score": lambda s: either(expit(1 - s[:, 4])),
        },
        episodes=2000,
        steps=20,
        gamma=0.9,
    ),
    Confounded(
        name="machines",
        about="A mechanic sees one of three levels of wear, and runs, oils or overhauls a machine, "
        "which may be scrapped. The log has its vibration and its heat. 2,100 episodes of up to "
        "25 steps.",
        tuned=False,
        columns=("load", "vibration", "heat"),
        proxies=("vibration", "heat"),
        start=lambda rng, n: _machines(rng.standard_normal(n), rng.integers(3, size=n), rng),
        step=_shift,
        logger=lambda s: softmax((s[:, 3:] - 0.7) * np.array([-0.8, 0.2, 1.0]), 1),
        policies={
            "mostly run": lambda s: np.tile([0.8, 0.1, 0.1], (len(s), 1)),
            "oil under load": lambda s: greedy(s[:, :1] * np.array([-1, 1, 0]), 0.45),
            "overhaul when hot": lambda s: np.eye(3)[1 + (s[:, 2] > 65)],
        },
        episodes=2100,
        steps=25,
        gamma=0.92,
    ),
)

FAMILY = Family(
    title="Confounding, with proxies",
    about=f"The logger acts on a hidden state, and `proxies` names its readings. {ABOUT_METHODS}",
    problems=PROBLEMS,
    methods=METHODS,
    cheap=("Linear sieve",),
)
