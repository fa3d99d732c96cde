"""Right logs that each have one awkward trait."""

import numpy as np
from scipy.special import expit, softmax
from scipy.stats import norm

from tests.checks import worlds as w
from tests.checks.problems.making import coin, derived, draw, noise, normal, problem, with_ids

# One step an episode.


@problem
def interaction(rng):
    def step(s):
        a = coin(rng, s)
        return a, 1.0 * coin(rng, s, 0.3 + 0.1 * (2 * a - 1) * np.sign(s[:, 0] * s[:, 1])), s

    return normal(rng, 10), step, 1


@problem
def skewed_sales(rng):
    def step(s):
        a = coin(rng, s)
        return a, s[:, 1] * coin(rng, s, 0.3 + 0.15 * a * np.sign(50 - s[:, 0])), s

    return lambda n: 50 * np.exp(2 * rng.normal(size=(n, 3))), step, 1


@problem
def dose_by_weight(rng):
    def step(s):
        a = s[:, :1] + 0.1 * noise(rng, s)[:, None]
        return a, 1 - (a - s)[:, 0] ** 2 + 0.3 * noise(rng, s), s

    return lambda n: rng.uniform(1, 3, (n, 2)), step, 1


@problem
def price_in_the_state(rng):
    prices = [[9, 19, 49, 999], [5, 10, 20, 999], [2, 5, 12, 99]][rng.integers(3)]
    shares, margin = [0.4, 0.3, 0.2, 0.1], rng.choice([1, 1, 0.3])

    def start(n):
        return np.c_[rng.choice(prices, n, p=shares), rng.normal(size=n)]

    def step(s):
        a = coin(rng, s)
        return a, margin * s[:, 0] * coin(rng, s, 0.2 + 0.1 * a), start(len(s))

    return start, step, rng.choice([1, 10])


@problem
def price_as_the_action(rng):
    prices = np.array([[9, 19, 49, 999], [10, 25, 50, 999]][rng.integers(2)])

    def step(s):
        a = rng.integers(4, size=len(s))
        return a, 1.0 * prices[a] * coin(rng, s, expit(s[:, 0] - a)), s

    return normal(rng, 2), step, 1


@problem
def returning_users(rng):
    users = rng.normal(size=(rng.choice([300, 3000, 30_000]), 3))

    def step(s):
        a = rng.integers(3, size=len(s))
        return a, 1.0 * coin(rng, s, expit(s[:, 0] * (a - 1) - 2)), s

    return lambda n: users[rng.integers(len(users), size=n)], step, 1


@problem
def claims_in_a_small_currency(rng):
    def step(s):
        a = coin(rng, s)
        return a, -1e7 * np.exp(s[:, 0] + 2.5 * noise(rng, s) - 0.2 * a), s

    return normal(rng, 3), step, 1


# Skewed money.


@problem
def money_over_time(rng):
    def step(s):
        a = coin(rng, s)
        sold = coin(rng, s, 0.3 + 0.15 * a * np.sign(50 - s[:, 0]))
        return a, 1.0 * sold, 50 * (s / 50) ** 0.8 * np.exp(1.2 * rng.normal(size=s.shape))

    return lambda n: 50 * np.exp(2 * rng.normal(size=(n, 3))), step


@problem
def balances(rng):
    def step(s):
        a = coin(rng, s)
        growth = np.exp(0.02 * a + 0.1 * noise(rng, s))
        return a, s[:, 0] * (0.05 - 0.01 * a), s * growth[:, None]

    return lambda n: np.exp(7 + rng.normal(size=(n, 1))), step


@problem
def slow_log_normals(rng):
    width, sigma, kind = rng.choice([1, 2, 3, 6]), rng.choice([1, 2]), rng.integers(4)

    def step(s):
        a, z = coin(rng, s), np.log(s[:, 0] / 50)
        paid = (
            coin(rng, s, 0.3 - 0.15 * a * np.sign(z)),
            z * (1 + a) + 0.3 * noise(rng, s),
            np.sqrt(s[:, 0]) * np.exp(0.3 * noise(rng, s)) - a,
            (z > 0) * a + np.log(s[:, -1]) + 0.1 * noise(rng, s),
        )[kind]
        return a, 1.0 * paid, s * np.exp(0.05 * rng.normal(size=s.shape))

    return lambda n: 50 * np.exp(sigma * rng.normal(size=(n, width))), step


