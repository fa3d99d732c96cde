"""Right logs that a damaged one may match row for row. They may be doubted, but not repaired."""

import numpy as np

from tests.checks import worlds as w
from tests.checks.problems.making import coin, derived, noise, normal, problem, with_ids


@problem
def days_with_a_night_between(rng):
    """The record stops each evening. The next state is the true one, of the next morning."""

    def step(s):
        a = coin(rng, s)
        hour = (s[:, 1] + 1) % 8
        charge = np.where(hour == 0, 1, s[:, 0] - 0.05 - 0.05 * a * rng.random(len(s)))
        return a, a * s[:, 0], np.c_[charge, hour]

    return lambda n: np.tile([1.0, 0], (n, 1)), step, 8


@problem
def dormant_customers(rng):
    """Some fall silent for good, and then nothing is done or paid."""

    def step(s):
        is_active = s[:, 0] > 0
        a = coin(rng, s) * is_active
        stays = is_active & (rng.random(len(s)) > 0.1 - 0.05 * a)
        following = stays[:, None] * s * np.exp(0.2 * rng.normal(size=s.shape))
        return a, s[:, 0] * (1 - 0.1 * a), following

    return lambda n: rng.lognormal(size=(n, 2)), step


@problem
def rare_jackpots(rng):
    prize = rng.choice([999, 5000, 9999])

    def step(s):
        a = coin(rng, s)
        paid = np.where(coin(rng, s, 0.003 + 0.003 * a), prize, rng.integers(3, size=len(s)))
        return a, 1.0 * paid, 0.5 * s + rng.normal(size=s.shape)

    return normal(rng, 2), step


@problem
def fresh_contexts_with_a_risk(rng):
    kind, steps = rng.integers(3), rng.choice([10, 200])

    def step(s):
        a = coin(rng, s)
        risk = (np.abs(s[:, 0]), s[:, 0] + s[:, 1], s[:, 0] + 0.5 * a + 0.3 * noise(rng, s))[kind]
        return a, a * s[:, 1] + noise(rng, s), rng.normal(size=s.shape), risk > 1.3

    return normal(rng, 2), step, steps


@derived
def fresh_contexts_until_all_have_ended(seed):
    rng = np.random.default_rng(seed)
    kind = rng.integers(3)

    def step(s, earlier, t):
        a = coin(rng, s)
        risk = (s[:, 0], s[:, 0] + s[:, 1], s[:, 0] - 0.5 * a)[kind]
        return a, a * s[:, 1] + noise(rng, s), rng.normal(size=s.shape), risk > 1

    return with_ids(w.roll_out(normal(rng, 3), step, rng, 600, 200))


@derived
def fresh_contexts_with_uneven_follow_up(seed):
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = coin(rng, s)
        return a, a * s[:, 1] + noise(rng, s), rng.normal(size=s.shape), coin(rng, s, 0.15) > 0

    log = w.roll_out(normal(rng, 3), step, rng, 600, 200)
    return with_ids(log | {"truncated": w.ends(log), "terminated": log["truncated"]})
