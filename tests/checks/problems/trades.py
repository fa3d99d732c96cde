"""Right logs as shops, banks, clinics and plants keep them."""

import numpy as np
from scipy.special import expit

from tests.checks import worlds as w
from tests.checks.problems import traits
from tests.checks.problems.making import coin, derived, draw, noise, normal, problem, with_ids


@problem
def inventory(rng):
    def step(s):
        a = rng.integers(4, size=len(s))
        stock = np.minimum(s[:, 0] + 3 * a, 20)
        sold = np.minimum(stock, rng.poisson(5, len(s)))
        return a, 5 * sold - 6.0 * a - 0.1 * stock, (stock - sold)[:, None]

    return lambda n: w.zeros(n) + 10, step


@problem
def stock_that_often_runs_out(rng):
    def step(s):
        a = coin(rng, s, 0.15)
        sold = np.minimum(s[:, 0], rng.exponential(3, len(s)))
        return a, sold - a, (s[:, 0] - sold + 8 * a)[:, None]

    return lambda n: w.zeros(n) + 10, step


@problem
def funnel(rng):
    """Three pages in a row, of which the last ends the visit and may sell."""

    def step(s):
        a, is_last = coin(rng, s), s[:, 0] == 2
        paid = is_last * coin(rng, s, 0.3 + 0.1 * a) * 99.0
        return a, paid, s + 1, is_last | (rng.random(len(s)) < 0.4 - 0.1 * a)

    return w.zeros, step, 3


@problem
def tiers(rng):
    def step(s):
        a = coin(rng, s)
        tier = np.clip(s[:, 0] + coin(rng, s, 0.05 + 0.05 * a) - coin(rng, s, 0.05), 0, 3)
        price = np.array([0, 9, 29, 999.0])[s[:, 0].astype(int)]
        return a, price * (1 - 0.1 * a), tier[:, None], rng.random(len(s)) < 0.05

    return lambda n: 1.0 * rng.choice(4, (n, 1), p=[0.5, 0.3, 0.15, 0.05]), step


@problem
def credit_limits(rng):
    """A limit that stays, is one of a few, and bears on defaults."""

    def step(s):
        a = coin(rng, s)
        used = np.clip(0.8 * s[:, 1] + 0.1 + 0.05 * a + 0.2 * noise(rng, s), 0, 1)
        fails = rng.random(len(s)) < 0.05 * used
        return a, s[:, 0] * used * (0.02 - fails), np.c_[s[:, 0], used], fails

    limits = [100, 200, 500, 9999]
    return lambda n: np.c_[rng.choice(limits, n, p=[0.4, 0.3, 0.2, 0.1]), np.zeros(n)], step


@problem
def seasons(rng):
    def step(s):
        a, month = coin(rng, s), s[:, 0]
        paid = np.exp(np.sin(month * np.pi / 6) + 0.3 * s[:, 1]) * (1 + 0.2 * a) + noise(rng, s)
        return a, paid, np.c_[(month + 1) % 12, 0.8 * s[:, 1] + 0.5 * noise(rng, s)]

    first = rng.choice([1, 12])
    return lambda n: np.c_[rng.integers(first, size=n), rng.normal(size=n)], step, 36


@problem
def day_of_the_week(rng):
    def step(s):
        a = coin(rng, s)
        return a, a * (s[:, 0] >= 5) + noise(rng, s), (s + 1) % 7

    return w.zeros, step, rng.choice([7, 14, 30])


@problem
def heavy_tailed_noise(rng):
    def step(s):
        a = coin(rng, s)
        following = 0.8 * s + 0.3 * rng.standard_t(2, s.shape) - 0.2 * a[:, None]
        return a, -np.abs(s[:, 0]) + rng.standard_t(2, len(s)), following

    return normal(rng, 3), step


@problem
def regimes(rng):
    def step(s):
        a = rng.uniform(-1, 1, (len(s), 1))
        regime = np.abs(s[:, 0] - coin(rng, s, 0.03))
        move = (0.1 + regime) * noise(rng, s)
        return a, a[:, 0] * move, np.c_[regime, s[:, 1] * np.exp(0.1 * move)]

    return lambda n: np.tile([0, 100.0], (n, 1)), step


@problem
def battery(rng):
    def step(s):
        a = rng.uniform(-0.5, 0.5, (len(s), 1))
        charge = np.clip(s[:, 0] + a[:, 0], 0, 1)
        price = 30 + 0.7 * (s[:, 1] - 30) + 3 * noise(rng, s) + 200 * coin(rng, s, 0.02)
        return a, (s[:, 0] - charge) * s[:, 1], np.c_[charge, price]

    return lambda n: np.tile([0.5, 30], (n, 1)), step