@problem
def churn(rng):
    def step(s):
        a = coin(rng, s, expit(-s[:, 0]))
        revenue = np.exp(3 + 0.5 * s[:, 0] + 0.8 * noise(rng, s)) * (1 - 0.1 * a)
        following = np.c_[0.9 * s[:, 0] + 0.1 * a + 0.4 * noise(rng, s), s[:, 1] + 1]
        return a, revenue, following, rng.random(len(s)) < expit(-2.5 - s[:, 0] - 0.5 * a)

    return lambda n: np.c_[rng.normal(size=n), rng.integers(24, size=n)], step


@problem
def spend_so_far(rng):
    def step(s):
        a = coin(rng, s)
        spent = coin(rng, s, 0.2 + 0.1 * a + 0.2 * (s[:, 0] > 100)) * rng.lognormal(3, 1, len(s))
        return a, spent - a, np.c_[s[:, 0] + spent, (s[:, 1] + 1) * (spent == 0)]

    return lambda n: np.zeros((n, 2)), step


# Columns that bear on nothing.


@problem
def drifting_column(rng):
    """The second column is a random walk, with or without a trend."""
    trend, jitter = [(0, 0.3), (0.2, 0.05), (1, 0), (0.05, 0.2)][rng.integers(4)]
    spread = rng.choice([0.1, 1])

    def step(s):
        a = coin(rng, s)
        x, other = 0.7 * s[:, 0] + a + 0.5 * noise(rng, s), s[:, 1] + jitter * noise(rng, s)
        return a, np.tanh(s[:, 0]) - 0.2 * a + spread * noise(rng, s), np.c_[x, other + trend]

    return normal(rng, 2), step


def beside(log, columns):
    """`columns` has one more row than the log."""
    now, then = np.c_[log["observations"], columns[:-1]], columns[1:]
    return log | {"observations": now, "next_observations": np.c_[log["next_observations"], then]}


