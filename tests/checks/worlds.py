"""Small clean logs with known values, as flat arrays, and ways to damage them."""

from itertools import pairwise

import numpy as np


def roll_out(start, step, rng, episodes, steps):
    """`step(states, earlier states, t)` gives actions, rewards, next states and endings."""
    states = earlier = start(episodes)
    ids, parts = np.arange(episodes), []
    for t in range(steps):
        actions, rewards, following, ended = step(states, earlier, t)
        parts.append((ids, states, actions, rewards, following, ended, ~ended & (t == steps - 1)))
        ids, earlier, states = ids[~ended], states[~ended], following[~ended]
    ids, *columns = map(np.concatenate, zip(*parts, strict=True))
    names = ["observations", "actions", "rewards", "next_observations", "terminated", "truncated"]
    return rows(dict(zip(names, columns, strict=True)), np.argsort(ids, kind="stable"))


def zeros(n):
    return np.zeros((n, 1))


def switch(seed=0, episodes=200, steps=20, noise=0.0, reward=lambda s, earlier, t: s):
    """The action becomes the next state, which pays. Always taking 1 is worth 9 at gamma 0.9."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = rng.integers(2, size=len(s))
        paid = reward(s, earlier, t)[:, 0] + noise * rng.standard_normal(len(s))
        return a, paid, a[:, None] * 1.0, np.zeros(len(s), bool)

    return roll_out(zeros, step, rng, episodes, steps)


def drift(seed=0, episodes=200, steps=20, noise=0.0, reward=lambda s, earlier, t: s, echo=0.0):
    """s' = 0.5 s + a + noise, which pays. `echo` adds some of the state before."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = rng.uniform(-1, 1, s.shape)
        paid = reward(s, earlier, t)[:, 0] + noise * rng.standard_normal(len(s))
        following = 0.5 * s + echo * earlier + a + rng.normal(0, 0.1, s.shape)
        return a, paid, following, np.zeros(len(s), bool)

    return roll_out(zeros, step, rng, episodes, steps)


def corridor(seed=0, episodes=400, steps=20, first=0):
    """Action 1 moves on, and the fourth move pays 1 and ends. Always moving is worth 0.729."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = (rng.random(len(s)) < 0.6).astype(int)
        following = s + a[:, None]
        ended = following[:, 0] == first + 4
        return a, ended * 1.0, following, ended

    return roll_out(lambda n: zeros(n) + first, step, rng, episodes, steps)


def walk(seed=0, episodes=400, steps=20):
    """Corridor with real states, random starts and a second column that does not matter."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = (rng.random(len(s)) < 0.6).astype(int)
        following = s * [1, 0.8] + a[:, None] * [1, 0] + rng.normal(0, [0.03, 0.3], s.shape)
        ended = following[:, 0] > 4.5
        return a, ended * 1.0, following, ended

    return roll_out(lambda n: rng.normal([1, 0], [0.1, 0.5], (n, 2)), step, rng, episodes, steps)


def survive(seed=0, episodes=1000, steps=60):
    """One state that pays 1, and ends with probability 0.2."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        return np.zeros(len(s), int), np.ones(len(s)), s, rng.random(len(s)) < 0.2

    return roll_out(zeros, step, rng, episodes, steps)


def climb(seed=0, episodes=20, steps=100):
    """A state that climbs by about 0.1 a step, and pays."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        following = s + rng.normal(0.1, 0.02, s.shape)
        return rng.integers(2, size=len(s)), s[:, 0], following, np.zeros(len(s), bool)

    return roll_out(zeros, step, rng, episodes, steps)


def spring(seed=0, episodes=100, steps=40):
    """A pendulum's angle and speed, with a reward that jumps."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = rng.uniform(-1, 1, (len(s), 1))
        speed = 0.98 * s[:, 1] - 0.3 * np.sin(s[:, 0]) + 0.1 * a[:, 0]
        following = np.c_[s[:, 0] + 0.3 * speed, speed]
        return a, 1.0 * (np.abs(s[:, 0]) < 0.3), following, np.zeros(len(s), bool)

    return roll_out(lambda n: rng.normal(0, [1, 0.3], (n, 2)), step, rng, episodes, steps)


def clicks(seed=0, episodes=2000, real=True):
    """One-step rows."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (episodes, 2))

    def step(s, earlier, t):
        a = rng.integers(3, size=len(s))
        return a, 1.0 * (rng.random(len(s)) < 0.05 + 0.1 * a * (s[:, 0] > 0)), s, s[:, 0] < 9

    return roll_out(lambda n: x if real else np.rint(2 * x), step, rng, episodes, 1)


