"""Importance sampling gives the numbers of SCOPE-RL 0.2.1 and of Open Bandit Pipeline 0.4.1.

`importance_peers.json` holds what their estimators gave on these logs, propensities, kernel and Q.
SCOPE-RL's marginal estimator takes its ratio as an input. It was given that of the logged chain,
solved without specope.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import specope
from specope.data.arrays import Array

PEERS = json.loads(Path(__file__).with_name("importance_peers.json").read_text())
GAMMA, BANDWIDTH, EPISODES = 0.9, 0.3, 300


@dataclass(frozen=True)
class Case:
    """Episodes of one length, among four states. Discrete actions number three."""

    steps: int
    discrete: bool = True

    def log(self) -> specope.Dataset:
        rng, shape = np.random.default_rng(self.steps), (EPISODES, self.steps)
        states = rng.integers(4, size=shape)
        if self.discrete:
            chances = rng.dirichlet(np.full(3, 8.0), 4)[states]
            actions = (chances.cumsum(-1)[..., :-1] < rng.random((*shape, 1))).sum(-1)
            propensities = np.take_along_axis(chances, actions[..., None], -1)
        else:
            actions = rng.normal(size=shape)
            propensities = np.exp(-(actions**2) / 2) / np.sqrt(2 * np.pi)
        rewards = states * actions + rng.normal(size=shape)
        last = np.arange(states.size) % self.steps == self.steps - 1
        columns = states.ravel(), actions.ravel(), rewards.ravel()
        return specope.Dataset(*columns, terminated=last, propensities=propensities.ravel())

    def policy(self, states: Array) -> Array:
        if self.discrete:
            return np.random.default_rng(0).dirichlet(np.full(3, 4.0), 4)[states]
        return 0.1 * states[:, None]

    @staticmethod
    def q(states: Array, actions: Array) -> Array:
        return 1 + np.sin(states + 2 * np.ravel(actions))

    def ours(self, method: str) -> float:
        settings = {"bandwidth": BANDWIDTH} | ({"q": self.q} if "dr" in method else {})
        found = specope.evaluate_policy(self.log(), self.policy, GAMMA, method=method, **settings)
        return found.value


CASES = {"discrete": Case(6), "continuous": Case(3, discrete=False), "one step": Case(1)}


@pytest.mark.parametrize(("peer", "case", "method", "value"), PEERS)
def test_equal_to_scope_rl_and_obp(peer, case, method, value):
    assert CASES[case].ours(method) == pytest.approx(value, rel=1e-6)