@derived
def column_that_drifts_through_the_log(seed):
    rng = np.random.default_rng(seed)
    log = [churn, thresholds, drifting_column, balances][seed // 2 % 4](seed)
    moves = rng.normal(rng.choice([0, 1]), 1, len(log["rewards"]) + 1)
    return beside(log, moves.cumsum())


@derived
def column_with_a_trend_of_its_own(seed):
    """Each episode has a slope that is not logged, in a column that bears on nothing."""
    rng = np.random.default_rng(seed)
    log = [churn, thresholds, drifting_column, feedback][seed // 2 % 4](seed)
    ids = log["episode_id"]
    level, slope = rng.normal(size=(2, ids[-1] + 1))[:, ids]
    step = np.arange(len(ids)) - np.searchsorted(ids, ids)
    sides = {"observations": step, "next_observations": step + 1}
    return log | {name: np.c_[log[name], level + 0.2 * slope * t] for name, t in sides.items()}


@problem
def many_columns(rng):
    def step(s):
        a = rng.integers(4, size=len(s))
        following = 0.9 * s + 0.4 * rng.normal(size=s.shape)
        following[:, 0] += 0.1 * a
        return a, s[:, 0] * (a == 1) + np.abs(s[:, 1]) + noise(rng, s), following

    return normal(rng, rng.choice([15, 40])), step


# Thresholds and labels.


@problem
def thresholds(rng):
    keep = rng.choice([0.5, 0.9, 0.99])

    def step(s):
        a = coin(rng, s, 0.2 + 0.6 * (s[:, 0] > 0))
        paid = (s[:, 0] > 0.5) * (s[:, 1] < 0) * (1 + a) + 0.1 * noise(rng, s)
        return a, paid, keep * s + np.sqrt(1 - keep**2) * rng.normal(size=s.shape)

    return normal(rng, rng.choice([2, 4])), step


@problem
def fresh_contexts(rng):
    width, limit = rng.choice([1, 2, 5]), rng.choice([0.5, 1, 1.5])

    def step(s):
        a = coin(rng, s)
        return a, a * s[:, -1] + noise(rng, s), rng.normal(size=s.shape), s[:, 0] > limit

    return normal(rng, width), step, rng.choice([5, 10, 50])


@problem
def fresh_offers(rng):
    """Accepting a good offer ends the search."""

    def step(s):
        a = coin(rng, s, 0.2 + 0.6 * (s[:, 0] > 0.7))
        sold = (a == 1) & (s[:, 0] > 0.7)
        return a, sold * s[:, 0] - 0.02, rng.random(s.shape), sold

    return lambda n: rng.random((n, 2)), step, 10


@derived
def labels(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([5, 40, 300])
    base, gain = rng.normal(size=(2, count))

    def step(s, earlier, t):
        a, code = coin(rng, s), s[:, 0].astype(int)
        paid = base[code] + a * gain[code] + s[:, 1] + noise(rng, s)
        return a, paid, np.c_[code, 0.7 * s[:, 1] + 0.5 * noise(rng, s)], np.zeros(len(s), bool)

    def start(n):
        return np.c_[rng.integers(count, size=n), rng.normal(size=n)]

    named = {"observation_names": ["code", "x"]}
    named |= {"categories": {"code": [f"c{i}" for i in range(count)]}}
    return with_ids(w.roll_out(start, step, rng, 500, 10)) | named


# Jumps that belong to the task.


@problem
def tank(rng):
    full, width = rng.choice([0, 2]), rng.choice([1, 2])

    def start(n):
        return np.c_[100 - full * rng.random(n), rng.normal(size=n)][:, :width]

    def step(s):
        a = coin(rng, s)
        level = s[:, 0] - 6 - 4 * a - rng.random(len(s))
        following = np.c_[np.where(level < 15, 100, level), noise(rng, s)][:, :width]
        return a, a - 3.0 * (level < 15) + 0.1 * noise(rng, s), following

    return start, step, 40


@problem
def angle(rng):
    speed = rng.choice([0.3, 0.7])

    def step(s):
        a = rng.uniform(-1, 1, s.shape)
        following = (s + speed + 0.1 * a + 0.02 * rng.normal(size=s.shape)) % (2 * np.pi)
        return a, np.cos(s[:, 0]) - 0.1 * a[:, 0] ** 2, following

    return lambda n: rng.uniform(0, 0.3, (n, 1)), step, 40


@problem
def breakdowns(rng):
    jitter = rng.choice([0, 0.1])

    def step(s):
        a = coin(rng, s)
        broke = coin(rng, s, 0.1 - 0.05 * a)
        wear = (s[:, 0] + 1 + jitter * noise(rng, s)) * (1 - broke)
        return a, 1 - 0.2 * a - 10 * broke, wear[:, None]

    return w.zeros, step, 40


@problem
def weekly_delivery(rng):
    def step(s):
        a = coin(rng, s)
        sold = np.minimum(s[:, 0], rng.gamma(4, 1 + 0.5 * a))
        day = (s[:, 1] + 1) % 7
        return a, sold * (1 - 0.2 * a), np.c_[np.where(day == 0, 50, s[:, 0] - sold), day]

    return lambda n: np.tile([50.0, 0], (n, 1)), step, 28


@problem
def counts(rng):
    def step(s):
        a = rng.integers(3, size=len(s))
        queue = np.maximum(s[:, 0] + rng.poisson(1, len(s)) - a, 0)
        return a, -s[:, 0] - 0.5 * a, queue[:, None]

    return w.zeros, step


# Beginnings and endings.


@problem
def visitors(rng):
    """All start alike, and a tenth leave at once."""
    pages = rng.normal(size=(rng.choice([1, 1, 200]), 2))

    def step(s):
        a, leaves = coin(rng, s), rng.random(len(s)) < 0.1
        following = np.where(leaves[:, None], s, 0.8 * s + rng.normal(size=s.shape))
        return a, ~leaves * (s[:, 0] + a), following, leaves

    return lambda n: pages[rng.integers(len(pages), size=n)], step


@problem
def outcome_at_the_last_visit(rng):
    steps = rng.choice([3, 10])

    def step(s):
        a, last = coin(rng, s), s[:, 1] == steps - 1
        x = 0.5 * s[:, 0] + a + 0.5 * noise(rng, s)
        return a, last * (10 + x) - 0.1 * a, np.c_[x, s[:, 1] + 1], last

    return lambda n: np.c_[rng.normal(size=n), np.zeros(n)], step, steps


@problem
def sign_up(rng):
    """The first step has a fixed cost, and leads far from the start, to which the last returns."""

    def step(s):
        a, is_new = coin(rng, s), s[:, 0] == 0
        x = np.where(is_new, 10 + noise(rng, s), s[:, 0] + 0.2 * noise(rng, s))
        leaves = ~is_new & (rng.random(len(s)) < 0.2 - 0.1 * a)
        return a, np.where(is_new, -5, x / 10 - 0.1 * a), (x * ~leaves)[:, None], leaves

    return w.zeros, step


@problem
def survival(rng):
    def step(s):
        a = coin(rng, s)
        following = s + 0.3 * rng.normal(size=s.shape) - 0.2 * (a[:, None] - 0.5)
        return a, np.ones(len(s)), following, np.abs(following[:, 0]) > 1.5

    return lambda n: 0.1 * rng.normal(size=(n, 2)), step, 40


@derived
def uneven_follow_up(seed):
    return with_ids(w.cut_at_random([churn, thresholds, balances][seed % 3](seed), seed))


# Loggers.


@problem
def feedback(rng):
    jitter = rng.choice([0, 0.05, 0.5])

    def step(s):
        a = -0.3 * s[:, :1] + jitter * noise(rng, s)[:, None]
        return a, -(s**2).sum(axis=1), 0.98 * s + 0.1 * a + 0.1 * rng.normal(size=s.shape)

    return normal(rng, 2), step


@problem
def forced_action(rng):
    """In an alarm there is one thing to do, which is done at no other time."""

    def step(s):
        a = np.where(s[:, 1] == 1, 2, coin(rng, s))
        following = np.c_[0.8 * s[:, 0] + 0.5 * noise(rng, s), coin(rng, s, 0.1)]
        return a, s[:, 0] * (a == 1) - s[:, 1], following

    return lambda n: np.c_[rng.normal(size=n), np.zeros(n)], step


@problem
def last_dose_in_the_state(rng):
    def step(s):
        a = np.where(coin(rng, s, 0.9), 4 * s[:, 1], rng.integers(3, size=len(s))).astype(int)
        following = np.c_[0.8 * s[:, 0] + 0.2 * a + 0.3 * noise(rng, s), 0.25 * a]
        return a, -np.abs(s[:, 0] - 1), following

    return lambda n: np.c_[rng.normal(size=n), np.zeros(n)], step


@derived
def softmax_propensities(seed):
    """Some actions are not on offer in some states."""
    rng = np.random.default_rng(seed)
    count, s = rng.choice([2, 5, 60]), rng.normal(size=(rng.choice([300, 5000]), 3))
    scores = s @ rng.normal(0, rng.choice([0, 1, 3]), (3, count))
    scores[:, 0] -= 1e3 * (s[:, 1] > rng.choice([0, 9]))
    chances = softmax(scores, axis=1)
    a = draw(rng, chances)
    log = {"observations": s, "actions": a, "rewards": s[:, 0] * (a % 2) + noise(rng, s)}
    return log | {"terminated": np.ones(len(s), bool), "propensities": chances[range(len(s)), a]}


@derived
def logger_that_learns(seed):
    """It explores less and less, and each row has the chance that held at its time."""
    log = counts(seed)
    rng, s = np.random.default_rng(seed), log["observations"]
    explores = np.linspace(1, 0.02, len(s))[:, None]
    chances = explores / 3 + (1 - explores) * (np.minimum(s, 2) == np.arange(3))
    a = draw(rng, chances)
    log |= {"actions": a, "rewards": a * noise(rng, s) - s[:, 0], "episode_id": np.arange(len(s))}
    return w.without(log, "truncated", "next_observations") | {
        "terminated": np.ones(len(s), bool),
        "propensities": chances[range(len(s)), a].round(3),
    }


@derived
def gaussian_densities(seed):
    """The actions may be clipped, and then the density is that of the draw."""
    rng = np.random.default_rng(seed)
    s, size, limit = rng.normal(size=(4000, 3)), rng.choice([1, 2, 3]), rng.choice([1, np.inf])
    mean, std = np.tanh(s[:, :size]), rng.choice([0.01, 0.3, 2]) * np.exp(0.3 * s[:, 2:])
    a = rng.normal(mean, std)
    log = {"observations": s, "actions": a.clip(-limit, limit), "rewards": noise(rng, s)}
    return log | {
        "terminated": np.ones(len(s), bool),
        "propensities": norm.pdf(a, mean, std).prod(axis=1),
    }
