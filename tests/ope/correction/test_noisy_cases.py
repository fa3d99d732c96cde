"""Logs like a shop's or a clinic's, at default settings, against values known on paper."""

import numpy as np
import pytest

from benchmarks import control
from benchmarks.noisy import PROBLEMS
from benchmarks.noisy.measure import measure, measure_again
from specope import evaluate_policy, prepare

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "truth", "stderr"),
    [
        ("interaction", 0.4, 0.01),
        ("money", 0.375, 0.01),
        ("sharp_peak", 1, 0.02),
        ("money_over_time", 3.75, 0.1),
        ("balances", 0.04 * np.exp(7.5) / (1 - 0.93 * np.exp(0.025)), 250),
    ],
)
def test_the_interval_holds_and_is_narrow(name, truth, stderr):
    problem = PROBLEMS[name]
    result = evaluate_policy(problem.log(0), problem.policy, problem.gamma, progress=False)
    assert result.interval[0] < truth < result.interval[1]
    assert result.reliable
    assert result.stderr < stderr


def test_an_action_that_is_rare_where_it_harms():
    """Some 80 rows decide the value, so one log says little. Uncorrected, it is near 0.18."""
    problem = PROBLEMS["rare_harm"]
    found = [evaluate_policy(problem.log(s), problem.policy, 1, progress=False) for s in range(4)]
    assert sum(own.interval[0] < 0 < own.interval[1] for own in found) >= 3
    assert abs(np.mean([own.value for own in found])) < 0.1


def test_a_catalogue_of_500_items():
    problem = PROBLEMS["catalogue"]
    result = evaluate_policy(problem.log(0), problem.policy, 1, progress=False)
    assert result.value == pytest.approx(0.179, abs=0.03)
    assert result.interval[0] < 0.179 < result.interval[1]


def test_another_seed_and_order_of_labels_barely_move_a_small_gain():
    found = measure(problem := PROBLEMS["retention"], 0)
    assert abs(measure_again(problem, 0) - found["value"][0]) < found["stderr"] / 3


def test_q_does_not_learn_the_noise_of_irrelevant_columns():
    """Its TD errors on the log would then understate its bias, and another seed would move it."""
    problem = PROBLEMS["engagement"]
    log, fresh = problem.log(0), problem.log(1)
    first, second = (
        evaluate_policy(log, problem.policy, 0.9, seed=seed, simulator=False, progress=False)
        for seed in (0, 1)
    )
    own, other = (
        np.var(d.rewards + 0.9 * first.v(d.next_observations) - first.q(d.observations, d.actions))
        for d in (log, fresh)
    )
    assert other < 1.15 * own
    assert abs(first.value - second.value) < first.stderr / 3


def test_a_goal_that_the_policy_never_reaches_corrects_nothing():
    """Q is flat, so only the goal has TD errors. An additive ratio cannot be 0 there."""
    task = control.load("gym_mountain_car")
    result = prepare(task.dataset, 0.99, progress=False).evaluate(task.policies["level_0"])
    assert result.value == pytest.approx(-100, abs=0.5)


def test_a_chance_lack_of_clicks_near_the_policy_is_not_taken_for_a_dip():
    """The hundredth of this log that is nearest to the policy gives 0.11."""
    problem = PROBLEMS["items_500"]
    result = evaluate_policy(problem.log(1055), problem.policy, 1, progress=False)
    assert result.value == pytest.approx(0.178, abs=0.02)
