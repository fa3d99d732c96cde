"""Right logs on which no check was tuned. If one is ever tuned on, move it and write another."""

import numpy as np
from scipy.special import expit

from tests.checks import worlds as w
from tests.checks.problems.making import coin, derived, draw, noise, normal, problem


@problem
def loan_repayments(rng):
    def step(s):
        a = coin(rng, s, 0.2 + 0.5 * (s[:, 1] > 0))
        pays = coin(rng, s, expit(2 - s[:, 1] + a))
        paid = pays * np.minimum(s[:, 0], 100)
        following = np.c_[1.01 * (s[:, 0] - paid), (s[:, 1] + 1) * (1 - pays)]
        return a, paid - 3 * a, following, (following[:, 0] == 0) | (following[:, 1] == 4)

    return lambda n: np.c_[rng.choice([500, 1000, 5000], n), np.zeros(n)], step


@problem
def thermostat(rng):
    def step(s):
        a = coin(rng, s, expit(20 - s[:, 0]))
        hour, outside = (s[:, 1] + 1) % 24, 10 + 5 * np.sin(s[:, 1] * np.pi / 12)
        inside = s[:, 0] + 0.1 * (outside - s[:, 0]) + 2 * a + 0.1 * noise(rng, s)
        return a, -np.abs(s[:, 0] - 21) - a, np.c_[inside, hour]

    return lambda n: np.c_[rng.normal(18, 1, n), np.zeros(n)], step, rng.choice([24, 48, 100])


@problem
def airline_seats(rng):
    def step(s):
        a = rng.integers(3, size=len(s))
        sold = np.minimum(s[:, 0], rng.poisson(3 - a))
        following = s - np.c_[sold, np.ones(len(s))]
        return a, sold * np.array([99.0, 199, 399])[a], following, (following == 0).any(axis=1)

    return lambda n: np.tile([30.0, 15], (n, 1)), step, 15


@problem
def tutoring(rng):
    def step(s):
        a = rng.integers(5, size=len(s))
        right = coin(rng, s, expit(s[:, 0] - a + 2))
        following = np.c_[s[:, 0] + 0.05 * a * right, (s[:, 1] + 1) * right]
        return a, 1.0 * right * a, following, rng.random(len(s)) < 0.1 * (1 - right)

    return lambda n: np.c_[rng.normal(size=n), np.zeros(n)], step


@problem
def auctions(rng):
    def step(s):
        a = s[:, :1] * rng.uniform(0.3, 1, (len(s), 1))
        price = np.exp(0.5 * s[:, 1] + noise(rng, s))
        return a, (a[:, 0] > price) * (s[:, 0] - price), s

    return lambda n: np.c_[rng.lognormal(size=n), rng.normal(size=n)], step, 1


@problem
def glucose(rng):
    def step(s):
        a = np.maximum((s[:, :1] - 120) / 40 + rng.normal(size=(len(s), 1)), 0)
        meal = coin(rng, s, 0.15) * rng.gamma(5, 12, len(s))
        level = np.clip(s[:, 0] + 0.1 * (130 - s[:, 0]) - 4 * s[:, 1] + meal, 40, 400)
        paid = 1.0 * ((s[:, 0] > 70) & (s[:, 0] < 180))
        return a, paid, np.c_[level + noise(rng, s), 0.6 * s[:, 1] + a[:, 0]]

    return lambda n: np.c_[rng.normal(140, 25, n), np.zeros(n)], step


@problem
def taxi_zones(rng):
    count = rng.choice([8, 60])
    trips, fares = rng.dirichlet(np.full(count, 0.2), count), rng.uniform(5, 40, (count, count))

    def step(s):
        a, zone = coin(rng, s, 0.7), s[:, 0].astype(int)
        following = np.where(a, draw(rng, trips[zone]), zone)
        return a, a * fares[zone, following], 1.0 * following[:, None]

    return w.zeros, step


@problem
def loyalty_points(rng):
    def step(s):
        a = coin(rng, s)
        points = s[:, 0] + rng.poisson(1 + a + s[:, 1])
        return a, points - s[:, 0] - 8 * (points >= 10), np.c_[points * (points < 10), s[:, 1]]

    return lambda n: np.c_[np.zeros(n), rng.random(n)], step


@problem
def server_load(rng):
    def step(s):
        a = rng.integers(3, size=len(s))
        machines = np.clip(s[:, 1] + a - 1, 1, 8)
        load = 300 * (s[:, 0] / 300) ** 0.95 * np.exp(0.1 * noise(rng, s))
        return a, -machines - 20.0 * (load > 100 * machines), np.c_[load, machines]

    return lambda n: np.c_[rng.lognormal(5.7, 0.3, n), np.full(n, 4)], step


@problem
def sparse_baskets(rng):
    taste = rng.normal(size=20)

    def step(s):
        a = coin(rng, s)
        following = 1.0 * (rng.random(s.shape) < 0.02 + 0.4 * s + 0.01 * a[:, None])
        return a, 1.0 * coin(rng, s, expit(s @ taste - 1)), following

    return lambda n: 1.0 * (rng.random((n, 20)) < 0.05), step


