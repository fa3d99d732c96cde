"""Further forms of the traits that come nearest to a fault."""

import numpy as np
from scipy.special import expit

from tests.checks import worlds as w
from tests.checks.problems import traits
from tests.checks.problems.making import coin, derived, noise, normal, problem, with_ids


@problem
def slow_money_with_no_noise(rng):
    """Log-normal columns that move 5% a step, and a reward that is a function of them."""
    kind, sigma = rng.integers(5), rng.choice([0.5, 1, 2])

    def step(s):
        a = coin(rng, s)
        paid = (
            np.log(s[:, 0]) - 0.2 * a,
            (s[:, 0] < 50) * (1 + a),
            s[:, 0] / (s[:, 0] + s[:, -1] + 10) + 0.1 * a,
            np.tanh(np.log(s[:, 0] / s[:, -1])) + a,
            np.minimum(s[:, 0], 80) * (1 - 0.1 * a),
        )[kind]
        return a, 1.0 * paid, s * np.exp(0.05 * rng.normal(size=s.shape) + 0.02 * a[:, None])

    width = rng.choice([1, 2, 3, 5])
    return lambda n: 50 * np.exp(sigma * rng.normal(size=(n, width))), step


@problem
def slow_money_with_churn(rng):
    def step(s):
        a, z = coin(rng, s), np.log(s / 50)
        paid = s[:, 0] * np.exp(0.3 * noise(rng, s)) * (1 - 0.1 * a)
        leaves = rng.random(len(s)) < expit(-2 - z[:, 1] - a)
        return a, paid, s * np.exp(0.05 * rng.normal(size=s.shape)), leaves

    sigma = rng.choice([1, 2])
    return lambda n: 50 * np.exp(sigma * rng.normal(size=(n, 4))), step


@problem
def wrapping_heading(rng):
    def step(s):
        a = rng.integers(3, size=len(s))
        heading = (s[:, 0] + 0.4 * a + 0.1 * noise(rng, s) + np.pi) % (2 * np.pi) - np.pi
        return a, np.cos(s[:, 0]) - 0.1 * a, heading[:, None]

    low = rng.choice([-np.pi, 0])
    return lambda n: low + rng.uniform(0, rng.choice([0.1, np.pi]), (n, 1)), step, 40


@problem
def steady_tank(rng):
    jitter = rng.choice([0, 0.05, 0.3])

    def step(s):
        a = coin(rng, s)
        level = s[:, 0] - 9 - jitter * (a + noise(rng, s))
        return a, a + s[:, 0] / 100, np.where(level < 15, 100, level)[:, None]

    return lambda n: w.zeros(n) + 100, step, rng.choice([30, 50])


@problem
def machines_that_are_scrapped(rng):
    """Breakdowns renew a machine, and every episode ends by a flag."""

    def step(s):
        a = coin(rng, s)
        broke = coin(rng, s, expit(s[:, 0] - 4 - a))
        wear = (s[:, 0] + rng.gamma(4, 0.1, len(s))) * (1 - broke)
        return a, 1 - 5.0 * broke - 0.2 * a, wear[:, None], rng.random(len(s)) < 0.05

    return w.zeros, step, 100


@problem
def visitors_of_few_pages(rng):
    leave = rng.choice([0.1, 0.5])

    def step(s):
        a, is_new = rng.integers(3, size=len(s)), ~s.any(axis=1)
        leaves = rng.random(len(s)) < np.where(is_new, leave, 0.03)
        paid = ~is_new * coin(rng, s, expit(s[:, 0] - 2))
        return a, 1.0 * paid, (s + rng.normal(size=s.shape)) * ~leaves[:, None], leaves

    return lambda n: np.zeros((n, 3)), step


@problem
def visitors_with_real_actions(rng):
    def step(s):
        a = np.clip(rng.normal(size=(len(s), 1)), -1, 1)
        leaves = rng.random(len(s)) < 0.1
        return a, s[:, 0] + 1, s + a + ~leaves[:, None] * rng.normal(size=s.shape), leaves

    return w.zeros, step