@problem
def labs_carried_forward(rng):
    """A reading changes only now and then."""

    def step(s):
        a = coin(rng, s, rng.choice([0.5, 0.1]))
        moved = s + (0.5 * rng.normal(size=s.shape) - 0.2 * a[:, None])
        return a, -1.0 * (s[:, 0] > 1) - 0.1 * a, np.where(coin(rng, s, 0.3)[:, None], moved, s)

    return normal(rng, 2), step


@problem
def fixed_traits_and_rare_sales(rng):
    def step(s):
        a = coin(rng, s, 0.2)
        return a, 1.0 * coin(rng, s, expit(s[:, 0] * s[:, 1] + a - 3)), s

    return normal(rng, rng.choice([2, 5, 12])), step


@problem
def fixed_traits_with_sharp_effects(rng):
    def step(s):
        a = coin(rng, s)
        paid = (s[:, 0] * s[:, 1] > 0) * (1 + a) + np.sin(3 * s[:, 2]) + 0.3 * noise(rng, s)
        return a, paid, np.c_[s[:, :-1], 0.5 * s[:, -1] + noise(rng, s)]

    return normal(rng, rng.choice([4, 8, 16])), step


@problem
def recency(rng):
    def step(s):
        a = coin(rng, s)
        buys = coin(rng, s, (0.3 + 0.1 * a) * np.exp(-s[:, 0] / 8))
        spent = buys * rng.lognormal(3, 1, len(s))
        return a, spent - a, np.c_[(s[:, 0] + 1) * (1 - buys), s[:, 1] + buys, s[:, 2] + spent]

    return lambda n: np.zeros((n, 3)), step


@problem
def budget(rng):
    def step(s):
        a = rng.uniform(0, 2, (len(s), 1))
        spent = np.minimum(s[:, 0], a[:, 0] * coin(rng, s))
        return a, spent * rng.exponential(size=len(s)), s - spent[:, None]

    return lambda n: w.zeros(n) + 8, step


@problem
def cure_or_death(rng):
    def step(s):
        a = rng.integers(3, size=len(s))
        following = s + 0.4 * rng.normal(size=s.shape) - 0.1 * (a[:, None] - 1)
        cured, dead = following[:, 0] < -1, following[:, 0] > 1.5
        return a, 100.0 * cured - 100 * dead, following, cured | dead

    return normal(rng, rng.choice([1, 4])), step


@problem
def second_chances(rng):
    """An offer is repeated in the same state until it is taken."""

    def step(s):
        a = coin(rng, s)
        taken = rng.random(len(s)) < expit(s[:, 0] + a)
        return a, taken * (2.0 - a), s, taken

    return normal(rng, 2), step, rng.choice([2, 5])


@problem
def quick_decisions(rng):
    """Most episodes end at their first step, from one of a few starts."""

    def step(s):
        a, leaves = coin(rng, s), rng.random(len(s)) < 0.7
        return a, leaves * 1.0 * coin(rng, s, 0.1 + 0.1 * a), s + rng.random(s.shape), leaves

    return lambda n: 1.0 * rng.integers(3, size=(n, 2)), step, 5


@problem
def rounded_vitals(rng):
    def step(s):
        a = coin(rng, s, expit((s[:, 0] - 140) / 10))
        pressure = np.round(140 + 0.8 * (s[:, 0] - 140) - 4 * a + 8 * noise(rng, s))
        return a, -1.0 * (pressure > 150), np.c_[pressure, s[:, 1] + 1 / 12, s[:, 2]]

    def start(n):
        return np.c_[rng.integers(110, 180, n), rng.integers(40, 100, n), rng.integers(2, size=n)]

    return start, step


@problem
def wear(rng):
    """The state nears a limit at which the part is replaced, with almost no noise."""

    def step(s):
        a = coin(rng, s)
        worn = s[:, 0] + 0.1 + 0.001 * a * rng.random(len(s))
        return a, a - 5.0 * (worn > 0.95), np.where(worn > 0.95, 0, worn)[:, None]

    return w.zeros, step, 40


@problem
def crashes_to_zero(rng):
    def step(s):
        a, down = coin(rng, s), coin(rng, s, 0.05)[:, None]
        following = (1 - down) * (5 + 0.3 * s + rng.normal(size=s.shape) + a[:, None])
        return a, s[:, 0] - a, following

    return lambda n: 7 + rng.normal(size=(n, 2)), step


@problem
def epidemic(rng):
    def step(s):
        a = coin(rng, s)
        new = rng.binomial(s[:, 0].astype(int), 1 - np.exp(-(0.6 - 0.3 * a) * s[:, 1] / 1000))
        ill = s[:, 1] + new - rng.binomial(s[:, 1].astype(int), 0.25)
        return a, -new - 5.0 * a, np.c_[s[:, 0] - new, ill]

    return lambda n: np.tile([995.0, 5], (n, 1)), step, 40


