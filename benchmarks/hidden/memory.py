"""Problems whose observations lack part of the state, and whose logger saw only those."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import gymnasium
import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.cells import Record
from benchmarks.hidden.problem import Family, evaluated
from benchmarks.noisy.problem import Rule, either
from specope import Dataset
from specope.data.arrays import Array

ROWS, TRUE_EPISODES = 40_000, 40_000

# For the episodes that are still running: observations, actions, rewards, next observations,
# endings, and the episodes' numbers.
Steps = Iterator[tuple[Array, ...]]
Sensor = Callable[[Array, Generator], Array]
Play = Callable[[Rule, int, Generator], Steps]


@dataclass(frozen=True, kw_only=True)
class MemoryProblem:
    """Attributes:
    play: Runs so many episodes of a policy side by side.
    episodes: Enough of them for a log.
    play_logger: Plays the episodes of a log, if `play` does not.
    """

    name: str
    about: str
    tuned: bool
    play: Play
    logger: Rule
    policies: Mapping[str, Rule]
    episodes: int
    gamma: float
    horizon: int | None = None
    play_logger: Play | None = None

    def log(self, seed: int, rows: int = ROWS) -> Dataset:
        """The first whole episodes that reach so many rows."""
        play, episodes = self.play_logger or self.play, self.episodes * rows // ROWS
        steps = play(self.logger, episodes, np.random.default_rng([seed, 0]))
        columns = [np.concatenate(column) for column in zip(*steps, strict=True)]
        ids = columns[-1][order := np.argsort(columns[-1], kind="stable")]
        *transitions, ids = (column[order[ids <= ids[:rows][-1]]] for column in columns)
        return Dataset(*transitions, np.r_[np.diff(ids) > 0, True], episode_id=ids)

    def true_value(self, policy: str) -> float:
        steps = self.play(self.policies[policy], TRUE_EPISODES, np.random.default_rng(2**40))
        paid = (self.gamma**t * step[2].sum(dtype=float) for t, step in enumerate(steps))
        return float(sum(paid)) / TRUE_EPISODES


def _act(policy: Rule, observations: Array, rng: Generator) -> Array:
    return (rng.random(len(observations)) < policy(observations)[:, 1]).astype(int)


def _pushing(weights: list[float], slip: float) -> Rule:
    """To the right where a weighted sum of the readings is over 0, or with chance `slip` anyhow."""
    return lambda seen: either(slip / 2 + (1 - slip) * (seen @ weights > 0))


def _cartpole(
    policy: Rule, n: int, rng: Generator, *, read: Sensor, read_first: Sensor, pay: float = 1.0
) -> Steps:
    env = gymnasium.make_vec("CartPole-v1", n, "vector_entry_point", max_episode_steps=700)
    seen, live = read_first(env.reset(seed=int(rng.integers(2**31)))[0], rng), np.arange(n)
    while len(live):
        actions = np.zeros(n, int)
        actions[live] = _act(policy, seen, rng)
        states, rewards, ended, cut = (part[live] for part in env.step(actions)[:4])
        following = read(states, rng)
        yield seen, actions[live], pay * rewards, following, ended, live
        seen, live = following[~(ended | cut)], live[~(ended | cut)]


def _noisy(states: Array, rng: Generator) -> Array:
    return states + rng.normal(0, [0.05, 0.3, 0.03, 0.3], states.shape)


def _popgym(policy: Rule, n: int, rng: Generator) -> Steps:
    """One episode after another, in POPGym's own environment."""
    from popgym.envs import VelocityOnlyCartPoleEasy

    env, rows = VelocityOnlyCartPoleEasy(), []
    for episode in range(n):
        seen, is_over = env.reset(seed=int(rng.integers(2**31)))[0], len(rows) >= ROWS
        while not is_over:
            action = int(_act(policy, seen[None], rng)[0])
            following, reward, ended, cut, _ = env.step(action)
            rows.append((seen, action, reward, following, ended, episode))
            seen, is_over = following, ended or cut
    yield tuple(map(np.array, zip(*rows, strict=True)))