@problem
def tariffs(rng):
    tariffs = np.array([[9, 19, 49, 999], [1, 5, 20, 999], [4.99, 9.99, 99, 9999]][rng.integers(3)])

    def start(n):
        return np.c_[rng.choice(tariffs, n), rng.normal(size=n)]

    def step(s):
        a = coin(rng, s)
        sold = coin(rng, s, expit(s[:, 1] + a - np.log(s[:, 0]) / 2))
        return a, sold * s[:, 0] - cost * a, np.c_[s[:, 0], noise(rng, s)]

    cost = rng.choice([0, 0.5, 2])
    return start, step, rng.choice([1, 6])


@problem
def zero_inflated_months(rng):
    def step(s):
        a = coin(rng, s)
        active = coin(rng, s, 0.7 + 0.1 * a)[:, None]
        return a, s[:, 0] - a + noise(rng, s), active * rng.gamma(5, 1, s.shape)

    return lambda n: rng.gamma(5, 1, (n, 3)), step


@problem
def countdown(rng):
    """The state shows how many steps are left, and the last pays."""

    def step(s):
        a, is_last = coin(rng, s), s[:, 1] == 1
        x = 0.9 * s[:, 0] + 0.3 * a + 0.3 * noise(rng, s)
        return a, is_last * 10 * (x > 1) - 0.1 * a, np.c_[x, s[:, 1] - 1], is_last

    return lambda n: np.c_[rng.normal(size=n), rng.integers(2, 9, n)], step, 8


@problem
def waiting_with_nothing_to_do(rng):
    """Episodes begin in a state of zeros, which the logger seldom leaves."""

    def step(s):
        a = coin(rng, s, 0.2)
        following = np.where(s > 0, s + rng.random(s.shape), a[:, None] * rng.random(s.shape))
        return a, s[:, 0] * (1 + a), following

    return w.zeros, step


@problem
def slow_weather(rng):
    """A smooth cycle in the state bears on nothing."""

    def step(s):
        a = coin(rng, s)
        turned = s[:, 1:] @ np.array([[0.98, 0.15], [-0.15, 0.98]])
        x = 0.5 * s[:, 0] + a + noise(rng, s)
        return a, s[:, 0] + noise(rng, s), np.c_[x, turned + 0.01 * rng.normal(size=turned.shape)]

    return normal(rng, 3), step


@derived
def column_with_a_level_of_its_own(seed):
    """A noisy reading of a lasting or drifting level, which bears on nothing."""
    rng = np.random.default_rng(seed)
    log = [traits.churn, traits.thresholds, traits.counts, traits.feedback][seed // 2 % 4](seed)
    ids = log["episode_id"]
    level = [rng.normal(size=ids[-1] + 1)[ids], np.linspace(0, 5, len(ids))][seed // 8 % 2]
    now = level + 0.5 * rng.normal(size=len(ids))
    then = np.where(w.ends(log), level + 0.5 * rng.normal(size=len(ids)), np.roll(now, -1))
    sides = {"observations": now, "next_observations": then}
    return log | {name: np.c_[log[name], column] for name, column in sides.items()}


@derived
def one_long_run(seed):
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = coin(rng, s)
        following = np.c_[0.8 * s[:, 0] + a + noise(rng, s), s[:, 1] + 0.1 * noise(rng, s) + 0.01]
        return a, np.tanh(s[:, 0] - 2) + 0.3 * noise(rng, s), following, np.zeros(len(s), bool)

    return with_ids(w.roll_out(normal(rng, 2), step, rng, rng.choice([1, 4]), 1500))


@derived
def slices_of_one_run(seed):
    log = one_long_run(seed)
    return with_ids(log | {"truncated": np.arange(len(log["rewards"])) % 25 == 24})


@derived
def rows_by_step(seed):
    """All first steps come first, as in a monthly export."""
    log = [traits.churn, traits.thresholds, traits.fresh_contexts, traits.balances][seed // 2 % 4](
        seed
    )
    ids = log["episode_id"]
    return w.rows(log, np.argsort(np.arange(len(ids)) - np.searchsorted(ids, ids), kind="stable"))
