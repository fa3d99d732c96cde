"""Values over 1,000 steps, from logs whose episodes last 200.

python -m benchmarks.horizons
"""

import argparse
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks import report, runner
from benchmarks.cells import write_atomically
from specope import Dataset, evaluate_policy
from specope.datasets.policies import SwingUp
from specope.envs.simulate import Policy, discounted_returns, log_episodes
from specope.envs.twins import Array, Cartpole, Pendulum, Step, Twin
from specope.parallel import one_thread

GAMMA, SHORT_GAMMA, STEPS, ROWS = 0.999, 0.99, 200, 30_000


class Pole(Cartpole):
    """bsuite's Cartpole without its clock, so a pole can stay up for ever."""

    def observe(self, state: Array) -> Array:
        return state[:4].T.astype(np.float32)

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        state, rewards, ended = super().step(state, actions, rng)
        state[4] = 0
        return state, rewards, ended


@dataclass(frozen=True)
class Balance:
    epsilon: float = 0.0

    def __call__(self, observations: Array, rng: Generator | None = None) -> Array:
        rightwards = observations @ [0.05, 0.12, 1, 0.3] > 0
        return (1 - self.epsilon) * np.eye(3)[2 * rightwards] + self.epsilon / 3


class Boat:
    """Steers along a line through gusts. State: heading, rate of turn, distance from the line."""

    n_actions = None

    def reset(self, n: int, rng: Generator) -> Array:
        return np.stack([rng.uniform(-np.pi, np.pi, n), np.zeros(n), rng.uniform(-2, 2, n)])

    def observe(self, state: Array) -> Array:
        heading, turn, offset = state
        return np.stack([np.cos(heading), np.sin(heading), turn, offset], 1, dtype=np.float32)

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        heading, turn, offset = state
        turn = 0.8 * turn + 0.04 * actions[:, 0] + 0.01 * rng.standard_normal(len(turn))
        rewards = np.cos(heading) - 1 - np.abs(offset)
        state = np.stack([heading + turn, turn, offset + 0.1 * np.sin(heading)])
        return state, rewards, np.zeros(len(turn), bool)


@dataclass(frozen=True)
class Steer:
    sigma: float = 0.0

    def __call__(self, observations: Array, rng: Generator | None = None) -> Array:
        cos, sin, turn, offset = observations.T
        rudder = -2 * (np.arctan2(sin, cos) + np.arctan(offset)) - 4 * turn
        noise = self.sigma * (rng or np.random).standard_normal(len(rudder))
        return (rudder.clip(-1, 1) + noise).clip(-1, 1)[:, None]


_HOLD_UP = SwingUp(sigma=0.0)
# Each has its environment, its logging policy and its target. Nothing is tuned on the boat.
TASKS: dict[str, tuple[Twin, Policy, Policy]] = {
    "pole": (Pole(), Balance(0.8), Balance()),
    "pendulum": (Pendulum(), replace(_HOLD_UP, sigma=1.0, epsilon=0.25), _HOLD_UP),
    "boat": (Boat(), Steer(1.0), Steer()),
}


def row(name: str, seeds: Sequence[int]) -> dict[str, str]:
    twin, logger, target = TASKS[name]
    truth = discounted_returns(twin, target, 4000, GAMMA, np.random.default_rng(0)).mean()
    rngs = map(np.random.default_rng, seeds)
    logs = [Dataset(**log_episodes(twin, [logger], ROWS, rng, STEPS)) for rng in rngs]
    results, seconds = [], []
    for log in logs:
        began = time.process_time()
        results.append(evaluate_policy(log, target, GAMMA, progress=False))
        seconds.append(time.process_time() - began)
    began = time.process_time()
    evaluate_policy(logs[-1], target, SHORT_GAMMA, progress=False)
    cost = seconds[-1] / (time.process_time() - began)
    values, low, high = np.array([(result.value, *result.interval) for result in results]).T
    cells = {
        "Task": name,
        "True value": f"{truth:.0f}",
        "Estimates": ", ".join(f"{value:.0f}" for value in values),
        "Largest error": f"{np.abs(values / truth - 1).max():.0%}",
        "Covered": f"{np.sum((low <= truth) & (truth <= high))}/{len(logs)}",
        "Half width": f"{np.median(high - low) / 2:.0f}",
        "Reliable": f"{sum(result.reliable for result in results)}/{len(logs)}",
        "Cost": f"{cost:.1f}",
    }
    print(*cells.values(), sep=" | ", file=sys.stderr, flush=True)
    return cells


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.horizons", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--out", type=Path, default=runner.RESULTS / "horizons.md")
    options = parser.parse_args(argv)
    with one_thread():
        blocks = report.table(
            f"At a `gamma` of {GAMMA}",
            f"Each log has {ROWS:,} rows, in episodes of at most {STEPS} steps, and the target is "
            "a controller without noise. Nothing is tuned on the boat. Cost is the time on the "
            f"last log, over that at a `gamma` of {SHORT_GAMMA}.",
            [row(name, options.seeds) for name in TASKS],
        )
    head = ["# Long horizons", report.written_by("horizons")]
    write_atomically(options.out, "\n\n".join([*head, *blocks]) + "\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
