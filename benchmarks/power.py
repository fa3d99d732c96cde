"""Whether logs of the size that `episodes_needed` asks for show the gain four times in five.

Run `python -m benchmarks.power`. It rewrites benchmarks/results/power.md.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks.cells import ROOT, write_atomically
from specope import LOGGED, Dataset, compare_policies
from specope.data.arrays import Array
from specope.ope import Difference

# The tabular solve does not use the networks, so these only save time.
SETTINGS = {"steps": 1, "n_fits": 1, "hidden": (4,), "simulator": False, "progress": False}
PILOT_EPISODES = 1000
LOGS_A_PILOT = 10


@dataclass(frozen=True)
class Case:
    """A finite problem with uniform starts. What a row of `moves` lacks is the chance of ending.

    Attributes:
        noise: The standard deviation of a reward's logarithm, or None for a reward of 0 or 1.
        steps: After so many, a record is cut off.
        rival: The policy to beat, if it is not the logger.
    """

    moves: Array
    rewards: Array
    logger: Array
    policy: Array
    gamma: float
    noise: float | None
    steps: int
    rival: Array | None = None

    def value(self, policy: Array) -> float:
        chain = np.einsum("sa,sat->st", policy, self.moves)
        earned = (policy * self.rewards).sum(1)
        return float(np.linalg.solve(np.eye(len(chain)) - self.gamma * chain, earned).mean())

    @property
    def lift(self) -> float:
        base = self.value(self.logger if self.rival is None else self.rival)
        return (self.value(self.policy) - base) / abs(base)

    def log(self, n: int, rng: np.random.Generator) -> Dataset:
        end, rows = len(self.rewards), []
        ids, states = np.arange(n), rng.integers(end, size=n)
        for _ in range(self.steps):
            actions = _draw(self.logger[states][:, :-1], rng)
            following = _draw(self.moves[states, actions], rng)
            rows.append((ids, states, actions, following))
            ids, states = ids[following < end], following[following < end]
        ids, states, actions, following = np.hstack(rows)
        mean = self.rewards[states, actions]
        if self.noise is None:
            rewards = (rng.random(len(mean)) < mean).astype(float)
        else:
            rewards = mean * rng.lognormal(-(self.noise**2) / 2, self.noise, len(mean))
        return Dataset(states, actions, rewards, following, following == end, episode_id=ids)

    def gain(self, n: int, seed: int) -> Difference:
        policies = {"new": self.policy, "old": LOGGED if self.rival is None else self.rival}
        log = self.log(n, np.random.default_rng(seed))
        found = compare_policies(log, policies, self.gamma, seed=seed, **SETTINGS)
        return found.difference("new", "old")


def _draw(chances: Array, rng: np.random.Generator) -> Array:
    """A column of each row, or one past the last with the chance that is left."""
    return (chances.cumsum(1) <= rng.random((len(chances), 1))).sum(1)


def clicks() -> Case:
    rewards = np.array([[0.1, 0.14], [0.2, 0.17], [0.3, 0.36]])
    logger, policy = np.full((3, 2), 0.5), np.eye(2)[[1, 0, 1]]
    return Case(np.zeros((3, 2, 3)), rewards, logger, policy, 1.0, None, 1)


def retention() -> Case:
    """A discount costs a tenth of the month's revenue, and keeps the least loyal customers."""
    stays = 1 - np.array([[0.3, 0.22], [0.15, 0.14], [0.1, 0.1]])
    drift = np.array([[0.8, 0.2, 0.0], [0.15, 0.7, 0.15], [0.0, 0.2, 0.8]])
    rewards = np.outer([30.0, 50.0, 80.0], [1.0, 0.9])
    logger, policy = np.tile([0.7, 0.3], (3, 1)), np.eye(2)[[1, 0, 0]]
    return Case(stays[:, :, None] * drift[:, None], rewards, logger, policy, 0.95, 0.7, 200)


def costs(*, rival: bool) -> Case:
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.ones(8), (8, 3)), -rng.uniform(1, 1.1, (8, 3))
    logger, policy = np.full((8, 3), 1 / 3), np.eye(3)[rewards.argmax(1)]
    other = np.eye(3)[np.zeros(8, int)] if rival else None
    return Case(moves, rewards, logger, policy, 0.8, 0.8, 8, other)


CASES = {
    "Clicks, one step": clicks(),
    "Retention, whole episodes": retention(),
    "Costs, cut-off episodes": costs(rival=False),
    "Costs, two new policies": costs(rival=True),
}


def row(name: str, pilots: int) -> str:
    case, sizes, gains = CASES[name], [], []
    for pilot in range(pilots):
        first = pilot * (LOGS_A_PILOT + 1)
        sizes.append(case.gain(PILOT_EPISODES, first).episodes_needed(case.lift))
        gains += [case.gain(sizes[-1], first + 1 + log) for log in range(LOGS_A_PILOT)]
    shown = np.mean([gain.interval[0] > 0 for gain in gains])
    low, high = np.transpose([gain.relative_interval for gain in gains])
    held = np.mean((low <= case.lift) & (case.lift <= high))
    cells = f"{case.lift:.1%}", f"{min(sizes):,} to {max(sizes):,}", f"{shown:.0%}", f"{held:.0%}"
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pilots", type=int, default=10, help="for each problem")
    pilots = parser.parse_args().pilots
    torch.set_num_threads(1)
    logs = pilots * LOGS_A_PILOT
    lines = [
        "# How much more data",
        "",
        f"Written by `python -m benchmarks.power --pilots {pilots}`. Each pilot log has "
        f"{PILOT_EPISODES:,} episodes, and its `episodes_needed` is given the true lift. "
        f"{LOGS_A_PILOT} fresh logs of that size follow, which makes {logs} for each problem. "
        "Shown counts those whose 95% interval lies above zero: it should be 80%, with a standard "
        f"error of {0.4 / logs**0.5:.0%}. Held counts those whose `relative_interval` holds the "
        "true lift.",
        "",
        "The problems are tabular, and their true values are exact. The default method runs with "
        "no simulator and the least training. The gain is over `LOGGED`, except in the last row.",
        "",
        "| Problem | True lift | Episodes asked for | Shown | Held |",
        "| --- | --- | --- | --- | --- |",
        *(row(name, pilots) for name in CASES),
    ]
    text = "\n".join(lines) + "\n"
    write_atomically(ROOT / "benchmarks" / "results" / "power.md", text)
    print(text)


if __name__ == "__main__":
    main()
