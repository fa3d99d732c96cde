"""Intervals against repeated logs. Learned features play no part in these tables, so one step of
training is enough; `benchmarks/noisy` measures coverage with the defaults."""

import numpy as np
import pytest
from toys import FiniteMDP, coin, switch

from specope import evaluate_policy

QUICK = {"steps": 1, "n_fits": 1, "hidden": (4,)}


def covers(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize(("episodes", "steps"), [(200, 20), (1, 4000)])
@pytest.mark.slow
def test_about_190_of_200_intervals_hold(episodes, steps):
    logs = (switch(episodes, steps, seed, noise=1) for seed in range(200))
    assert 184 <= sum(covers(evaluate_policy(log, coin(1), 0.9, **QUICK), 9) for log in logs) <= 198


@pytest.mark.slow
def test_intervals_hold_when_transitions_are_random():
    mdp = FiniteMDP(1, ending=True)
    results = (evaluate_policy(mdp.sample(seed), mdp.pi, 1, **QUICK) for seed in range(200))
    truth = mdp.value(1)
    assert 184 <= sum(covers(result, truth) for result in results) <= 198


def test_the_standard_error_matches_its_closed_form_and_halves_with_four_times_the_data():
    """The value is r(0, 1) + 9 r(1, 1), and each mean has about a quarter of the rows."""
    small, large = (
        evaluate_policy(switch(episodes, noise=1), coin(1), 0.9) for episodes in (400, 1600)
    )
    assert small.stderr == pytest.approx(np.sqrt(82 / 1900), rel=0.15)
    assert np.ptp(large.interval) / np.ptp(small.interval) == pytest.approx(0.5, rel=0.15)


def test_noise_that_a_whole_episode_shares_widens_the_interval():
    log = switch()
    log["rewards"] = log["rewards"] + np.random.default_rng(1).normal(size=200).repeat(20)
    assert evaluate_policy(log, coin(0.5), 0.9).stderr == pytest.approx(10 / 200**0.5, rel=0.2)


def test_the_luck_of_the_start_states_counts():
    starts = np.arange(100.0)[:, None] % 2
    result = evaluate_policy(switch() | {"initial_observations": starts}, coin(1), 0.9)
    assert result.value == pytest.approx(9.5)
    assert result.stderr == pytest.approx(0.5 / 99**0.5, rel=0.01)


def test_the_interval_carries_the_spread_between_fits():
    rng = np.random.default_rng(0)
    s = rng.uniform(-1, 1, (4001, 3))
    log = {
        "observations": s[:-1],
        "actions": np.zeros(4000, int),
        "rewards": np.sin(4 * s[:-1]).prod(1),
        "next_observations": s[1:],
        "initial_observations": np.full((1, 3), 0.4),
    }
    result = evaluate_policy(log, lambda s: np.zeros(len(s), int), 0, simulator=False, steps=5)
    spread = np.sqrt(np.mean((np.array(result.diagnostics.fit_values) - result.value) ** 2))
    assert spread > result.diagnostics.sampling_stderr
    assert result.stderr >= np.hypot(spread, result.diagnostics.sampling_stderr) * 0.999
