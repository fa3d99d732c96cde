"""`horizon` and `level`, against backward induction in the true MDP and against closed forms."""

import numpy as np
import pytest
from scipy import stats
from toys import FiniteMDP, coin, constant, drift, loop, switch

from specope import Dataset, IterativeNPIVEvaluator, evaluate_policy, load_result
from specope.ope import Estimate
from specope.ope.horizon import Discount

QUICK = {"steps": 1, "min_iterations": 3, "hidden": (8, 8)}


def exact_q(mdp, gamma, horizon):
    q = np.zeros_like(mdp.rewards)
    for _ in range(horizon):
        q = mdp.rewards + gamma * mdp.transitions[..., :-1] @ (mdp.pi * q).sum(1)
    return q


@pytest.mark.parametrize(
    ("ending", "gamma", "horizon"),
    [(False, 1, 1), (False, 1, 60), (True, 0.9, 7), (False, 0, 3), (True, 1, 10**9)],
)
def test_a_table_gives_the_exact_value_and_q(ending, gamma, horizon):
    mdp = FiniteMDP(horizon, ending=ending)
    result = evaluate_policy(mdp.census(), mdp.pi, gamma, horizon=horizon, **QUICK)
    q = exact_q(mdp, gamma, min(horizon, 2000))
    assert result.value == pytest.approx(mdp.pi[0] @ q[0], abs=1e-5)
    pairs = np.indices(q.shape).reshape(2, -1)
    np.testing.assert_allclose(result.q(*pairs), q.ravel(), atol=1e-5)
    last = result._q.with_steps_left(1)(*pairs)
    np.testing.assert_allclose(last, mdp.rewards.ravel(), atol=1e-5)


@pytest.mark.parametrize("method", ["augspeciv", "speciv", "lstd", "fqe", "dfiv"])
def test_learned_features_give_the_closed_form_beyond_the_logged_steps(method):
    """Episodes last 20 steps and never end. The state's mean at step t is 0.4 (1 - 0.5^t)."""
    quick = QUICK | {"simulator": False, "method": method}
    result = evaluate_policy(drift(1500), constant(0.2), 1, horizon=30, **quick)
    assert result.interval[0] < 0.4 * 28 < result.interval[1]
    assert result.value == pytest.approx(0.4 * 28, rel=0.04)


def test_the_simulator_stops_at_the_horizon_too():
    result = evaluate_policy(drift(100), constant(0.2), 1, horizon=4, **QUICK)
    truth = 0.2 + 0.3 + 0.35
    assert (result.value, result.diagnostics.second_opinion) == pytest.approx([truth] * 2, rel=0.06)


@pytest.mark.parametrize("method", ["model", "pdis", "wpdis", "dr", "wdr", "mis"])
def test_the_other_methods_take_it(method):
    result = evaluate_policy(switch(), coin(0.7), 1, horizon=4, method=method)
    assert result.value == pytest.approx(2.1, abs=max(3 * result.stderr, 1e-4))
    assert result.stderr < 0.25


def test_the_error_is_that_of_a_mean_of_rewards():
    """With one state, the value is H times the mean reward."""
    log = loop() | {"rewards": np.random.default_rng(0).normal(1, 1, 4000)}
    means = 50 * log["rewards"].reshape(200, 20).mean(1)
    for table in (True, False):
        quick = QUICK | {"table": table, "simulator": False}
        result = evaluate_policy(log, np.ones((1, 1)), 1, horizon=50, **quick)
        assert result.value == pytest.approx(means.mean(), rel=1e-4)
        assert result.diagnostics.sampling_stderr == pytest.approx(stats.sem(means), rel=0.02)


def test_what_lies_beyond_the_horizon_is_no_doubt():
    """On a line, action 1 moves on. It was never logged in state 3."""
    states = np.tile([0, 0, 1, 1, 2, 2, 3], 50)
    actions = np.tile([0, 1, 0, 1, 0, 1, 0], 50)
    ends = np.arange(350) % 7 == 6
    log = Dataset(states, actions, states * 1.0, states + actions, truncated=ends)
    near, far = (evaluate_policy(log, coin(1), 1, horizon=h, **QUICK) for h in (3, 4))
    assert near.value == pytest.approx(3)
    assert (near.diagnostics.uncovered, far.diagnostics.uncovered) == pytest.approx((0, 1 / 4))
    assert not far.reliable


def test_the_bounds_allow_a_last_reward_after_running_ones():
    log = Dataset([0, 0, 0], [0, 0, 0], [1, 2, 100], [0, 0, 0], [False, False, True])
    assert Discount(1, 10).bounds(log) == (10, 118)
    assert Discount(0.5, 2).bounds(log) == (1.5, 100)


def test_level_sets_the_interval_and_both_survive_saving(tmp_path):
    log = switch(noise=1)
    wide = evaluate_policy(log, coin(1), 1, horizon=5, **QUICK)
    narrow = IterativeNPIVEvaluator(1, horizon=5, level=0.5, **QUICK).fit(log, coin(1))
    ratio = stats.norm.ppf(0.75) / stats.norm.ppf(0.975)
    assert np.ptp(narrow.interval) == pytest.approx(ratio * np.ptp(wide.interval), rel=0.02)
    assert (narrow.value, narrow.reliable) == (wide.value, wide.reliable)
    narrow.save(tmp_path / "result")
    assert load_result(tmp_path / "result") == narrow
    assert "50% interval" in str(narrow)
    assert "horizon 5" in str(narrow)


class Endless:
    name = "endless"

    def estimate(self, problem):
        return Estimate(value=0, stderr=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "whole number of steps"),
        ({"horizon": 2.5}, "whole number of steps"),
        ({"horizon": 10**9}, "Use a shorter one"),
        ({"level": 95}, "between 0 and 1"),
        ({"horizon": 3, "method": Endless()}, "takes_horizon"),
        ({"horizon": 3, "update": "explicit"}, "cannot stop"),
        ({"horizon": 3, "method": IterativeNPIVEvaluator(horizon=4)}, "evaluator's is 4"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate_policy(switch(20), coin(1), 1, **options)
