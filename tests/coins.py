"""Finite tasks with exact values, and a learner for them that flatters itself."""

from dataclasses import dataclass

import numpy as np

from specope import Dataset
from specope.data.arrays import Array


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


COINS = Task.random(100, 5, 0.0, episodes=6000, steps=1)
SPARSE = Task.random(100, 5, 0.45, episodes=6000, steps=1)
SEQUENTIAL = Task.random(20, 3, 0.1, episodes=500, steps=10)
