"""A surviving row whose successor was not logged is dropped, and must not bias the value."""

import numpy as np
import pandas as pd
import pytest

from specope import evaluate_policy, load_dataset

GAMMA, VALUE = 0.95, 1 / (1 - 0.95 * 0.8)
QUICK = {"n_fits": 2, "steps": 10, "min_iterations": 4}


def survive(real=False, episodes=6000):
    """Reward 1 a step, and each step terminates one time in five."""
    rng = np.random.default_rng(0)
    lengths = rng.geometric(0.2, episodes)
    step = np.concatenate([np.arange(length) for length in lengths])
    return pd.DataFrame(
        {
            "episode": np.arange(episodes).repeat(lengths),
            "step": step,
            "obs": rng.normal(size=len(step)) if real else 0,
            "action": 0,
            "reward": 1.0,
            "terminated": step == lengths.repeat(lengths) - 1,
        }
    )


def cut_off(table):
    return table[table.step < 5]


def lose_rows(table):
    return table[np.random.default_rng(1).random(len(table)) > 0.1]


def enter_late(table):
    return cut_off(table[table.step >= table.episode % 3])


def stay(observations):
    return np.zeros(len(observations), int)


@pytest.mark.parametrize("damage", [cut_off, lose_rows, enter_late])
@pytest.mark.parametrize("real", [False, True])
def test_the_value_is_that_of_the_whole_log(damage, real):
    log = load_dataset(damage(survive(real)))
    result = evaluate_policy(log, stay, GAMMA, method="lstd", simulator=False)
    assert result.value == pytest.approx(VALUE, rel=0.025)
    assert result.interval[0] < VALUE < result.interval[1]


@pytest.mark.parametrize("method", ["augspeciv", "model", "fqe", "dfiv"])
@pytest.mark.slow
def test_every_method_weights_its_rows(method):
    log = load_dataset(cut_off(survive(real=True)))
    settings = {"n_fits": 2} if method == "fqe" else QUICK  # It has no solve to make up for steps.
    result = evaluate_policy(log, stay, GAMMA, method=method, **settings)
    assert result.value == pytest.approx(VALUE, rel=0.035)


def test_follow_up_may_depend_on_the_state():
    table = survive(real=True)
    lost = (table.obs.shift() > 0) & (table.step > 0) & (np.arange(len(table)) % 2 == 0)
    table["reward"] = np.where(table.terminated & (table.obs > 0), 5.0, 0.0)
    result = evaluate_policy(
        load_dataset(table[~lost]), stay, GAMMA, method="lstd", simulator=False
    )
    assert result.value == pytest.approx(0.5 * VALUE, rel=0.04)
