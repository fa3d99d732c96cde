"""The last step finds what a poor Q misses, and its interval holds over repeated logs."""

import numpy as np
import pytest
import toys

from specope import LOGGED, Dataset, compare_policies, evaluate_policy
from specope.ope.correction import tuning

# Too small and too brief to learn a threshold.
POOR = {"hidden": (4,), "n_features": 2, "steps": 2, "min_iterations": 2, "tolerance": 1.0}
POOR |= {"simulator": False, "progress": False}


def inside(states):
    return np.abs(states[:, 1]) < 0.6744897  # Half of the time.


def treat_inside(states):
    return inside(states).astype(int)


def visits(seed, episodes=3000, steps=1, **fields):
    """Treating pays 0.5 inside a band and costs 0.5 outside it. `treat_inside` earns 0.25 a step.

    The logger treats more often where the first column is positive, and earns 0.
    """
    rng = np.random.default_rng(seed)
    states = rng.standard_normal((episodes, steps + 1, 2))
    for t in range(steps):
        states[:, t + 1] = 0.6 * states[:, t] + 0.8 * states[:, t + 1]
    now, following = states[:, :-1].reshape(-1, 2), states[:, 1:].reshape(-1, 2)
    chances = np.where(now[:, 0] > 0, 0.7, 0.3)
    actions = (rng.random(len(now)) < chances).astype(int)
    rewards = actions * (inside(now) - 0.5) + 0.5 * rng.standard_normal(len(now))
    ends = {"terminated" if steps == 1 else "truncated": toys.timeouts(episodes, steps)}
    if fields.pop("propensities", False):
        fields["propensities"] = np.where(actions == 1, chances, 1 - chances)
    return Dataset(now, actions, rewards, following, **ends, **fields)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def assert_calibrated(found, truth):
    assert sum(holds(own, truth) for own in found) >= 0.85 * len(found)
    scatter = np.sqrt(np.mean([(own.value - truth) ** 2 for own in found]))
    # So few logs tell the scatter only to about 15%.
    assert np.median([own.stderr for own in found]) < 1.5 * scatter


@pytest.mark.parametrize(
    ("size", "gamma", "horizon", "truth"),
    [((3000, 1), 1, None, 0.25), ((300, 10), 0.8, None, 1.25), ((500, 6), 1, 6, 1.5)],
    ids=["one step", "discounted", "horizon"],
)
def test_intervals_hold_over_repeated_logs(size, gamma, horizon, truth):
    policies = {"new": treat_inside, "now": LOGGED}
    found = [
        compare_policies(visits(seed, *size), policies, gamma, horizon=horizon, **POOR)
        for seed in range(30)
    ]
    assert_calibrated([own.results["new"] for own in found], truth)
    assert_calibrated([own.difference("new", "now") for own in found], truth)
    plain = evaluate_policy(
        visits(0, *size), treat_inside, gamma, horizon=horizon, correction=False, **POOR
    )
    assert plain.value < 0.7 * truth
    assert "Nothing tested the learned Q" in " ".join(plain.doubts)


@pytest.mark.parametrize("horizon", [None, 3, 30])
def test_with_an_indicator_for_each_state_it_is_the_exact_solve(horizon):
    mdp = toys.FiniteMDP(0, grain=1200, ending=True)
    log, policy = mdp.census(), lambda states: mdp.pi[np.ravel(states)]
    exact = evaluate_policy(log, policy, 0.9, horizon=horizon, **POOR).value
    found = evaluate_policy(log, policy, 0.9, horizon=horizon, table=False, **POOR)
    assert found.diagnostics.corrected_share > 0.9
    assert found.value == pytest.approx(exact, abs=0.01)
    assert horizon or exact == pytest.approx(mdp.value(0.9), abs=1e-4)


@pytest.mark.parametrize(("size", "gamma"), [((20_000, 1), 1), ((4000, 5), 0.3)])
def test_each_group_is_corrected(size, gamma):
    log = visits(1, *size)
    groups = evaluate_policy(log, treat_inside, gamma, **POOR).by_group(
        inside(log.initial_observations)
    )
    # The first step makes 0.5 of the difference, and the band is soon forgotten.
    assert 0.4 < groups[True].value - groups[False].value < 0.6
    assert all(own.stderr < 0.02 for own in groups.values())


def test_q_moves_with_the_value():
    log = visits(2)
    result, states = evaluate_policy(log, treat_inside, 1, **POOR), log.observations
    assert result.q(states, treat_inside(states)).mean() == pytest.approx(result.value, abs=1e-3)


def test_logged_propensities_need_no_model(monkeypatch):
    monkeypatch.delattr("specope.ope.inputs.log.CodedLog.behaviour_policy")
    result = evaluate_policy(visits(3, propensities=True), treat_inside, 1, **POOR)
    assert holds(result, 0.25)
    assert result.stderr < 0.02


def test_chunks_and_a_trial_on_a_sample_change_nothing(monkeypatch):
    log = visits(4, 600, 10)
    whole = evaluate_policy(log, treat_inside, 0.8, **POOR)
    monkeypatch.setattr(tuning, "ROWS_A_PASS", 37)
    monkeypatch.setattr(tuning, "TRIAL_ROWS", 2000)
    pieces = evaluate_policy(log, treat_inside, 0.8, **POOR)
    assert (pieces.value, pieces.stderr) == pytest.approx((whole.value, whole.stderr), rel=1e-4)


def test_a_baseline_keeps_its_value_and_owns_up_to_its_miss():
    log = visits(5)
    tested = evaluate_policy(log, treat_inside, 1, method="lstd", **POOR)
    plain = evaluate_policy(log, treat_inside, 1, method="lstd", correction=False, **POOR)
    assert tested.value == plain.value
    assert holds(tested, 0.25)
    assert not holds(plain, 0.25)


def doses(seed, reward, parts=1, rows=6000):
    rng = np.random.default_rng(seed)
    states = rng.standard_normal((rows, 2))
    actions = 0.3 * states[:, :1] + 0.7 * rng.standard_normal((rows, parts))
    rewards = reward(actions[:, 0] - np.sin(2 * states[:, 1]) / 2) + rng.normal(0, 0.2, rows)
    return Dataset(states, actions, rewards, states, np.ones(rows, bool))


def on_peak(states):
    return np.sin(2 * states[:, 1:]) / 2


def peak(gaps):
    return np.exp(-((gaps / 0.2) ** 2))


def test_a_deterministic_policy_on_a_sharp_peak():
    assert_calibrated([evaluate_policy(doses(s, peak), on_peak, 1, **POOR) for s in range(20)], 1)


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_a_random_policy_on_a_sharp_peak(noise):
    rng = np.random.default_rng(0)
    result = evaluate_policy(doses(0, peak), lambda s: rng.normal(on_peak(s), noise), 1, **POOR)
    assert result.value == pytest.approx((1 + 2 * (noise / 0.2) ** 2) ** -0.5, abs=0.05)


def test_where_the_weights_collapse_the_value_stands_untested():
    log, policy = doses(0, peak, parts=12), lambda s: np.tile(on_peak(s), 12)
    result = evaluate_policy(log, policy, 1, **POOR)
    assert result.value == evaluate_policy(log, policy, 1, correction=False, **POOR).value
    assert result.diagnostics.corrected_share == 0
    assert "Nothing tested the learned Q" in " ".join(result.doubts)