@problem
def tumours(rng):
    def step(s):
        a = rng.choice([0, 0.5, 1], (len(s), 1))
        size = s[:, 0] * np.exp(0.1 - 0.3 * a[:, 0] + 0.05 * noise(rng, s))
        toxicity = 0.7 * s[:, 1] + a[:, 0]
        dies = rng.random(len(s)) < expit(0.1 * size + toxicity - 5)
        return a, 1.0 - 50 * dies, np.c_[size, toxicity], dies

    return lambda n: np.c_[rng.lognormal(1.5, 0.7, n), np.zeros(n)], step


@problem
def irrigation(rng):
    def step(s):
        a, is_last = rng.uniform(0, 1, (len(s), 1)), s[:, 2] == 11
        rain = coin(rng, s, 0.3) * rng.exponential(size=len(s))
        moisture = np.minimum(0.6 * s[:, 0] + a[:, 0] + rain, 2)
        crop = s[:, 1] + np.minimum(moisture, 1)
        return a, is_last * crop - 0.2 * a[:, 0], np.c_[moisture, crop, s[:, 2] + 1], is_last

    return lambda n: np.tile([1.0, 0, 0], (n, 1)), step, 12


@problem
def portfolio(rng):
    def step(s):
        a = rng.dirichlet(np.ones(3), len(s))
        growth = 1 + (a * (0.01 * s[:, 1:] + 0.03 * rng.standard_t(4, a.shape))).sum(axis=1)
        signals = 0.9 * s[:, 1:] + 0.4 * rng.normal(size=a.shape)
        return a, s[:, 0] * (growth - 1), np.c_[s[:, 0] * growth, signals]

    return lambda n: np.c_[rng.lognormal(9, 1, n), rng.normal(size=(n, 3))], step


@problem
def reminders(rng):
    """The state counts the reminders sent, and nearly every row pays nothing."""

    def step(s):
        a = coin(rng, s, 0.3)
        books = rng.random(len(s)) < 0.01 + 0.1 * a / (1 + s[:, 0])
        return a, 1.0 * books, np.c_[s[:, 0] + a, s[:, 1]], books

    return lambda n: np.c_[np.zeros(n), rng.integers(3, size=n)], step


@problem
def fishery(rng):
    def step(s):
        a = rng.integers(4, size=len(s))
        left = s[:, 0] * (1 - 0.15 * a)
        stock = left * np.exp(1.5 * (1 - left / 1000) + 0.1 * noise(rng, s))
        collapses = coin(rng, s, 0.02)
        return a, s[:, 0] - left, np.where(collapses, 50, stock)[:, None]

    return lambda n: w.zeros(n) + rng.choice([50, 800]), step


@problem
def help_desk(rng):
    def step(s):
        a = rng.integers(3, size=len(s))
        solved = rng.random(len(s)) < expit(a - s[:, 0])
        waited = s[:, 1] + rng.lognormal(a, 1, len(s))
        return a, solved * 5.0 - a, np.c_[s[:, 0], waited], solved

    return lambda n: np.c_[rng.integers(5, size=n), np.zeros(n)], step


@problem
def conveyor(rng):
    """Each item is new, and the belt stops at random."""

    def step(s):
        a = coin(rng, s, expit(2 * s[:, 0]))
        paid = np.where(a, -1.0, -5.0 * (s[:, 0] + s[:, 1] > 1))
        return a, paid, rng.normal(size=s.shape), rng.random(len(s)) < 0.05 + 0.05 * a

    return normal(rng, 4), step


@problem
def warehouse_robot(rng):
    def step(s):
        a = rng.uniform(-1, 1, (len(s), 2))
        speed = 0.9 * s[:, 2:] + 0.1 * a
        place = s[:, :2] + speed
        hits = np.abs(place) > 1
        following = np.c_[place.clip(-1, 1), speed * ~hits]
        return a, -1.0 * hits.any(axis=1) - np.abs(s[:, :2] - 0.5).sum(axis=1), following

    return lambda n: np.zeros((n, 4)), step, 40


@derived
def greedy_logger_with_propensities(seed):
    rng = np.random.default_rng(seed)
    s, count, slip = rng.exponential(size=(6000, 4)), rng.choice([2, 8]), rng.choice([0.02, 0.3])
    best = np.sin(s @ rng.normal(size=(4, count))).argmax(axis=1)
    a = np.where(coin(rng, s, slip), rng.integers(count, size=len(s)), best)
    log = {"observations": s, "actions": a, "rewards": 1.0 * coin(rng, s, 0.1 + 0.1 * (a == best))}
    chances = slip / count + (1 - slip) * (a == best)
    return log | {"terminated": np.ones(len(s), bool), "propensities": chances}


@derived
def skewed_doses_with_densities(seed):
    rng = np.random.default_rng(seed)
    s = rng.uniform(0.5, 3, (rng.choice([500, 8000]), 2))
    a = rng.exponential(s[:, :1])
    log = {"observations": s, "actions": a, "rewards": np.sqrt(a[:, 0]) + noise(rng, s)}
    densities = np.exp(-a[:, 0] / s[:, 0]) / s[:, 0]
    return log | {"terminated": np.ones(len(s), bool), "propensities": densities}