def lab_values(policy: Rule, n: int, rng: Generator, *, sees_illness: bool = False) -> Steps:
    illness = 0.5 + rng.standard_normal((n, 1))
    lab = rng.normal(illness, 0.8)
    for _ in range(10):
        treated = _act(policy, illness if sees_illness else lab, rng)
        rewards = rng.normal(-(illness[:, 0].clip(min=0) ** 1.5) - 0.25 * treated, 0.3)
        illness = rng.normal(0.9 * illness + 0.15 - 0.45 * treated[:, None], 0.25)
        following = rng.normal(illness, 0.8)
        yield lab, treated, rewards, following, np.zeros(n, bool), np.arange(n)
        lab = following


def _treating(above: float) -> Rule:
    return lambda lab: either(lab[:, 0] > above)


NOISY_CARTPOLE = MemoryProblem(
    name="noisy_cartpole",
    about="CartPole-v1 with noise of 0.05, 0.3, 0.03 and 0.3 on its readings. A rule pushes "
    "towards the lean, but acts at random 70% of the time in the log, and less in the policies.",
    tuned=True,
    play=partial(_cartpole, read=_noisy, read_first=_noisy),
    logger=_pushing([0, 0, 1, 0.3], 0.7),
    policies={f"{slip:.0%}": _pushing([0, 0, 1, 0.3], slip) for slip in (0.4, 0.55, 0.85)},
    episodes=1200,
    gamma=0.99,
)
NOISY_LAB = MemoryProblem(
    name="noisy_lab",
    about="Ten visits, at which a doctor treats by a noisy lab value of a slow illness. The "
    "policies treat above a threshold.",
    tuned=True,
    play=lab_values,
    logger=lambda lab: either(0.1 + 0.8 * expit(1.5 * (lab[:, 0] - 1))),
    policies={f"over {above:g}": _treating(above) for above in (0, 1, 2)},
    episodes=4000,
    gamma=1.0,
    horizon=10,
)
WHOLE_CARTPOLE = replace(
    NOISY_CARTPOLE,
    name="cartpole",
    play=partial(_cartpole, read=lambda states, rng: states, read_first=lambda states, rng: states),
)
VELOCITY_ONLY = MemoryProblem(
    name="popgym_velocity_only",
    about="POPGym's `VelocityOnlyCartPoleEasy`, which hides the position and the angle. A rule "
    "pushes the way that the pole turns, but acts at random 60% of the time in the log. The true "
    "values come from the same dynamics in gymnasium's vector environment.",
    tuned=False,
    play=partial(
        _cartpole,
        read=lambda states, rng: states[:, [1, 3]],
        read_first=lambda states, rng: states[:, [0, 2]],  # As the `reset` of POPGym 1.0.7 does.
        pay=1 / 200,
    ),
    play_logger=_popgym,
    logger=_pushing([0, 1], 0.6),
    policies={f"{slip:.0%}": _pushing([0, 1], slip) for slip in (0.2, 0.4, 0.9)},
    episodes=1200,
    gamma=0.99,
)


def _by_sieve(problem: MemoryProblem, log: Dataset, policy: Rule) -> Record:
    """The simulator has no part in this value, but would in its interval."""
    found = evaluated(problem, log, policy, history="auto", method="lstd", simulator=False)
    return {"value": found["value"]}


FAMILY = Family(
    title="Hidden state that the past reveals",
    about="Each log has 40,000 rows, and its logger acted only on what was logged. SpecIV and the "
    'sieve, which is `method="lstd"`, get the same summaries of the past.',
    problems=(NOISY_CARTPOLE, NOISY_LAB, VELOCITY_ONLY),
    methods={
        '`history="auto"`': partial(evaluated, history="auto"),
        "With SpecIV": partial(evaluated, history="auto", method="speciv"),
        "With a linear sieve": _by_sieve,
        "Ignoring it": evaluated,
    },
)
