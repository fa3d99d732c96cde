"""Items are valued through their features. Rewards are linear in them, so the truth is known."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import specope
from specope import LOGGED, Dataset, compare_policies, evaluate_policy
from specope.ope import Problem
from specope.ope.inputs.catalogue import through_features
from specope.support.advice import Option, options_in

QUICK = {"steps": 10, "min_iterations": 3, "hidden": (32,), "progress": False}


def circle(k):
    angles = 2 * np.pi * np.arange(k) / k
    return np.c_[np.cos(angles), np.sin(angles)]


def shop(k=360, n=3000, own=0.0, shown=slice(None), **changes):
    """A user u pays u·f for the item f, and the item's `own` effect. The logger draws evenly."""
    rng = np.random.default_rng(0)
    users, items = rng.standard_normal((n, 2)), rng.choice(np.arange(k)[shown], n)
    rewards = (users * circle(k)[items]).sum(1) + np.broadcast_to(own, k)[items]
    rewards += 0.5 * rng.standard_normal(n)
    given = {"terminated": np.ones(n, bool), "action_features": circle(k)}
    return Dataset(users, items, rewards, **given | changes)


def best(k=360):
    """Its value is the mean length of u."""
    return lambda u: np.rint(np.arctan2(u[:, 1], u[:, 0]) * k / (2 * np.pi)).astype(int) % k


LENGTH = np.sqrt(np.pi / 2)


def holds(result, truth, width):
    low, high = result.interval
    return result.reliable and low < truth < high < low + 2 * width


def test_items_that_were_never_logged_are_valued_and_kept(tmp_path):
    log = shop(shown=slice(None, None, 2))
    found = compare_policies(log, {"odd": lambda u: best()(u) | 1, "now": LOGGED}, 1, **QUICK)
    result = found.results["odd"]
    assert holds(result, LENGTH, 0.08)
    assert holds(found.difference("odd", "now"), LENGTH, 0.1)
    assert any("In 100% of the logged states" in note for note in result.notes)

    result.save(tmp_path / "result")
    users = np.array([[1.0, 0], [1, 0]])
    for kept in (result, specope.load_result(tmp_path / "result")):
        assert kept.q(users, [1, 181]) == pytest.approx([1, -1], abs=0.5)
        np.testing.assert_array_equal(kept.q(users, [1, 181]), kept.q(users, circle(360)[[1, 181]]))
    with pytest.raises(ValueError, match="action 360"):
        result.q(users, [0, 360])


