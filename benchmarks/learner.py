"""How often the interval of `evaluate_learner` holds, over repeated logs.

    python -m benchmarks.learner

The learner is the greedy policy of the log's own tabular model, which flatters itself.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import report, runner
from benchmarks.cells import write_atomically
from specope import Dataset, evaluate_learner, evaluate_policy
from specope.envs.twins import Array


@dataclass(frozen=True)
class Task:
    """A finite MDP with uniform starts, whose rewards are coin tosses, under uniform actions.

    Attributes:
        chances: Of a reward of 1, [states, actions].
        moves: [states, actions, states]. Episodes of one step terminate, and the others time out.
    """

    chances: Array
    moves: Array
    gamma: float
    episodes: int
    steps: int

    @classmethod
    def random(cls, states: int, actions: int, effect: float, episodes: int, steps: int) -> "Task":
        rng = np.random.default_rng(0)
        chances = 0.5 + effect * rng.uniform(-1, 1, (states, actions))
        moves = rng.dirichlet(np.full(states, 0.3), (states, actions))
        return cls(chances, moves, 0.0 if steps == 1 else 0.8, episodes, steps)

    def log(self, seed: int) -> Dataset:
        rng, (n, k) = np.random.default_rng([seed, 1]), self.chances.shape
        path = np.tile(rng.integers(n, size=(self.episodes, 1)), self.steps + 1)
        actions = rng.integers(k, size=(self.episodes, self.steps))
        for t in range(self.steps):
            totals = self.moves[path[:, t], actions[:, t]].cumsum(1)[:, :-1]
            path[:, t + 1] = (totals < rng.random((self.episodes, 1))).sum(1)
        s, a = path[:, :-1].ravel(), actions.ravel()
        rewards = 1.0 * (rng.random(len(s)) < self.chances[s, a])
        last = np.arange(1, len(s) + 1) % self.steps == 0
        return Dataset(s, a, rewards, path[:, 1:].ravel(), last & (self.steps == 1), last)

    def learn(self, log: Dataset) -> Array:
        """The greedy table of fitted Q-iteration, as probabilities [states, actions]."""
        q, k = np.zeros(self.chances.shape), self.chances.shape[1]
        pairs = log.observations * k + log.actions
        counts = np.bincount(pairs, minlength=q.size).clip(min=1)
        for _ in range(30):
            outcomes = log.rewards + self.gamma * q.max(1)[log.next_observations]
            q = (np.bincount(pairs, outcomes, q.size) / counts).reshape(q.shape)
        return np.eye(k)[q.argmax(1)]

    def value(self, table: Array) -> float:
        moves = np.einsum("sa,sat->st", table, self.moves)
        paid = (table * self.chances).sum(1)
        return float(np.linalg.solve(np.eye(len(paid)) - self.gamma * moves, paid).mean())


TASKS = {
    "100 states, 5 actions, no effect": Task.random(100, 5, 0.0, episodes=6000, steps=1),
    "100 states, 5 actions, large effects": Task.random(100, 5, 0.45, episodes=6000, steps=1),
    "10 states, 2 actions, large effects": Task.random(10, 2, 0.4, episodes=6000, steps=1),
    "20 states, 3 actions, 10 steps": Task.random(20, 3, 0.1, episodes=500, steps=10),
}


def row(name: str, method: str, logs: int) -> dict[str, str]:
    task, found = TASKS[name], []
    for seed in range(logs):
        log, truths = task.log(seed), []

        def learn(part: Dataset, truths: list[float] = truths) -> Array:
            truths.append(task.value(table := task.learn(part)))
            return table

        options = {"method": method, "seed": seed, "progress": False}
        result = evaluate_learner(log, learn, task.gamma, **options)
        flattered = evaluate_policy(log, final := task.learn(log), task.gamma, **options).value
        truth = np.mean(truths), task.value(final)
        found.append((result.value, *result.interval, *truth, flattered, result.reliable))
    value, low, high, of_folds, of_final, flattered, reliable = np.array(found).T

    def held(truth: Array) -> str:
        return f"{np.sum((low <= truth) & (truth <= high))}/{logs}"

    cells = {
        "Task": name,
        "Method": method,
        "True value": f"{of_folds.mean():.3f}",
        "Estimate": f"{value.mean():.3f}",
        "On the same log": f"{flattered.mean():.3f}",
        "Covered": held(of_folds.mean()),
        "Covered, whole log's policy": held(of_final),
        "Half width": f"{np.mean(high - low) / 2:.3f}",
        "Called for": f"{1.96 * np.sqrt(np.mean((value - of_folds.mean()) ** 2)):.3f}",
        "Reliable": f"{reliable.sum():.0f}/{logs}",
    }
    print(*cells.values(), sep=" | ", file=sys.stderr, flush=True)
    return cells


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.learner", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--logs", type=int, default=60, help="of each task")
    parser.add_argument("--methods", nargs="+", default=["mis"], help="(mis trains nothing here)")
    parser.add_argument("--out", type=Path, default=runner.RESULTS / "learner.md")
    options = parser.parse_args(argv)
    blocks = report.table(
        "Five folds",
        "The true value is the mean over all logs and folds of the learned policies' exact values. "
        "The second count is of the intervals that hold the value of the policy learned from the "
        "whole of their own log. Called for is 1.96 times the root mean square error.",
        (row(name, method, options.logs) for method in options.methods for name in TASKS),
    )
    head = ["# Policies learned from the log", "Written by `python -m benchmarks.learner`."]
    write_atomically(options.out, "\n\n".join([*head, *blocks]) + "\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