def rows(log, index):
    return {name: column[index] for name, column in log.items()}


def join(*logs):
    return {name: np.concatenate([log[name] for log in logs]) for name in logs[0]}


def without(log, *names):
    return {name: column for name, column in log.items() if name not in names}


def ends(log):
    return log["terminated"] | log["truncated"]


def episodes_of(log):
    edges = np.r_[0, np.flatnonzero(ends(log)) + 1]
    return [rows(log, slice(*pair)) for pair in pairwise(edges)]


def lengths_of(log):
    return np.diff(np.r_[-1, np.flatnonzero(ends(log))])


def padded(log, width=20, repeat=False):
    """Rows of zeros, or repeats of the last row, up to a time-out."""
    parts = []
    for episode in episodes_of(log):
        filler = rows(episode, np.full(width - len(episode["rewards"]), -1))
        filler = filler if repeat else {name: np.zeros_like(v) for name, v in filler.items()}
        filler["terminated"][:], filler["truncated"][:] = False, False
        filler["truncated"][-1:] = True
        parts += [episode, filler]
    return join(*parts)


def sticky(log, width=20):
    """After an ending, rows repeat the final state, the reward and the flag."""
    parts = []
    for episode in episodes_of(log):
        filler = rows(episode, np.full(width - len(episode["rewards"]), -1))
        filler["observations"] = filler["next_observations"]
        filler["truncated"][-1:] = True
        parts += [episode, filler]
    return join(*parts)


def reset_late(log):
    """After each ending, an unflagged row leads from the final state to the next start."""
    first, *others = episodes_of(log)
    parts = [first]
    for episode in others:
        extra = {name: np.zeros_like(column[:1]) for name, column in episode.items()}
        extra["observations"] = parts[-1]["next_observations"][-1:]
        parts += [extra | {"next_observations": episode["observations"][:1]}, episode]
    return join(*parts)


def reset_early(log):
    """The next observation of an ending is the next episode's start."""
    reset = np.roll(log["observations"], -1, axis=0)
    return log | {
        "next_observations": np.where(ends(log)[:, None], reset, log["next_observations"])
    }


def interleaved(*logs):
    n = min(len(log["rewards"]) for log in logs)
    whole = join(*(rows(log, slice(n)) for log in logs))
    return rows(whole, np.arange(n * len(logs)).reshape(len(logs), n).T.ravel())


def shuffled(log, seed=0):
    return rows(log, np.random.default_rng(seed).permutation(len(log["rewards"])))


def unmarked(log):
    return without(log, "terminated", "truncated", "next_observations")


def deadline(log):
    return log | {"terminated": ends(log), "truncated": np.zeros_like(ends(log))}


def shifted(log, rows_late):
    return log | {"rewards": np.roll(log["rewards"], rows_late)}


def maze(seed=0, episodes=300, steps=20, hazard=0.05):
    """A random process with ten states, three actions and noisy rewards, from state 0."""
    rng = np.random.default_rng(seed)
    moves, pay = rng.dirichlet(np.full(10, 0.5), (10, 3)).cumsum(axis=-1), rng.random((10, 3))

    def step(s, earlier, t):
        i, a = s[:, 0].astype(int), rng.integers(3, size=len(s))
        following = (rng.random((len(s), 1)) > moves[i, a][:, :-1]).sum(axis=1, keepdims=True)
        ended = rng.random(len(s)) < hazard * (i % 3)
        return a, pay[i, a] + rng.normal(0, 0.5, len(s)), following * 1.0, ended

    return roll_out(zeros, step, rng, episodes, steps)


