"""What people bring, each as a small input with a known answer."""

import random

import gymnasium
import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value, loop, switch, switch_value

from specope import Dataset, evaluate_policy


def first_action(observations):
    return np.zeros(len(observations), int)


def test_a_never_ending_task_recorded_in_slices():
    log = loop(episodes=800, steps=5)
    result = evaluate_policy(log, first_action, 0.9)
    assert result.value == pytest.approx(10)
    assert result.reliable
    log["terminated"] = log.pop("truncated")
    assert evaluate_policy(log, first_action, 0.9).value == pytest.approx(1 / (1 - 0.9 * 0.8))


@pytest.mark.parametrize("episodes", [1, 200])
def test_a_row_with_both_flags_is_a_true_ending(episodes):
    s = np.tile([0.0, 1.0, 2.0], episodes)
    log = Dataset(s, np.zeros(len(s), int), np.ones(len(s)), s + 1, s == 2, s == 2)
    assert evaluate_policy(log, first_action, 0.9).value == pytest.approx(2.71)


@pytest.mark.parametrize("dropped", [(), ("next_observations",)])
def test_one_long_table_with_flags_and_nothing_about_the_logger(dropped):
    log = {name: array for name, array in switch().items() if name not in dropped}
    result = evaluate_policy(log, coin(1), 0.9)
    assert result.value == pytest.approx(9)
    assert result.reliable
    assert result.warnings == ()


@pytest.mark.parametrize("gamma", [0, 0.9, 1])
@pytest.mark.parametrize("contexts", ["one", "continuous"])
def test_episodes_of_a_single_step(gamma, contexts):
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=1000)
    observations = np.zeros(1000) if contexts == "one" else rng.normal(size=(1000, 2))
    log = Dataset(observations, actions, actions, terminated=np.ones(1000, bool))
    result = evaluate_policy(log, coin(1), gamma, steps=5)
    assert result.value == pytest.approx(1, abs=1e-3)
    assert result.diagnostics.n_rows == 1000
    assert result.reliable


def test_episodes_of_unequal_length():
    log = switch(lengths=np.random.default_rng(0).integers(1, 51, 200))
    assert evaluate_policy(log, coin(1), 0.9).value == pytest.approx(9)


@pytest.fixture(scope="module")
def drift_result():
    return evaluate_policy(drift(), constant(0.2), 0.9)


def test_real_valued_actions(drift_result):
    assert drift_result.value == pytest.approx(drift_value(0.2), abs=0.1)
    assert drift_result.interval[0] < drift_value(0.2) < drift_result.interval[1]
    assert drift_result.reliable
    assert drift_result.diagnostics.simulated_share == 0


def test_q_of_real_valued_actions(drift_result):
    s, a = np.array([[-0.5], [0.0], [0.8]]), np.array([[0.7], [0.2], [-0.4]])
    expected = s + 0.9 * (drift_value(0.2) + (0.5 * s + a) / (1 - 0.45))
    assert drift_result.q(s, a) == pytest.approx(expected[:, 0], abs=0.1)


def test_a_result_that_has_to_be_repeated(drift_result):
    np.random.rand(3), torch.rand(3), random.random()  # noqa: NPY002

    def state():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            (numpy_state[1].tolist(), numpy_state[2]),
            torch.get_rng_state().tolist(),
            random.getstate(),
            (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        )

    before = state()
    assert evaluate_policy(drift(), constant(0.2), 0.9) == drift_result
    assert state() == before


def test_an_action_that_the_log_never_shows():
    log = switch()
    log["actions"] = 2 * log["actions"]
    shown = evaluate_policy(log, lambda s: np.full(len(s), 2), 0.9)
    assert shown.value == pytest.approx(9)
    assert shown.reliable
    lacking = evaluate_policy(log, lambda s: np.full(len(s), 1), 0.9)
    assert not lacking.reliable
    assert "action 1" in lacking.warnings[0]
    assert lacking.diagnostics.lacking_actions == (1,)
    with pytest.raises(ValueError, match="action 1, which the log never shows"):
        shown.q(np.zeros((1, 1)), [1])


