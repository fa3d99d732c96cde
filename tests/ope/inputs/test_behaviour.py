"""The model of the behaviour policy, against the rules that made each log."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

from specope import Dataset, evaluate_policy
from specope.ope import Settings
from specope.ope.inputs import CodedLog

N = 8000
SMALL = {"hidden": (4,), "n_features": 2, "steps": 2, "progress": False}


def one_step(states, actions, rewards=None, **fields):
    rewards = states[:, 0] if rewards is None else rewards
    return Dataset(states, actions, rewards, states, np.ones(len(states), bool), **fields)


def modelled(log):
    return CodedLog(log, 1, Settings()).propensities(np.arange(len(log)))


@pytest.mark.parametrize(
    "rule",
    [
        lambda s: np.full(len(s), 0.3),
        lambda s: expit(s.sum(1) / 2),
        lambda s: np.where(s[:, 0] > 0, 0.7, 0.05),
        lambda s: np.where((s[:, 0] > 0) & (s[:, 1] < 0.5), 0.8, 0.2),
    ],
    ids=["coin", "smooth", "threshold", "two thresholds"],
)
def test_discrete_actions(rule):
    rng = np.random.default_rng(0)
    chances = rule(states := rng.standard_normal((N, 4)))
    actions = (rng.random(N) < chances).astype(int)
    truth = np.where(actions, chances, 1 - chances)
    assert np.abs(np.log(modelled(one_step(states, actions)) / truth)).mean() < 0.08


def test_an_action_gets_its_full_weight_where_it_is_rare():
    rng = np.random.default_rng(0)
    rare = (states := rng.standard_normal((N, 5)))[:, 0] < 0
    actions = (rng.random(N) < np.where(rare, 0.02, 0.7)).astype(int)
    weights = actions / modelled(one_step(states, actions))
    assert weights[rare].mean() == pytest.approx(1, abs=0.06)


def test_a_rule_with_slips_among_many_actions():
    rng = np.random.default_rng(0)
    rule = (30 * (states := rng.random((N, 3)))[:, 0]).astype(int) * 7 % 30
    actions = np.where(rng.random(N) < 0.4, rule, rng.integers(30, size=N))
    truth = 0.4 * (actions == rule) + 0.02
    assert np.abs(np.log(modelled(one_step(states, actions)) / truth)).mean() < 0.25


def test_a_logger_that_alternates_is_a_coin():
    states = np.random.default_rng(0).standard_normal((N, 2))
    np.testing.assert_allclose(modelled(one_step(states, np.arange(N) % 2)), 0.5, atol=0.1)


def test_an_amount_beside_one_of_three_prices():
    rng = np.random.default_rng(0)
    states, noise = rng.standard_normal((N, 3)), rng.standard_normal(N)
    actions = np.c_[states[:, 0] + (states[:, 1] > 0) + noise, rng.choice([4.5, 9, 19], N)]
    ratios = modelled(one_step(states, actions)) / (norm.pdf(noise) / 3)
    assert np.abs(np.log(ratios)).mean() < 0.15


def test_the_order_of_labels_is_immaterial():
    rng = np.random.default_rng(0)
    labels, x = rng.integers(6, size=N), rng.standard_normal(N)
    actions = (rng.random(N) < expit(x + labels % 2)).astype(int)
    names = {"observation_names": ["x", "shop"], "categories": {"shop": list("abcdef")}}
    first, second = (
        modelled(one_step(np.c_[x, own], actions, **names))
        for own in (labels, rng.permutation(6)[labels])
    )
    np.testing.assert_allclose(first, second, rtol=1e-3)


@pytest.mark.parametrize(
    ("policy", "lacking"),
    [(lambda s: np.full((len(s), 1), 2.0), True), (lambda s: s[:, :1] + 0.1, False)],
    ids=["always 2", "a little more"],
)
def test_a_dose_that_is_in_range_but_never_at_that_weight(policy, lacking):
    rng = np.random.default_rng(0)
    states, gaps = rng.uniform(1, 3, (5000, 2)), rng.normal(0, 0.1, (5000, 1))
    log = one_step(states, states[:, :1] + gaps, 1 - gaps[:, 0] ** 2 + rng.normal(0, 0.3, 5000))
    doubts = " ".join(evaluate_policy(log, policy, 1, **SMALL).doubts)
    assert ("never comes near in such states" in doubts) == lacking