def ward(seed=0, episodes=400, steps=15, width=8):
    """Noisy real states, of which two columns matter, and a logger that looks at them."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = (rng.random(len(s)) < 0.2 + 0.6 * (s[:, 0] > 0)).astype(int)
        following = 0.8 * s + rng.normal(0, 0.5, s.shape)
        following[:, 0] -= 0.5 * a - 0.2
        ended = rng.random(len(s)) < 0.15 / (1 + np.exp(-2 * s[:, 0]))
        return a, (s[:, 1] > 0.5) - s[:, 0] ** 2 / 2 - 0.1 * a, following, ended

    return roll_out(lambda n: rng.normal(size=(n, width)), step, rng, episodes, steps)


def cut_at_random(log, seed=0):
    """Each episode times out after a random number of its steps."""
    rng, parts = np.random.default_rng(seed), []
    for episode in episodes_of(log):
        part = rows(
            episode,
            np.arange(len(episode["rewards"]))[: rng.integers(2, 2 + len(episode["rewards"]))],
        )
        part["truncated"][-1] = not part["terminated"][-1]
        parts.append(part)
    return join(*parts)


def padded_within(log, width=20, repeat=False):
    """As `padded`, with no flag between an episode and its padding."""
    full = without(padded(log, width, repeat), "truncated")
    return full | {"truncated": np.arange(len(full["rewards"])) % width == width - 1}


def with_clock(log):
    """The step is in the state, and the last one ends the task."""
    step = np.concatenate([np.arange(length) for length in lengths_of(log)])
    now, then = np.c_[log["observations"], step], np.c_[log["next_observations"], step + 1]
    return deadline(log) | {"observations": now, "next_observations": then}


def stock(seed=0, episodes=100, steps=30):
    """A stock that runs down to 0, and an action that refills it. The logger learns as it goes."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = (rng.random(len(s)) < np.linspace(0.02, 0.3, len(s))).astype(int)
        sold = np.minimum(s, rng.exponential(1, s.shape))
        return a, sold[:, 0] - 2 * a, np.where(a[:, None], 10, s - sold), np.zeros(len(s), bool)

    return roll_out(lambda n: zeros(n) + 10, step, rng, episodes, steps)


def grid(seed=0, episodes=300, steps=25):
    """A slippery 5 by 5 grid with random starts, a goal, and a pit that leads back to a corner."""
    rng = np.random.default_rng(seed)
    moves = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])

    def step(s, earlier, t):
        a = rng.choice(4, len(s), p=[0.35, 0.35, 0.15, 0.15])
        taken = np.where(rng.random(len(s)) < 0.1, rng.integers(4, size=len(s)), a)
        following = np.clip(s + moves[taken], 0, 4)
        fell, ended = (following == [4, 2]).all(axis=1), (following == 4).all(axis=1)
        return a, 20.0 * ended - 1 - 9 * fell, following * ~fell[:, None], ended

    return roll_out(lambda n: rng.integers([4, 5], size=(n, 2)) * 1.0, step, rng, episodes, steps)


def cards(seed=0, episodes=1500):
    """Draw or stop, as in blackjack. Many episodes have one step."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = (rng.random(len(s)) < (22 - s[:, 0]) / 12).astype(int)
        following = s + a[:, None] * rng.integers(1, 11, s.shape)
        bust, wins = following[:, 0] > 21, rng.random(len(s)) < (s[:, 0] - 10) / 12
        return a, (a == 0) * (2.0 * wins - 1) - bust, following, bust | (a == 0)

    return roll_out(lambda n: rng.integers(8, 22, (n, 1)) * 1.0, step, rng, episodes, 15)


def patients(seed=0, episodes=800, steps=8):
    """Each episode keeps its own traits, on which the reward and the ending depend."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = rng.integers(2, size=len(s))
        paid = np.sin(2 * s[:, 0]) * a + s[:, 1] * s[:, 2] + rng.normal(0, 0.3, len(s))
        return a, paid, s, rng.random(len(s)) < 0.1 + 0.3 * (s[:, 0] > 0.5)

    return roll_out(lambda n: rng.normal(size=(n, 3)), step, rng, episodes, steps)


CLEAN = {
    "Switch": switch,
    "Switch with noisy rewards": lambda seed: switch(seed, noise=1),
    "Switch in 20 episodes": lambda seed: switch(seed, episodes=20, noise=1),
    "Switch as one trajectory": lambda seed: switch(seed, 1, 3000, noise=1),
    "Switch with a clock": lambda seed: with_clock(switch(seed, steps=10, noise=1)),
    "Drift": drift,
    "Drift cut at random": lambda seed: cut_at_random(drift(seed), seed),
    "Drift with a clock": lambda seed: with_clock(drift(seed)),
    "Corridor": corridor,
    "Walk": walk,
    "Survive": survive,
    "Survive cut at step 5": lambda seed: survive(seed, steps=5),
    "Climb": climb,
    "Spring": spring,
    "Maze": maze,
    "Ward": ward,
    "Stock": stock,
    "Grid": grid,
    "Cards": cards,
    "Patients": patients,
    "Clicks": clicks,
    "Clicks in few contexts": lambda seed: clicks(seed, real=False),
}
