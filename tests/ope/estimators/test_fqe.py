"""Fitted Q-evaluation, which learns the distribution of the return, against closed forms."""

import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value

from specope import Dataset, evaluate_policy, load_result
from specope.ope import Problem, Settings
from specope.ope.bellman import back_up
from specope.ope.context import Context
from specope.ope.estimators.fqe import tuning
from specope.ope.estimators.fqe.estimator import row_weights
from specope.ope.estimators.fqe.first_stage import learn_first_stage, with_first_stage
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.inputs import tuning as input_tuning
from specope.parallel import Workers
from specope.support.progress import Progress

FQE = {"method": "fqe", "simulator": False, "hidden": (32, 32), "n_fits": 2, "steps": 42}


@pytest.fixture(autouse=True)
def _small_first_stage(monkeypatch):
    monkeypatch.setattr(tuning, "FIRST_STAGE_WIDTH", 16)


def gamble(n=4000):
    """A step pays its action, and 1 more. Action 1 ends the episode half the time, 0 a fifth."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=n)
    ended = rng.random(n) < np.where(actions, 0.5, 0.2)
    states = rng.normal(size=(n + 1, 2))
    log = {"observations": states[:-1], "actions": actions, "rewards": 1.0 + actions}
    return log | {"next_observations": states[1:], "terminated": ended}


@pytest.mark.parametrize("seed", range(5))
def test_a_backup_keeps_the_total_and_moves_the_mean_as_bellman_says(seed):
    rng, atoms = np.random.default_rng(seed), torch.linspace(-3, 3, 21, dtype=torch.float64).sinh()
    chances = torch.tensor(rng.dirichlet(np.ones(21), 50))
    rewards, discounts = map(torch.tensor, (rng.uniform(-1, 1, 50), rng.choice([0, 0.5, 0.9], 50)))
    moved = back_up(chances, atoms, rewards, discounts)
    assert (moved >= 0).all()
    np.testing.assert_allclose(moved.sum(1), 1)
    np.testing.assert_allclose(moved @ atoms, rewards + discounts * (chances @ atoms))


def test_a_return_beyond_the_atoms_goes_to_the_nearer_end():
    chances, rewards = torch.full((2, 3), 1 / 3), torch.tensor([-9.0, 9.0])
    moved = back_up(chances, torch.arange(3.0), rewards, torch.ones(2))
    np.testing.assert_allclose(moved, [[1, 0, 0], [0, 0, 1]], atol=1e-6)


def test_it_finds_q_and_saves_it(tmp_path):
    result = evaluate_policy(drift(), constant(0.2), 0.9, **FQE, correction=False)
    assert len(result.history) == tuning.REPORTS
    assert result.value == pytest.approx(drift_value(0.2), abs=0.25)
    assert result.interval[0] < drift_value(0.2) < result.interval[1]
    assert result.value == pytest.approx(np.mean(result.history[tuning.REPORTS // 2 :]), abs=1e-3)
    states, actions = np.array([[0.0], [0.5], [0.0]]), np.array([[0.2], [0.2], [-0.3]])
    exact = drift_value(0.2) + (states + 0.9 * (actions - 0.2))[:, 0] / (1 - 0.5 * 0.9)
    np.testing.assert_allclose(result.q(states, actions), exact, atol=0.35)
    result.save(tmp_path / "result")
    again = load_result(tmp_path / "result").q(states, actions)
    np.testing.assert_array_equal(again, result.q(states, actions))


@pytest.mark.parametrize("gamma", [0.9, 1])
def test_discrete_actions_and_endings(gamma):
    result = evaluate_policy(gamble(), coin(0.25), gamma, **FQE)
    value = 1.25 / (1 - gamma * (0.25 * 0.5 + 0.75 * 0.8))
    assert len(result.history) == tuning.REPORTS
    assert result.value == pytest.approx(value, rel=0.06)
    q = result.q(np.zeros((2, 2)), [0, 1])
    np.testing.assert_allclose(q, [1 + gamma * 0.8 * value, 2 + gamma * 0.5 * value], rtol=0.1)


def target_on(log, pi):
    dataset = Dataset(**log)
    return TargetPolicy(CodedLog(dataset, 0.9, Settings()), Problem(dataset, pi, 0.9))


def with_filler(log):
    """Every other episode terminates, and what follows its ending must never be used."""
    ended = np.arange(len(log["rewards"])) % 40 == 39
    following = np.where(ended[:, None], 99, log["next_observations"])
    return log | {"terminated": ended, "next_observations": following}


def first_stage_on(log):
    target, generator = target_on(log, constant(0.2)), torch.Generator().manual_seed(0)
    context = Context(target, Settings(), generator, Progress(False), Workers(), 1)
    rows = target.rows(np.arange(len(target.log)))
    return learn_first_stage(context, rows), rows


def test_the_first_stage_expects_the_step_and_the_reward(monkeypatch):
    monkeypatch.setattr(tuning, "FIRST_STAGE_EPOCHS", 20)
    network, rows = first_stage_on(log := with_filler(drift()))
    rows = with_first_stage(rows, network)
    states, actions, following = (
        log[k][:, 0] for k in ("observations", "actions", "next_observations")
    )
    _, step, reward = rows.codes.T
    assert np.corrcoef(step, actions - 0.5 * states)[0, 1] > 0.995
    assert np.corrcoef(reward, states)[0, 1] > 0.995
    going = ~log["terminated"]
    assert np.corrcoef(rows.next.codes[going, 0, 1], 0.2 - 0.5 * following[going])[0, 1] > 0.99


def test_the_first_stage_of_a_wide_observation_is_narrow():
    log, mixing = drift(), np.random.default_rng(0).normal(size=(1, 300))
    wide = {name: np.tanh(log[name] @ mixing) for name in ("observations", "next_observations")}
    network, rows = first_stage_on(log | wide)
    codes = with_first_stage(rows, network).codes
    assert codes.shape[1] == 1 + tuning.FIRST_STAGE_OUTPUTS + 1
    leading = (rows.next.states - rows.states) @ torch.tensor(np.sign(mixing[0])).float()
    assert abs(np.corrcoef(codes[:, 1], leading)[0, 1]) > 0.9


def test_a_bandit_log_needs_no_first_stage():
    log = drift() | {"terminated": np.ones(4000, bool), "truncated": None}
    log["rewards"] = log["actions"][:, 0]
    assert first_stage_on(log)[0] is None
    result = evaluate_policy(log, constant(0.2), 0.9, **FQE)
    assert result.value == pytest.approx(0.2, abs=0.03)


def test_a_random_policy_is_drawn_again_and_a_fixed_one_is_not(monkeypatch):
    def pi(observations):
        assert (observations < 99).all()
        return observations / 10 + rng.normal(0, 0.1, observations.shape)

    monkeypatch.setattr(input_tuning, "DRAWS_ON_ROWS", 1)
    log, rng = with_filler(drift()), np.random.default_rng(1)
    target, fixed, index = target_on(log, pi), target_on(log, constant(0.2)), rng.permutation(4000)
    coder, going = target.log.action_coder, ~log["terminated"][index]
    draws = target.redrawn(target.rows(index), 4).next.codes[going, :, 0].numpy()
    noise = (draws - coder.codes(log["next_observations"][index[going]] / 10)) * coder.scaler.std
    np.testing.assert_allclose(noise.T @ noise / len(noise), 0.01 * np.eye(4), atol=1e-3)
    assert fixed.redrawn(fixed.rows(index), 4).next.codes.shape[1] == 1


def test_no_discrete_action_is_nearer_than_another():
    target = target_on(gamble(), coin(0.9))
    np.testing.assert_allclose(row_weights(target), target.log.early_weights(slice(None)), 1e-6)


def test_rows_near_the_policy_count_more_and_every_row_counts():
    target = target_on(log := drift(), constant(0.2))
    weights = row_weights(target) / target.log.early_weights(slice(None))
    weights = weights[np.argsort(np.abs(log["actions"].ravel() - 0.2))]
    assert (np.diff(weights) < 1e-4).all()
    assert weights[0] > 1.5
    assert weights.mean() == pytest.approx(1, abs=1e-4)
    assert weights[-1] == pytest.approx(1 - tuning.NEAR_SHARE, abs=0.01)


def test_a_rare_prize_late_in_the_episodes_is_not_cut_off():
    log = gamble()
    log["terminated"] = np.arange(4000) % 200 == 199
    log["rewards"] = 200.0 * log["terminated"]
    result = evaluate_policy(log, coin(0.5), 0.5, **FQE, overrule="hidden_deadline")
    assert result.value == pytest.approx(1 / (1 - 0.5 * 0.995), rel=0.5)


def test_the_interval_allows_for_a_horizon_too_long_for_its_backups():
    result = evaluate_policy(drift(800), constant(0.2), 0.995, **FQE | {"steps": 2})
    assert result.value < 0.9 * drift_value(0.2, 0.995)
    assert result.interval[0] < drift_value(0.2, 0.995) < result.interval[1]


def test_under_a_horizon_it_lends_its_features():
    result = evaluate_policy(drift(), constant(0.2), 0.9, horizon=3, **FQE)
    assert result.value == pytest.approx(0.9 * 0.2 + 0.81 * 0.3, abs=0.03)
