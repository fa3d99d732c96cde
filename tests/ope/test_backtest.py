"""`backtest` on logs whose logging policy has a known value."""

import json

import numpy as np
import pytest
from toys import FiniteMDP, coin, drift, switch

from specope import LOGGED, backtest, compare_policies, evaluate_policy
from specope.ope import Estimate


class Constant:
    name, takes_horizon = "constant", True

    def __init__(self, value):
        self.value = value

    def estimate(self, problem):
        self.seen = problem.dataset
        return Estimate(value=self.value, stderr=0.01)


def test_both_figures_hold_the_loggers_value_where_episodes_terminate():
    mdp = FiniteMDP(1, ending=True)
    found = backtest(mdp.sample(4, episodes=2000, steps=200), 0.9, steps=2)
    truth = mdp.value(0.9, np.full((6, 3), 1 / 3))
    assert found.passed
    assert found.observed == pytest.approx(truth, abs=np.ptp(found.observed_interval) * 3 / 4)
    assert found.predicted == pytest.approx(truth, abs=found.tolerance)
    assert (found.n_episodes, found.cut_off_share) == (1000, 0)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["passed"] is True


def test_the_transitions_supply_what_lies_beyond_a_cut_off():
    """The logged returns alone would give 1.5."""
    found = backtest(switch(episodes=1000, steps=5), 0.9, steps=2)
    assert (found.predicted, found.observed) == pytest.approx((4.5, 4.5), abs=0.2)
    assert found.cut_off_share == pytest.approx(0.9**5)
    assert "59% of the observed steps" in " ".join(str(found).split())


def test_a_continuous_logger_is_copied_with_its_noise():
    """The reward is s^2, whose mean is the variance that the random actions build up."""
    log = drift(episodes=400)
    log["rewards"] = log["rewards"] ** 2
    truth = (1 / 3 + 0.01) * 0.7 / ((1 - 0.7) * (1 - 0.7 / 4))
    found = backtest(log, 0.7, simulator=False, steps=20)
    assert found.passed
    assert (found.predicted, found.observed) == pytest.approx((truth, truth), rel=0.1)


def test_a_wrong_estimator_fails_and_sees_only_its_half():
    log = switch(episodes=400, steps=4)
    log["terminated"] = log.pop("truncated")
    truth = 0.5 * (0.9 + 0.81 + 0.729)
    right, wrong = Constant(truth), Constant(1.2 * truth)
    assert backtest(log, 0.9, method=right).passed
    assert "FAILED" in str(backtest(log, 0.9, method=wrong))
    assert (wrong.seen.n_episodes, len(wrong.seen)) == (200, 800)


def test_its_miss_enters_each_interval_and_cancels_between_policies():
    log, policies = switch(400), {"a": coin(0), "b": coin(1), "now": LOGGED}
    table = compare_policies(log, policies, 0.5, method=Constant(1.5), backtest=True)
    assert "The backtest failed" in table.results["a"].doubts[-1]
    assert table.results["a"].stderr == pytest.approx(1, abs=0.06)  # The logger earns 0.5.
    assert table.difference("a", "b").stderr == pytest.approx(0.01 * 2**0.5)
    assert table.results["now"] == evaluate_policy(log, LOGGED, 0.5)

    test = backtest(log, 0.5, method=Constant(0.5))
    result = evaluate_policy(log, coin(1), 0.5, method=Constant(0.5), backtest=test)
    assert result.reliable
    assert "The backtest passed" in result.notes[-1]
    with pytest.raises(ValueError, match="another log"):
        evaluate_policy(switch(), coin(1), 0.5, method=Constant(0.5), backtest=test)


def test_a_horizon_holds_for_both_figures_and_needs_no_q():
    found = backtest(switch(1000, 3), 1, horizon=5, level=0.9, method=Constant(2))
    assert found.passed
    assert found.observed == pytest.approx(2, abs=0.15)
    assert found.cut_off_share == pytest.approx(2 / 5)
    assert "90% interval" in str(found)


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (switch(9), {}, "at least 10 episodes, but the log has 9"),
        (switch(20) | {"initial_observations": np.ones((3, 1))}, {}, "not those of its episodes"),
    ],
)
def test_refusals(log, options, message):
    with pytest.raises(ValueError, match=message):
        backtest(log, 0.9, **options)
