"""Propensities, states and rewards that do not hold what they should."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import norm

from specope import check_log, evaluate_policy
from tests.checks import worlds as w
from tests.checks.problems import TUNED
from tests.checks.problems.making import coin, draw, noise


def serious(log):
    return [finding.name for finding in check_log(log, 0.9) if finding.serious]


def one_step(states, actions, rewards, **more):
    log = {"observations": states, "actions": actions, "rewards": rewards}
    return log | {"terminated": np.ones(len(rewards), bool)} | more


@pytest.mark.parametrize("method", ["is", "wis"])
def test_arms_that_were_not_served_as_logged(method):
    rng, served = np.random.default_rng(0), np.array([0.1, 0.1, 0.8])
    arms = rng.choice(3, 6000, p=served)
    log = one_step(np.zeros(6000), arms, 1.0 * coin(rng, arms, np.array([0.2, 0.3, 0.7])[arms]))

    def value_of(**more):
        return evaluate_policy(log | more, lambda s: np.full((len(s), 3), 1 / 3), 1, method=method)

    wrong = value_of(propensities=np.full(6000, 1 / 3))
    assert [(f.name, f.serious) for f in wrong.findings] == [("wrong_propensities", True)]
    assert not wrong.reliable
    assert "leave `propensities` out" in wrong.doubts[0]
    for right in (value_of(), value_of(propensities=served[arms])):
        assert (right.value, right.reliable) == (pytest.approx(0.4, abs=0.03), True)


def labels_drawn(rng, s, count):
    scores = s @ rng.normal(0, 0.7, (3, count))
    a = draw(rng, softmax(scores, axis=1))
    return a, lambda own: softmax(own * scores, axis=1)[range(len(s)), a]


def doses_drawn(rng, s, size):
    a = rng.normal(s[:, :size], 0.5)
    return a, lambda own: norm.pdf(a, s[:, :size], 0.5 / own).prod(axis=1)


@pytest.mark.parametrize("sharpness", [0.5, 2])
@pytest.mark.parametrize(
    ("drawn", "size"), [(labels_drawn, 2), (labels_drawn, 30), (doses_drawn, 1), (doses_drawn, 2)]
)
def test_propensities_of_a_logger_that_explores_more_or_less(drawn, size, sharpness):
    rng = np.random.default_rng(1)
    s = rng.normal(size=(5000, 3))
    a, chances = drawn(rng, s, size)
    log = one_step(s, a, noise(rng, s))
    assert serious(log | {"propensities": chances(1)}) == []
    assert serious(log | {"propensities": chances(sharpness)}) == ["wrong_propensities"]


@pytest.mark.parametrize("slope", [0, 1])
def test_the_chance_of_treatment_logged_for_the_untreated_too(slope):
    rng = np.random.default_rng(0)
    s = rng.normal(size=(3000, 2))
    chance = expit(1 + slope * s[:, 0])
    log = one_step(s, coin(rng, s, chance), noise(rng, s), propensities=chance)
    assert serious(log) == ["wrong_propensities"]


def served(chances, rows=4000):
    """A one-step log with these chances of its actions, and the chance of each that was taken."""
    rng = np.random.default_rng(0)
    s, chances = rng.normal(size=(rows, 2)), np.broadcast_to(chances, (rows, np.shape(chances)[-1]))
    a = draw(rng, chances)
    return one_step(s, a, noise(rng, s)), chances[range(rows), a]


@pytest.mark.parametrize(
    ("chances", "logged"),
    [
        ([1 / 2] * 2, lambda p: 1.2 * p),
        ([1 / 3] * 3, lambda p: 1.2 * p),
        ([0.8, 0.2], lambda p: p + 0.1),
        ([0.73] + [0.03] * 9, lambda p: np.maximum(p, 0.2)),
    ],
    ids=["two", "three", "raised", "clipped"],
)
def test_propensities_that_cannot_add_up_to_1(chances, logged):
    log, right = served(chances)
    assert serious(log | {"propensities": right}) == []
    assert serious(log | {"propensities": logged(right)}) == ["wrong_propensities"]


@pytest.mark.parametrize("count", [1, 2, 3, 6, 7, 8])
def test_rounded_propensities_of_actions_that_are_on_offer_at_random(count):
    offers = np.random.default_rng(1).permuted(np.tile(np.arange(10) < count, (4000, 1)), axis=1)
    log, right = served(offers / count)
    assert serious(log | {"propensities": np.floor(100 * right + 0.5) / 100}) == []


def with_dose(log, dose):
    log = w.without(log, "next_observations")
    names = [f"x{i}" for i in range(log["observations"].shape[1])]
    return log | {
        "observations": np.c_[log["observations"], dose],
        "observation_names": [*names, "dose"],
    }


@pytest.mark.parametrize(
    ("make", "dose"),
    [
        (w.switch, lambda a, z: 0.25 * a),
        (w.drift, lambda a, z: 3 + 0.25 * a),
        (w.clicks, lambda a, z: np.array([5, 20, 10])[a]),
        (w.ward, lambda a, z: 0.25 * a + 0.02 * z),
        (w.ward, lambda a, z: a * np.exp(z)),
    ],
    ids=["label", "number", "one step", "measured", "by weight"],
)
def test_an_action_that_shows_in_its_own_state(make, dose):
    log = make()
    values = dose(log["actions"].ravel(), noise(np.random.default_rng(9), log["actions"]))
    (finding,) = [f for f in check_log(with_dose(log, values)) if f.serious]
    assert finding.name == "action_in_state"
    assert all(words in finding.message for words in ("dose", "drop that column", "lag it"))
    lagged = np.r_[0, (values * ~w.ends(log))[:-1]]
    assert serious(with_dose(log, lagged)) == []


def test_the_action_in_the_state_leads_the_doubts():
    log = with_dose(log := w.switch(), 0.25 * log["actions"])
    result = evaluate_policy(log, lambda s: np.ones(len(s), int), 0.9)
    assert not result.reliable
    assert "drop that column" in result.doubts[0]


def test_rewards_that_were_never_filled_in():
    log = w.switch(reward=lambda s, earlier, t: 0 * s)
    result = evaluate_policy(log, lambda s: np.ones(len(s), int), 0.9)
    assert not result.reliable
    assert "The reward never varies" in result.doubts[0]


@pytest.mark.parametrize(
    ("make", "reward", "names"),
    [
        (w.corridor, 0, ["constant_reward"]),
        (w.switch, -1, ["constant_reward"]),
        (w.clicks, 1, ["constant_reward"]),
        (w.corridor, -1, []),
        (TUNED["survival"], 1, []),
    ],
)
def test_a_constant_reward_is_fine_if_it_counts_the_steps_to_an_ending(make, reward, names):
    log = make(0)
    log["rewards"][:] = reward
    assert [finding.name for finding in check_log(log)] == names
    assert serious(log) == names
