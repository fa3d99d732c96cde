import json
import math

import confounded
import numpy as np
import pytest
import toys
from scipy.optimize import linprog

from specope import LOGGED, Dataset, evaluate_policy, sensitivity

QUICK = {"simulator": False, "steps": 1}


def least_mean(outcomes, propensity, odds):
    """Tan's bound as a linear programme over each row's inverse true propensity."""
    n, against = len(outcomes), (1 - propensity) / propensity
    limits = (1 + against / odds, 1 + against * odds)
    solved = linprog(outcomes, A_eq=np.ones((1, n)), b_eq=[n / propensity], bounds=limits)
    return solved.fun * propensity / n


@pytest.mark.parametrize("seed", range(3))
def test_one_step_bounds_equal_the_linear_programme(seed):
    rng = np.random.default_rng(seed)
    contexts, pi = rng.integers(3, size=900), rng.dirichlet([1, 1, 1], 3)
    actions = (rng.random((900, 1)) > rng.dirichlet([6, 6, 6], 3).cumsum(1)[contexts]).sum(1)
    rewards = contexts - actions + rng.exponential(1 + actions)
    found = sensitivity(confounded.one_step(contexts, actions, rewards), pi, 1, **QUICK)
    for odds, sign in np.ndindex(3, 2):
        odds, side, sign, wanted = (1.5, 2, 3)[odds], sign, 1 - 2 * sign, 0
        for x, a in np.ndindex(3, 3):
            here, own = contexts == x, rewards[(contexts == x) & (actions == a)]
            least = least_mean(sign * own, len(own) / here.sum(), odds)
            wanted += sign * here.mean() * pi[x, a] * least
        assert found.bounds[odds][side] == pytest.approx(wanted, abs=1e-4)


def test_one_step_bounds_are_sharp_with_real_contexts():
    log = confounded.normal_rewards(6000, 0, real=True)
    found = sensitivity(log, toys.coin(1), 1, odds=3, method="lstd", **QUICK)
    reach = confounded.normal_reach(3, real=True)
    assert np.subtract(found.bounds[3], found.value) == pytest.approx([-reach, reach], rel=0.07)


@pytest.mark.parametrize("horizon", [None, 3])
def test_bounds_hold_the_truth_at_the_true_odds_and_not_well_below(horizon):
    log = confounded.hidden_coin(3, 2000, 0, noise=0.3)
    found = sensitivity(log, toys.coin(1), 0.8, odds=[3, 1, 2], horizon=horizon, **QUICK)
    truth = confounded.hidden_coin_value(1, 0.8) if horizon is None else 0.5 + 0.75 * (0.8 + 0.64)
    assert found.intervals[3][0] < truth < found.intervals[2][0] < found.result.interval[0]
    assert found.bounds[3][0] == pytest.approx(truth, rel=0.04)
    assert list(found.bounds) == [1, 2, 3]


def test_odds_of_one_give_the_estimate_and_larger_ones_nest():
    mdp = toys.FiniteMDP(3, ending=True)
    log = mdp.sample(0, noise=0.3)
    found = sensitivity(log, mdp.pi, 0.9, odds=(1, 1.001, 2, 50), level=0.8, **QUICK)
    result = evaluate_policy(log, mdp.pi, 0.9, level=0.8, **QUICK)
    assert found.bounds[1] == (result.value, result.value)
    assert found.intervals[1] == result.interval
    assert found.bounds[1.001] == pytest.approx((result.value,) * 2, abs=0.01)
    low, high = np.array(list(found.bounds.values())).T
    assert (np.diff(low) < 0).all()
    assert (np.diff(high) > 0).all()
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["bounds"][2]["odds"] == 2


def test_where_nothing_is_left_to_chance_confounding_changes_nothing():
    found = sensitivity(toys.switch(50), toys.coin(1), 0.9, **QUICK)
    assert found.bounds[3] == pytest.approx((9, 9), abs=1e-3)


@pytest.mark.parametrize("rival", [toys.coin(0), toys.coin(0.9)])
def test_the_winner_could_change_at_the_odds_known_on_paper(rival):
    """Action 1 pays 3 times in 4, and could pay (1 + 1 / odds) / 2 of that or, below odds of 3,
    fail (1 + odds) / 2 times as often. Action 0 pays 0.55. Sharing actions changes nothing."""
    actions = np.arange(4000) % 2
    rewards = np.where(actions, np.arange(4000) % 8 > 1, 0.55)
    log = confounded.one_step(np.zeros(4000, int), actions, rewards)
    found = sensitivity(log, {"old": rival, "new": toys.coin(1)}, 1, **QUICK)
    assert (found.winner, found.challenger) == ("new", "old")
    assert found.tipping_odds == pytest.approx(2 * 0.45 / 0.25 - 1, rel=0.005)
    assert 1 < found.tie_odds < found.tipping_odds
    assert "2.6 or more" in " ".join(str(found).split())


def test_the_present_practice_is_not_confounded():
    log = confounded.hidden_coin(3, 500, 0)
    found = sensitivity(log, {"new": toys.coin(1), "now": LOGGED}, 0.8, **QUICK)
    now = found.results["now"]
    assert now.bounds[3] == (now.value, now.value)
    at = sensitivity(log, toys.coin(1), 0.8, odds=found.tipping_odds, **QUICK)
    assert at.bounds[found.tipping_odds][0] == pytest.approx(now.value, abs=0.005)


def test_a_lead_that_no_confounding_explains():
    found = sensitivity(toys.switch(50), {"a": toys.coin(1), "b": toys.coin(0)}, 0.9, **QUICK)
    assert (found.tipping_odds, found.challenger) == (math.inf, None)
    assert found.to_dict()["tipping_odds"] is None


def test_the_doubts_of_the_evaluation_are_kept():
    log = Dataset(**toys.loop(50), action_labels=["wait", "treat"])
    found = sensitivity(log, toys.coin(1), 0.9, **QUICK)
    assert not found.reliable
    assert found.doubts == found.result.doubts


@pytest.mark.parametrize("odds", [0.5, (), "2", (2, math.inf), math.nan, True, None])
def test_bad_odds_are_refused_before_the_log_is_read(odds):
    with pytest.raises(ValueError, match="`odds` is"):
        sensitivity("no such file", toys.coin(1), 0.9, odds)
