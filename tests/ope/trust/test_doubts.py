"""Each reason for doubt is found, and put into words."""

import numpy as np
import pytest
from toys import FiniteMDP, coin, constant, drift, switch, timeouts

from specope import Dataset, evaluate_policy


def said(result):
    assert not result.reliable
    return " ".join(result.warnings)


def test_a_state_in_which_the_log_lacks_the_action():
    log = switch()
    kept = ~((log["observations"][:, 0] == 1) & (log["actions"] == 1))
    log = {name: array[kept] for name, array in log.items()}
    result = evaluate_policy(log | {"initial_observations": np.zeros((1, 1))}, coin(1), 0.9)
    assert "action 1 where observation = 1" in said(result)


def test_a_continuous_action_outside_the_logged_range():
    result = evaluate_policy(drift(), constant(3.0), 0.9, simulator=False, steps=5)
    assert "outside the logged range" in said(result)


@pytest.fixture(scope="module")
def walk():
    """A walker is paid for each step to the right. The log pulls it home; the policy does not."""
    rng = np.random.default_rng(0)
    s, a = np.zeros((200, 21)), np.zeros((200, 20), int)
    for t in range(20):
        a[:, t] = rng.random(200) < 1 / (1 + np.exp(4 * s[:, t]))
        s[:, t + 1] = s[:, t] + 0.2 * (2 * a[:, t] - 1) + rng.normal(0, 0.02, 200)
    now, following = s[:, :-1].reshape(-1, 1), s[:, 1:].reshape(-1, 1)
    return Dataset(now, a.ravel(), a.ravel(), following, truncated=timeouts(200, 20))


def test_a_policy_that_leaves_the_log_draws_on_the_simulator_and_says_so(walk):
    result = evaluate_policy(walk, coin(0.9), 0.9)
    assert "does not cover" in said(result)
    assert "returns in a learned simulator" in said(result)
    assert result.diagnostics.simulator_share > 0.2
    assert result.value == pytest.approx(9, abs=0.3)


def test_the_rollouts_can_be_kept_out_of_the_value(walk):
    result = evaluate_policy(walk, coin(0.9), 0.9, simulated_rows=False, steps=10)
    assert result.diagnostics.simulator_share == 0
    assert "does not cover" in said(result)
    assert "returns in a learned simulator" not in said(result)


def test_a_policy_that_fails_on_simulated_states_is_still_evaluated():
    log = drift(episodes=50)
    logged = np.r_[log["observations"], log["next_observations"]]

    def policy(observations):
        assert np.isin(observations, logged).all()
        return constant(0.2)(observations)

    result = evaluate_policy(log, policy, 0.9, steps=10)
    assert "failed on simulated states" in result.warnings[-1]
    assert result.diagnostics.second_opinion is None


def test_a_small_effective_share():
    actions = (np.arange(4000) % 200 == 0).astype(int)
    log = Dataset(np.zeros(4000), actions, actions, terminated=np.ones(4000, bool))
    result = evaluate_policy(log, coin(1), 0.9)
    assert result.diagnostics.effective_share == pytest.approx(20 / 4000)
    assert "effective share" in said(result)


def test_a_loop_that_is_cut_short():
    result = evaluate_policy(drift(), constant(0.2), 0.99, simulator=False, max_iterations=3)
    assert not result.diagnostics.converged
    assert "did not converge in 3 iterations" in said(result)


def test_a_second_estimator_that_disagrees():
    """Two steps of training leave FQE far from the answer."""
    result = evaluate_policy(drift(), constant(0.5), 0.9, method="fqe", steps=1, learning_rate=1e-5)
    assert "a learned simulator gives" in said(result)
    assert result.diagnostics.second_opinion == pytest.approx(0.45 / 0.055, rel=0.1)


def test_a_q_that_nothing_tested():
    result = evaluate_policy(
        drift(), constant(0.2), 0.9, simulator=False, correction=False, steps=1
    )
    assert "Nothing tested the learned Q" in said(result)


def test_an_interval_too_wide_to_act_on():
    mdp = FiniteMDP(0, ending=True)
    assert "only good to about" in said(evaluate_policy(mdp.sample(0, episodes=30), mdp.pi, 1))


def test_a_policy_that_never_ends_at_gamma_one():
    actions = np.arange(400) % 2
    log = Dataset(np.zeros(400), actions, np.ones(400), np.zeros(400), actions == 0)
    assert "seem not to end" in said(evaluate_policy(log, coin(1), 1))


def test_training_that_blows_up_is_not_passed_off_as_a_result():
    log = drift(episodes=50)
    log["rewards"] = np.cos(4 * log["rewards"])
    result = evaluate_policy(log, constant(0.2), 0.9, learning_rate=1e9, max_iterations=4, steps=20)
    assert said(result)
    assert np.isfinite([result.value, *result.interval]).all()


def test_notes_on_the_log_are_repeated_without_casting_doubt():
    result = evaluate_policy(switch() | {"notes": ["A column was not used."]}, coin(1), 0.9)
    assert result.reliable
    assert result.warnings == ("A column was not used.",)