@pytest.mark.parametrize("space", [None, gymnasium.spaces.Discrete(3)])
def test_an_action_beyond_the_logged_ones(space):
    log = switch() | {"action_space": space}
    result = evaluate_policy(log, lambda s: np.tile([0, 0.9, 0.1], (len(s), 1)), 0.9)
    assert not result.reliable
    assert "action 2" in result.warnings[0]


@pytest.mark.parametrize(("size", "pay"), [(1e12, 1e6), (1e-12, 1e-9), (1e200, -1e100)])
def test_enormous_numbers(size, pay):
    log = switch()
    for name, factor in (("observations", size), ("next_observations", size), ("rewards", pay)):
        log[name] = log[name] * factor
    result = evaluate_policy(log, coin(1), 0.9)
    assert result.value == pytest.approx(9 * pay)
    assert result.reliable


@pytest.mark.parametrize("field", ["observations", "rewards", "next_observations"])
def test_a_missing_number_is_named(field):
    log = switch()
    log[field][17] = np.nan
    with pytest.raises(ValueError, match=rf"(?is)(?=.*`{field}`)(?=.*row 17)"):
        evaluate_policy(log, coin(1), 0.9)


def test_columns_cut_from_a_data_frame():
    log = switch(noise=1)
    columns = log | {name: log[name][:, None] for name in ("rewards", "actions", "truncated")}
    result = evaluate_policy(columns, coin(1), 0.9)
    assert result == evaluate_policy(log, coin(1), 0.9)
    assert {type(number) for number in (result.value, result.stderr, *result.interval)} == {float}


@pytest.mark.parametrize(
    "pack",
    [lambda s: {"pos": s, "goal": np.ones((len(s), 2))}, lambda s: (s, np.ones((len(s), 2)))],
)
def test_observations_in_several_parts(pack):
    log, seen = switch(), set()
    log |= {name: pack(log[name]) for name in ("observations", "next_observations")}

    def policy(observations):
        seen.add(type(observations))
        return coin(1)(observations)

    result = evaluate_policy(log, policy, 0.9)
    assert result.value == pytest.approx(9)
    assert seen == {type(log["observations"])}
    assert result.q(pack(np.ones((1, 1))), [0]) == pytest.approx([1 + 0.9 * 9])


def test_states_that_are_plain_integers():
    log = switch()
    log |= {
        name: log[name][:, 0].astype(np.int64) for name in ("observations", "next_observations")
    }
    table = np.array([[0.0, 1.0], [0.0, 1.0]])
    assert evaluate_policy(log, lambda s: table[s], 0.9).value == pytest.approx(9)


@pytest.mark.parametrize("settings", [{}, {"min_iterations": 48, "max_iterations": 160}])
@pytest.mark.slow
def test_a_long_horizon_at_any_training_length(settings):
    result = evaluate_policy(drift(), constant(0.2), 0.99, **settings)
    assert result.value == pytest.approx(drift_value(0.2, 0.99), abs=1.2)
    assert result.reliable


@pytest.mark.parametrize("p", [0.0, 0.3, 1.0])
def test_a_policy_that_randomises(p):
    assert evaluate_policy(switch(), coin(p), 0.9).value == pytest.approx(switch_value(p))


def test_a_policy_that_draws_its_own_actions():
    def policy(observations):
        return (np.random.rand(len(observations)) < 0.3).astype(int)  # noqa: NPY002

    result = evaluate_policy(switch(), policy, 0.9)
    assert result.interval[0] < 2.7 < result.interval[1]
    assert result.stderr < 0.02
    assert evaluate_policy(switch(), policy, 0.9) == result


def test_a_continuous_policy_that_draws_its_own_actions():
    """The reward is the squared action, so acting on the mean would give 0."""
    log = drift()
    log["rewards"] = log["actions"][:, 0] ** 2
    rng = np.random.default_rng(0)
    result = evaluate_policy(log, lambda s: rng.uniform(-0.6, 0.6, (len(s), 1)), 0.9)
    assert result.value == pytest.approx(0.12 / (1 - 0.9), abs=0.05)