@problem
def growth_with_no_noise(rng):
    def step(s):
        a = rng.uniform(0, 0.4, (len(s), 1))
        return a, np.log1p(a * s)[:, 0], s * (1 - a) * (1 + 0.5 * (1 - s / 100))

    return lambda n: rng.uniform(5, 100, (n, 1)), step


@problem
def smooth_averages(rng):
    def step(s):
        a = coin(rng, s)
        click = coin(rng, s, expit(4 * s[:, 0] - 2 - s[:, 1] + 0.5 * a))
        return a, 1.0 * click, 0.9 * s + 0.1 * np.c_[click, a]

    return lambda n: np.zeros((n, 2)), step


@problem
def one_hot_stages(rng):
    moves = rng.dirichlet(np.full(6, 0.3), (6, 2))

    def step(s):
        a, stage = coin(rng, s), s.argmax(axis=1)
        return a, stage - a + noise(rng, s), np.eye(6)[draw(rng, moves[stage, a])]

    return lambda n: np.eye(6)[np.zeros(n, int)], step


@problem
def recovered_for_good(rng):
    """State 0 absorbs and pays nothing, and the logger goes on tossing its coin."""

    def step(s):
        a = coin(rng, s)
        stage = np.clip(s[:, 0] + coin(rng, s, 0.2) - coin(rng, s, 0.3 + 0.2 * a), 0, 4)
        return a, -s[:, 0], (stage * (s[:, 0] > 0))[:, None]

    return lambda n: w.zeros(n) + 2, step


@problem
def same_dose_throughout(rng):
    """Each episode draws its arm once. The state does not hold it."""
    arms = rng.integers(2, size=10_000)

    def step(s):
        a = arms[: len(s)]
        following = 0.8 * s + 0.5 * rng.normal(size=s.shape) + 0.3 * a[:, None]
        return a, np.tanh(s[:, 0]) + 0.2 * noise(rng, s), following

    return normal(rng, 2), step


@problem
def rule_with_no_exploration(rng):
    def step(s):
        a = (s[:, 0] > 0.3).astype(int)
        return a, s[:, 1] - a, 0.8 * s + 0.5 * rng.normal(size=s.shape) - 0.3 * a[:, None]

    return normal(rng, 2), step, rng.choice([1, 20])


@problem
def mean_reverting_from_afar(rng):
    def step(s):
        a = coin(rng, s)
        following = 0.3 * s + 0.2 * rng.normal(size=s.shape) + 0.1 * a[:, None]
        return a, np.cos(3 * s[:, 0]) + 0.1 * noise(rng, s), following

    return lambda n: 20 + rng.normal(size=(n, 2)), step


@problem
def free_first_month(rng):
    """All join in one state, pay nothing there, and return to it when they leave."""

    def step(s):
        a, is_new = coin(rng, s), s[:, 0] == 0
        x = np.where(is_new, 10 + noise(rng, s) + a, s[:, 0] + 0.2 * noise(rng, s))
        leaves = ~is_new & (rng.random(len(s)) < 0.2 - 0.1 * a)
        return a, s[:, 0] / 10, (x * ~leaves)[:, None], leaves

    return w.zeros, step, 40


@derived
def sorted_by_a_column(seed):
    log = [traits.interaction, traits.skewed_sales, traits.dose_by_weight][seed % 3](seed)
    return with_ids(w.rows(log, log["observations"][:, 0].argsort()))


@derived
def sorted_by_length(seed):
    parts = w.episodes_of([traits.churn, traits.survival, cure_or_death][seed // 2 % 3](seed))
    return with_ids(w.join(*sorted(parts, key=lambda part: part["observations"][0, 0])))


@derived
def customers_who_change(seed):
    """Later episodes start elsewhere, in the same world."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = coin(rng, s)
        paid = np.exp(0.5 * s[:, 0]) * (1 + a * (s[:, 1] > 0)) + noise(rng, s)
        return a, paid, s + 0.2 * rng.normal(size=s.shape), np.zeros(len(s), bool)

    def start(n):
        return rng.normal(size=(n, 3)) + np.linspace(-2, 2, n)[:, None]

    return with_ids(w.roll_out(start, step, rng, 500, 10))


@derived
def column_of_the_date(seed):
    """Each episode has its number and a date in the state, which bear on nothing."""
    log = [traits.churn, traits.thresholds, traits.counts][seed // 2 % 3](seed)
    ids = log["episode_id"]
    step = np.arange(len(ids)) - np.searchsorted(ids, ids)
    sides = {"observations": step, "next_observations": step + 1}
    return log | {
        name: np.c_[log[name], ids, 1.7e9 + 86400 * (ids // 5 + t)] for name, t in sides.items()
    }


@derived
def few_episodes(seed):
    make = [
        traits.churn,
        traits.thresholds,
        traits.counts,
        traits.visitors,
        traits.tank,
        inventory,
    ][seed // 2 % 6]
    return w.join(*w.episodes_of(make(seed))[:15])
