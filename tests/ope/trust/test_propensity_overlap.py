"""Logged propensities show gaps in overlap that no classifier of the states finds."""

import numpy as np
import pytest

from specope import Dataset
from specope.ope import Problem
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.settings import Settings
from specope.ope.trust.overlap import action_not_taken_there


def doubt(logger, policy, *, logged=True, seed=0, n=3000):
    """`logger` maps a fine stripe of the first column, 0 or 1, to the chances of the actions."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(n, 3))
    chances = np.array(logger)[(200 * x[:, 0]).astype(int) % 2]
    actions = (chances.cumsum(1)[:, :-1] < rng.random((n, 1))).sum(1)
    propensities = chances[np.arange(n), actions] if logged else None
    log = Dataset(x, actions, x[:, 1], terminated=np.ones(n, bool), propensities=propensities)
    problem = Problem(log, lambda x: np.tile(policy, (len(x), 1)), 0.9)
    return action_not_taken_there(TargetPolicy(CodedLog(log, 0.9, Settings()), problem)) or ""


@pytest.mark.parametrize(
    ("logger", "policy", "share"),
    [
        ([[1, 0], [0, 1]], [0.0, 1.0], 50),
        ([[1, 0], [1e-9, 1 - 1e-9]], [0.9, 0.1], 50),
        ([[0.5, 0.5, 0], [0, 0.5, 0.5]], [0.4, 0.6, 0.0], 20),
    ],
)
def test_an_action_that_the_logger_rules_out_is_flagged(logger, policy, share):
    assert not doubt(logger, policy, logged=False)
    found = doubt(logger, policy)
    assert "`propensities`" in found
    assert int(found.split("%")[0].split()[-1]) == pytest.approx(share, abs=4)


@pytest.mark.parametrize("seed", range(3))
def test_a_logger_that_seldom_explores_is_not_flagged(seed):
    assert not doubt([[0.99, 0.01], [0.02, 0.98]], [0.0, 1.0], seed=seed, n=1000)
