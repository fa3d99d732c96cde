"""Every method against dynamic programming and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import Q_METHODS, FiniteMDP, coin, constant, drift, drift_value, loop, switch

from specope import Dataset, evaluate_policy
from specope.ope.horizon import return_bounds


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    seed=st.integers(0, 1000),
    n_states=st.integers(1, 12),
    n_actions=st.sampled_from([1, 2, 5, 40]),
    gamma=st.sampled_from([0.0, 0.5, 0.99, 1.0]),
    ending=st.booleans(),
)
def test_random_finite_mdps_are_solved_exactly(seed, n_states, n_actions, gamma, ending):
    mdp = FiniteMDP(seed, n_states, n_actions, ending=ending or gamma == 1)
    result = evaluate_policy(mdp.census(), mdp.pi, gamma, steps=5)
    assert result.value == pytest.approx(mdp.value(gamma), abs=1e-6)
    states, actions = np.indices(mdp.rewards.shape).reshape(2, -1)
    assert result.q(states, actions) == pytest.approx(mdp.q(gamma).ravel(), abs=1e-6)
    low, high = result.diagnostics.return_bounds
    assert low - 1e-9 <= mdp.value(gamma) <= high + 1e-9


def test_a_deterministic_chain_of_many_states_logged_once():
    n = 2500
    s = np.arange(n)
    log = Dataset(s, np.zeros(n, int), s % 2, s + 1, s == n - 1)
    result = evaluate_policy(log, lambda s: np.zeros(len(s), int), 1, steps=2)
    assert result.value == pytest.approx(n / 2, rel=1e-5)


def test_a_sparse_table_is_iterated_until_its_unseen_pairs_settle():
    """A grid with 2.5 noisy rows for each pair. Its estimate creeps, which looks like rest."""
    rng, side, n, pi = np.random.default_rng(0), 20, 4000, np.array([0.7, 0.1, 0.1, 0.1])
    cells = np.indices((side, side)).reshape(2, -1).T
    moves = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    ahead = (cells[:, None] + moves).clip(0, side - 1) @ [side, 1]
    rewards = np.sin(0.3 * cells[:, 0]) * np.cos(0.2 * cells[:, 1])
    values = np.linalg.solve(np.eye(side**2) - 0.9 * pi @ np.eye(side**2)[ahead], rewards)
    s, a = rng.integers(side**2, size=n), rng.integers(4, size=n)
    paid, places = rewards[s] + 0.1 * rng.standard_normal(n), cells.astype(np.float32)
    log = Dataset(places[s], a, paid, places[ahead[s, a]], truncated=np.ones(n, bool))
    result = evaluate_policy(log, lambda obs: np.tile(pi, (len(obs), 1)), 0.9)
    assert result.diagnostics.table
    assert result.interval[0] < values[s].mean() < result.interval[1]
    s, a = np.indices(ahead.shape).reshape(2, -1)
    misses = result.q(places[s], a) - rewards[s] - 0.9 * values[ahead[s, a]]
    assert np.sqrt(np.mean(misses**2)) < 0.2


def test_learned_features_alone_solve_a_finite_mdp():
    mdp = FiniteMDP(3, grain=300, ending=True)
    result = evaluate_policy(mdp.census(), mdp.pi, 0.9, table=False, simulator=False)
    assert not result.diagnostics.table
    assert result.value == pytest.approx(mdp.value(0.9), abs=0.01)


@pytest.mark.slow
def test_many_actions_in_continuous_states():
    """Action a of 40 pays a / 40 and ends the episode with probability one half."""
    rng = np.random.default_rng(0)
    a, s = rng.integers(40, size=8000), rng.normal(size=(8001, 1))
    log = Dataset(s[:-1], a, a / 40, s[1:], rng.random(8000) < 0.5)
    pi = np.r_[np.zeros(20), np.full(20, 0.05)]
    result = evaluate_policy(log, lambda s: np.tile(pi, (len(s), 1)), 1)
    assert result.value == pytest.approx(2 * 29.5 / 40, abs=0.08)


@pytest.mark.parametrize("method", Q_METHODS)
def test_every_method_on_switch(method):
    result = evaluate_policy(switch(), coin(0.3), 0.9, method=method, simulator=method == "model")
    assert result.value == pytest.approx(2.7, abs=0.05)
    assert result.method == method
    assert result.q(np.array([[1.0]]), [1]) == pytest.approx([1 + 0.9 * 3.7], abs=0.05)


@pytest.mark.parametrize("method", Q_METHODS)
@pytest.mark.slow
def test_every_method_on_drift(method):
    log = drift(seed=1)
    result = evaluate_policy(log, constant(0.2), 0.9, method=method, simulator=method == "model")
    assert result.value == pytest.approx(drift_value(0.2), abs=0.3)
    assert result.interval[0] < drift_value(0.2) < result.interval[1]


def test_the_printed_update_diverges():
    """Q_{k+1} = (Q_k - 1) / 0.9 runs away from its fixed point, 10."""
    result = evaluate_policy(
        loop(), lambda s: np.zeros(len(s), int), 0.9, update="explicit", max_iterations=50, steps=1
    )
    expected = 10 - 10 / 0.9 ** np.arange(1, 51)
    assert result.history == pytest.approx(expected, rel=1e-3)
    assert result.value == pytest.approx(-1930, abs=1)
    assert not result.reliable
    assert "diverges" in result.warnings[0]
    assert "outside the range" in result.warnings[1]


@pytest.mark.parametrize("table", [None, False])
@pytest.mark.parametrize("reward", [0.0, 1.0])
def test_bairds_counterexample(table, reward):
    """Off-policy TD diverges in these features. Here the solid action pays `reward`."""
    features = np.c_[2 * np.eye(7), np.ones(7)]
    features[6, 6:] = 1, 2
    rng = np.random.default_rng(0)
    s, solid = rng.integers(7, size=5000), rng.random(5000) < 1 / 7
    following = np.where(solid, 6, rng.integers(6, size=5000))
    log = Dataset(
        features[s],
        solid.astype(int),
        reward * solid * (s == 6),
        features[following],
        initial_observations=features,
    )
    result = evaluate_policy(log, coin(1), 0.99, table=table, simulator=False, steps=20)
    assert result.value == pytest.approx(reward * (99 + 1 / 7), abs=0.1)


@pytest.mark.parametrize(
    ("rewards", "terminated", "gamma", "expected"),
    [
        ([1, 1], [0, 0], 0.9, (10, 10)),
        ([1, 1], [0, 1], 0.9, (1, 10)),
        ([0, -1, 1], [0, 1, 1], 0.99, (-1, 1)),
        ([-1, 5], [0, 1], 1, (-np.inf, 5)),
        ([0, 0, 1], [0, 1, 1], 1, (0, 1)),
    ],
)
def test_the_range_that_rewards_allow(rewards, terminated, gamma, expected):
    bounds = return_bounds(np.array(rewards, float), np.array(terminated, bool), gamma)
    assert bounds == pytest.approx(expected)