def test_memory_does_not_grow_with_rows_times_items():
    k, n = 50_000, 3000
    log = shop(k, n)
    evaluate_policy(shop(n=200), best(), 1, **QUICK)  # Imports take memory too.
    tracemalloc.start()
    result = evaluate_policy(log, best(k), 1, **QUICK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert holds(result, LENGTH, 0.08)
    assert peak < n * k / 3


def test_what_the_policy_knows_of_items_beyond_their_features_is_found():
    own = 0.5 * (np.arange(360) % 3 == 0)
    result = evaluate_policy(shop(own=own), lambda u: best()(u) // 3 * 3, 1, **QUICK)
    assert holds(result, LENGTH + 0.5, 0.25)


def test_one_new_item_is_as_uncertain_as_items_differ():
    own = 0.4 * np.random.default_rng(1).standard_normal(360)
    log = shop(own=own, shown=slice(1, None))
    result = evaluate_policy(log, lambda u: np.zeros(len(u), int), 1, **QUICK)
    assert result.stderr == pytest.approx(0.4, rel=0.2)


def test_a_price_that_is_one_of_the_features_is_exact():
    log = shop(n=2000)
    priced = Dataset(**log.arguments() | {"rewards": 2 + circle(360)[log.actions, 0]})
    result = evaluate_policy(priced, lambda u: np.zeros(len(u), int), 1, **QUICK)
    assert result.reliable
    assert result.value == pytest.approx(3, abs=1e-3)


def test_a_peak_that_no_quadratic_follows_is_not_smoothed_away():
    log = shop()
    gaps = (log.actions - best()(log.observations) + 180) % 360 - 180
    peaked = Dataset(**log.arguments() | {"rewards": log.rewards + 2 * np.exp(-((gaps / 12) ** 2))})
    assert evaluate_policy(peaked, best(), 1, **QUICK).value == pytest.approx(LENGTH + 2, abs=0.3)


def test_a_reward_that_saturates_leaves_no_bias_beyond_the_noise():
    """Two logs have opposite noise, so the mean of their errors is the bias."""
    log = shop(n=4000)
    match = (log.observations * circle(360)[log.actions]).sum(1)
    noise = np.random.default_rng(1).standard_normal(len(log))
    first, second = (
        evaluate_policy(Dataset(**log.arguments() | {"rewards": paid}), best(), 1, **QUICK)
        for paid in (np.tanh(match) + noise, np.tanh(match) - noise)
    )
    truth = np.tanh(np.linalg.norm(log.observations, axis=1)).mean()
    assert abs((first.value + second.value) / 2 - truth) < first.stderr / 2 < 0.025


def test_a_point_that_the_rows_cannot_resolve_is_in_the_interval():
    """The reward falls with the distance from an ideal item. Two logs have opposite noise."""
    rng, n = np.random.default_rng(0), 4000
    items, users = rng.standard_normal((3000, 2)), rng.standard_normal((n, 2))
    shown, noise, tree = rng.integers(3000, size=n), 0.5 * rng.standard_normal(n), KDTree(items)
    mean = -np.abs(0.6 * users - items[shown]).sum(1)
    given = {"terminated": np.ones(n, bool), "action_features": items}

    def near(users):
        return tree.query(0.6 * users)[1]

    first, second = (
        evaluate_policy(Dataset(users, shown, paid, **given), near, 1, progress=False)
        for paid in (mean + noise, mean - noise)
    )
    truth = -np.abs(0.6 * users - items[near(users)]).sum(1).mean()
    bias, chance = (first.value + second.value) / 2 - truth, first.diagnostics.sampling_stderr
    assert 1.96 * chance < -bias < 1.96 * first.stderr < -2 * bias


def test_a_few_far_items_do_not_bend_the_value_of_the_near_ones():
    """Prices are log-normal, and revenue peaks at the one that the user has in mind."""
    prices = np.sort(np.random.default_rng(2).lognormal(0, 0.7, 20_000))
    log = shop(len(prices), action_features=prices[:, None])
    dearness = prices[log.actions] / np.exp(0.3 * log.observations[:, 0])
    paid = dearness * np.exp(1 - dearness) + 0.1 * np.sin(np.arange(len(log)))

    def in_mind(users):
        return np.searchsorted(prices, np.exp(0.3 * users[:, 0]))

    result = evaluate_policy(Dataset(**log.arguments() | {"rewards": paid}), in_mind, 1, **QUICK)
    assert holds(result, 1, 0.02)


def test_a_random_policy_over_time_by_label():
    """The item's first feature is the next state, which is the reward. No last row is followed."""
    rng, features = np.random.default_rng(0), circle(100)
    items = rng.integers(100, size=(400, 8))
    states = np.c_[np.zeros(400), features[items[:, :-1], 0]] + 0.3 * rng.standard_normal((400, 8))
    frame = pd.DataFrame(features, index=[f"item {i}" for i in range(100)])
    log = Dataset(
        states.reshape(-1, 1),
        frame.index[items.ravel()],
        states.ravel(),
        episode_id=np.arange(400).repeat(8),
        action_features=frame,
    )
    chances = (1 + features[:, 0]) / 100
    policies = {"random": lambda s: np.tile(chances, (len(s), 1))}
    policies["named"] = lambda s: np.full(len(s), "item 50")
    results = compare_policies(log, policies, 0.5, simulator=False, **QUICK).results
    assert holds(results["random"], 0.5, 0.1)
    assert holds(results["named"], -1, 0.15)


def test_draws_follow_the_probabilities_and_stay_in_the_catalogue():
    log, chances = through_features(shop(k=40, n=50)), np.r_[0, 0.25, np.zeros(37), 0.75]
    problem = Problem(log, lambda u: np.tile(chances, (len(u), 1)), 1)
    drawn = problem.policy.items(log.observations, 200)
    assert set(drawn.ravel()) == {1, 39}
    assert (drawn == 1).mean() == pytest.approx(0.25, abs=0.02)
    for pi in (lambda u: np.full(len(u), 40), lambda u: np.full((len(u), 41), 1 / 41)):
        with pytest.raises(ValueError, match=r"action 40|beyond the 40"):
            replace(problem, policy=pi).policy(log.observations)


def test_doubts_about_new_items():
    few = evaluate_policy(shop(8, 600, shown=slice(1, None)), best(8), 1, **QUICK)
    assert any("7 logged actions are too few" in doubt for doubt in few.doubts)
    unlike = evaluate_policy(shop(n=600, shown=slice(180)), best(), 1, **QUICK)
    assert any("feature[1] lies outside the logged range" in doubt for doubt in unlike.doubts)


def test_a_few_common_actions_stand_on_their_own_rows():
    described, plain = (shop(4, 600, action_features=given) for given in (circle(4), None))
    first, second = (evaluate_policy(log, best(4), 1, **QUICK) for log in (described, plain))
    assert first.value == second.value


def test_without_features_many_rare_actions_point_to_them():
    result = evaluate_policy(shop(40, 300, action_features=None), best(40), 1, **QUICK)
    assert Option("action_features") in options_in(result.notes)
    huge = shop(50_000, 22_000, action_features=None, shown=slice(-2, None))
    with pytest.raises(ValueError, match=r"50,000 actions.*`action_features`"):
        evaluate_policy(huge, best(), 1)


@pytest.mark.slow
def test_the_other_calls_take_a_catalogue(tmp_path):
    log = shop(n=1200)
    prepared = specope.prepare(log, 1, **QUICK)
    prepared.save(tmp_path / "log")
    result = prepared.evaluate(best())
    assert result.reliable
    assert abs(result.value - LENGTH) < 3 * result.stderr < 0.15
    assert specope.load_prepared(tmp_path / "log").evaluate(best()).value == result.value
    assert specope.backtest(log, 1, **QUICK).passed
    learned = specope.evaluate_learner(log, lambda _: best(), 1, folds=2, **QUICK)
    assert learned.value == pytest.approx(LENGTH, abs=0.15)
    returns = specope.return_distribution(log, best(), 1, **QUICK)
    assert returns.mean == pytest.approx(LENGTH, abs=0.2)
    sampled = evaluate_policy(log, best(), 1, method="wis", progress=False)
    assert any("features unused" in note for note in sampled.notes)
