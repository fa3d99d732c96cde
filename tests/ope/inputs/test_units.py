"""Skewed columns, rewards far from 0, and the bounds that rewards set."""

import numpy as np
import pytest
import toys

from specope import LOGGED, Dataset, compare_policies, evaluate_policy
from specope.ope.inputs.coding import StateCoder
from specope.ope.inputs.scaling import Scaler
from specope.ope.uncertainty import Uncertainty

SMALL = {"hidden": (8,), "n_features": 3, "steps": 5, "progress": False}


def fitted(columns):
    return Scaler.fit(columns, columns.min(0), columns.max(0), np.arange(columns.shape[1]))


@pytest.mark.parametrize("unit", [1e-6, 1, -50, 1e9])
def test_a_log_normal_column_is_read_as_its_logarithm_in_any_unit(unit):
    logs = np.random.default_rng(0).standard_normal((5000, 1))
    scaler = fitted(amounts := unit * np.exp(2 * logs))
    assert abs(np.corrcoef(scaler(amounts)[:, 0], logs[:, 0])[0, 1]) > 0.99
    np.testing.assert_allclose(scaler.inverse(scaler(amounts).astype(float)), amounts, rtol=1e-3)


def test_columns_of_other_shapes_are_left_alone():
    rng = np.random.default_rng(0)
    normal, flat = rng.standard_normal(5000), rng.random(5000)
    columns = np.c_[normal, 100 + normal, flat, np.sin(9 * flat), rng.poisson(5, 5000), 0 * flat]
    velocities = np.c_[normal**3, np.where(flat < 0.8, normal / 100, -np.abs(normal))]
    assert not len(fitted(np.c_[columns, velocities]).skewed)


def test_a_clock_is_left_alone_and_money_that_grows_or_rests_is_not():
    rng = np.random.default_rng(0)
    now = np.exp(rng.standard_normal((5000, 3)))
    following = np.c_[now[:, 0] + 0.01, now[:, 1] * rng.lognormal(0, 0.1, 5000), now[:, 2]]
    ends = {"truncated": np.ones(5000, bool)}
    log = Dataset(now, np.zeros(5000, int), now[:, 0], following, **ends)
    assert StateCoder.fit(log, all_raw=False).scaler.skewed.tolist() == [1, 2]


@pytest.mark.parametrize("horizon", [None, 5])
def test_a_constant_in_the_rewards_only_shifts_the_value(horizon):
    log, shift = toys.drift(60), 10_000 * (10 if horizon is None else (1 - 0.9**5) / 0.1)
    near, far = (
        evaluate_policy(own, toys.constant(0.2), 0.9, horizon=horizon, **SMALL)
        for own in (log, log | {"rewards": log["rewards"] + 10_000})
    )
    assert far.value - shift == pytest.approx(near.value, abs=0.1 * near.stderr)
    assert far.stderr == pytest.approx(near.stderr, rel=0.1)
    assert far.reliable == near.reliable
    assert far.q([[0.3]], [[0.1]]) - shift == pytest.approx(near.q([[0.3]], [[0.1]]), abs=0.05)


@pytest.mark.parametrize("method", ["augspeciv", "wpdis"])
def test_intervals_stay_within_what_the_rewards_allow(method):
    log = toys.switch(6, 10)
    log["rewards"] = log["rewards"] - 1.0
    # The action 2 is never logged, so all that is known is the range.
    policies = {"new": lambda s: np.tile([0, 0.5, 0.5], (len(s), 1)), "now": LOGGED}
    settings = SMALL if method == "augspeciv" else {"method": method}
    found = compare_policies(log | {"n_actions": 3}, policies, 0.999, **settings)
    halves = found.results["new"].by_group(np.arange(6) < 3)
    for own in (*found.results.values(), *halves.values()):
        assert -1000.01 <= own.interval[0] <= own.value <= own.interval[1] <= 0
    assert np.abs(found.difference("new", "now").interval).max() <= 1000.01


def test_bounds_that_say_nothing_cut_nothing():
    error = Uncertainty({}, 1.0)
    assert error.around(0.5, bounds=(0, 9)) == pytest.approx((0, 2.46), abs=0.001)
    for bounds in ((0.5, 0.5), (1, 9)):
        assert error.around(0.5, bounds=bounds) == error.around(0.5)
