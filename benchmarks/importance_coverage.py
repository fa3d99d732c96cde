"""How often the intervals of importance sampling hold, on small problems with known values.

Run `python -m benchmarks.importance_coverage`. It rewrites its page in benchmarks/results.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from benchmarks.cells import ROOT, write_atomically
from specope import Dataset, evaluate_policy
from specope.data.arrays import Array
from tests import toys

METHODS = ("is", "wis", "pdis", "wpdis", "dr", "wdr", "mis")
MDP = toys.FiniteMDP(seed=11, n_states=10, ending=True)


@dataclass(frozen=True)
class Case:
    log: Callable[[int], Any]
    policy: Any
    gamma: float
    truth: float
    horizon: int | None = None
    methods: tuple[str, ...] = METHODS  # Fewer where a network must be trained for each log.


def _uniform(log: Any, chance: float) -> dict[str, Any]:
    log = log if isinstance(log, dict) else log.arguments()
    return log | {"propensities": np.full(len(log["rewards"]), chance)}


def _survive(seed: int) -> Dataset:
    """Reward 1 until an ending. The records stop at random steps, with no next observation."""
    rng, step = np.random.default_rng(seed), np.tile(np.arange(40), (1000, 1))
    actions = rng.integers(2, size=step.shape)
    ends = rng.random(step.shape) < 0.4 - 0.2 * actions
    rows = (ends.cumsum(1) == ends) & (step < rng.integers(1, 40, (len(step), 1)))
    ones = np.ones(rows.sum())
    known = {"terminated": ends[rows], "episode_id": rows.nonzero()[0], "propensities": ones / 2}
    return Dataset(0 * ones, actions[rows], ones, **known)


def _clicks(seed: int) -> Dataset:
    rng = np.random.default_rng(seed)
    actions = (rng.random(2000) < 0.1).astype(int)
    known = {"terminated": actions >= 0, "propensities": np.where(actions, 0.1, 0.9)}
    return Dataset(0 * actions, actions, actions * (rng.random(2000) < 0.005), **known)


def _confounded(seed: int) -> Dataset:
    """The logger prefers action 1 where it pays, which is where the first column is large."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2000, 3))
    actions = (rng.random(2000) < 1 / (1 + np.exp(-x[:, 0]))).astype(int)
    rewards = actions * (1 + x[:, 0]) + rng.normal(0, 0.5, 2000)
    return Dataset(x, actions, rewards, terminated=actions >= 0)


def _rough_q(observations: Any, actions: Array) -> Array:
    return 0.5 * np.ravel(actions)


CASES = {
    "Switch, a near policy": Case(
        lambda s: _uniform(toys.switch(1000, 5, s, 1), 0.5), toys.coin(0.7), 1, 2.8, 5
    ),
    "Switch, a far policy": Case(
        lambda s: _uniform(toys.switch(1000, 20, s, 1), 0.5), toys.coin(0.9), 0.8, 3.6
    ),
    "Random MDP, modelled": Case(
        lambda s: MDP.sample(s, 2000, 30, 0.5), MDP.pi, 0.6, MDP.value(0.6)
    ),
    "Censored survival": Case(
        _survive, toys.coin(0.6), 0.9, 1 / (1 - 0.9 * 0.72), None, ("wpdis", "mis")
    ),
    "Rare clicks": Case(_clicks, toys.coin(1), 1, 0.005),
    "Drift, by kernel": Case(
        lambda s: _uniform(toys.drift(1000, 3, s), 0.5), toys.constant(0.2), 1, 0.5, 3, METHODS[:-1]
    ),
    "Real states, modelled": Case(_confounded, toys.coin(0.8), 1, 0.8, None, ("is",)),
}


def count(case: Case, method: str, seeds: range) -> str:
    """How many intervals hold the truth, and how many results are reliable."""
    options = {"method": method, "horizon": case.horizon, "progress": False}
    options |= {"q": _rough_q} if "dr" in method else {}
    found = [
        evaluate_policy(case.log(s), case.policy, case.gamma, seed=s, **options) for s in seeds
    ]
    holds = [own.interval[0] <= case.truth <= own.interval[1] for own in found]
    return f"{sum(holds)} ({sum(own.reliable for own in found)})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.logs)
    torch.set_num_threads(1)
    lines = [
        "# Coverage of the 95% intervals of importance sampling\n",
        f"Written by `python -m benchmarks.importance_coverage`, on {len(seeds)} logs of each "
        "problem. A cell counts the intervals that hold the truth, and in brackets the results "
        'that are reliable. "Modelled" logs have no propensities. `dr` and `wdr` are given a '
        "fixed, wrong Q, so that they rest on the weights. An empty cell was not run.\n",
        f"| Problem | {' | '.join(METHODS)} |",
        "| --- " * (1 + len(METHODS)) + "|",
    ]
    for name, case in CASES.items():
        counts = (
            count(case, method, seeds) if method in case.methods else "" for method in METHODS
        )
        lines.append(f"| {name} | {' | '.join(counts)} |")
        print(lines[-1], flush=True)
    write_atomically(ROOT / "benchmarks/results/importance_coverage.md", "\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
