import numpy as np
import pytest

from specope import Dataset, evaluate_policy

CAUSE = "never takes in such states"


def one_step(seed, explores=0.0, columns=1, n=2000):
    """The logger takes action 1 where the first column is positive."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, columns))
    actions = np.where(rng.random(n) < explores, rng.integers(2, size=n), x[:, 0] > 0)
    return Dataset(x, actions, rng.normal(1, 0.1, n), terminated=np.ones(n, bool))


def above(threshold):
    return lambda x: (x[:, 0] > threshold).astype(int)


def warnings(log, policy, **settings):
    return " ".join(evaluate_policy(log, policy, 0.9, method="lstd", **settings).warnings)


@pytest.mark.parametrize("columns", [1, 12])
def test_an_action_that_the_logger_never_takes_there_is_flagged(columns):
    result = evaluate_policy(one_step(0, columns=columns), above(0.5), 0.9, method="lstd")
    (doubt,) = (sentence for sentence in result.warnings if CAUSE in sentence)
    assert not result.reliable
    assert "action 0 was never logged where observation" in doubt


@pytest.mark.parametrize("seed", range(3))
def test_a_logger_that_explores_is_not_flagged(seed):
    assert CAUSE not in warnings(one_step(seed, explores=0.1, columns=3), above(0.5))


def test_a_policy_that_follows_the_logger_is_not_flagged():
    assert CAUSE not in warnings(one_step(0, columns=3), above(0.0))


@pytest.mark.parametrize("simulator", [False, True])
def test_it_is_flagged_in_longer_episodes_too(simulator):
    x = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    log = Dataset(x, (x[:, 0] > 0).astype(int), x[:, 1], episode_id=np.arange(3000) // 10)
    assert CAUSE in warnings(log, above(0.5), simulator=simulator)
