"""True values against exact solvers and against rollouts in the real environments."""

import functools

import gymnasium
import numpy as np
import pytest

from specope import datasets, envs
from specope.datasets.bsuite_tasks import BsuiteSource
from specope.datasets.policies import SwingUp
from specope.envs.simulate import MonteCarlo, discounted_returns, draw
from specope.envs.twins import BSUITE, ActionNoise, Pendulum


@pytest.fixture(autouse=True, scope="module")
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPECOPE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def exact_catch(policy, noise):
    @functools.cache
    def value(column, row, paddle):
        board = np.zeros((1, 10, 5))
        board[0, row, column] = board[0, 9, paddle] = 1
        moves = [min(4, max(0, paddle + move)) for move in (-1, 0, 1)]
        if row == 8:
            outcomes = [1 if move == column else -1 for move in moves]
        else:
            outcomes = [0.99 * value(column, row + 1, move) for move in moves]
        return ((1 - noise) * policy(board)[0] + noise / 3) @ outcomes

    return np.mean([value(column, 0, 2) for column in range(5)])


def real_rollouts(make, act, episodes, steps):
    """Many real environments side by side, so that the policy is called in batches."""
    running = {i: make() for i in range(episodes)}
    seen = {i: env.reset(seed=i)[0] for i, env in running.items()}
    returns = np.zeros(episodes)
    for step in range(steps):
        for i, action in zip(list(running), act(np.array([seen[i] for i in running])), strict=True):
            seen[i], reward, terminated, _, _ = running[i].step(action)
            returns[i] += 0.99**step * reward
            if terminated:
                del running[i]
        if not running:
            break
    return MonteCarlo.from_returns(returns)


def rough_share(name, policy, noise):
    twin, (low, high) = ActionNoise(BSUITE[name], noise), BsuiteSource(name, noise).return_range
    if name == "catch":
        return (exact_catch(policy, noise) - low) / (high - low)
    returns = discounted_returns(twin, policy, 200, 0.99, np.random.default_rng(1))
    return (returns.mean() - low) / (high - low)


@pytest.mark.parametrize(("noise", "target"), [(0, 0), (0.2, 1), (0.5, 2)])
def test_catch_matches_dynamic_programming(noise, target):
    task = datasets.load("catch", noise=noise, target=target, size=1)
    for candidate in list(task.candidates.values())[:2]:
        exact = exact_catch(candidate.policy, noise)
        assert candidate.true_value == pytest.approx(exact, abs=4 * candidate.true_stderr)


@pytest.mark.parametrize(("name", "episodes"), [("cartpole", 120), ("mountain_car", 100)])
def test_true_value_matches_rollouts_in_bsuite(name, episodes):
    task, rng = datasets.load(name, size=1), np.random.default_rng(0)
    make = functools.partial(envs.make, name, noise=0.2)
    real = real_rollouts(make, lambda seen: draw(task.policy(seen), rng), episodes, 1001)
    assert task.true_stderr <= 0.05
    assert task.true_value == pytest.approx(real.value, abs=3.5 * real.stderr)


def test_a_tasks_policy_runs_in_both_interfaces():
    task = datasets.load("catch", size=1)
    for env in (envs.make("catch", noise=0.2), envs.make_dm_env("catch", noise=0.2, seed=0)):
        real = envs.monte_carlo_value(env, task.policy, 0.99, episodes=100)
        assert task.true_value == pytest.approx(real.value, abs=3.5 * real.stderr)


@pytest.mark.parametrize("target", range(3))
@pytest.mark.parametrize("name", BSUITE)
def test_targets_are_off_the_edges_and_candidates_apart(name, target):
    policies = list(BsuiteSource(name, 0.2).candidates(target).values())
    for noise in (0, 0.5):
        assert 0.04 < rough_share(name, policies[0], noise) < 0.96
    assert np.diff(sorted(rough_share(name, p, 0.2) for p in policies)).min() > 0.015


def test_pendulum_is_logged_with_a_time_limit_and_valued_without():
    task, rng = datasets.load("pendulum"), np.random.default_rng(0)
    log = task.dataset
    assert (len(log), log.n_episodes, log.discrete) == (100_000, 500, False)
    assert (log.terminated.sum(), log.truncated[199::200].sum()) == (0, 500)
    assert np.abs(log.actions).max() == 2
    make = functools.partial(gymnasium.make, "Pendulum-v1")
    real = real_rollouts(lambda: make().unwrapped, lambda seen: task.policy(seen, rng), 80, 500)
    assert task.true_value == pytest.approx(real.value, abs=3.5 * real.stderr)


def test_pendulums_range_starts_at_the_value_of_uniform_torques():
    returns = discounted_returns(
        Pendulum(), SwingUp(epsilon=1), 4000, 0.99, np.random.default_rng(0)
    )
    assert datasets.load("pendulum", size=1).return_range == pytest.approx(
        (returns.mean(), 0), abs=8
    )


def test_sepsis_matches_its_own_package():
    icu_sepsis = pytest.importorskip("icu_sepsis")
    real = icu_sepsis.ICUSepsisEnv()
    moves, rewards, start = (real.dynamics[key] for key in ("tx_mat", "r_mat", "d_0"))
    task = datasets.load("icu_sepsis")
    log, states = task.dataset, np.arange(716)
    assert (task.gamma, log.n_episodes, log.n_actions, task.true_stderr) == (1, 20_000, 25, 0)

    step = log.observations, log.actions, log.next_observations
    assert real.expert_policy[step[:2]].min() > 0
    assert moves[step].min() > 0
    np.testing.assert_array_equal(rewards[step], log.rewards)
    np.testing.assert_array_equal(log.terminated, log.next_observations >= 713)
    clinicians = task.candidates["clinicians"].true_value
    assert clinicians == pytest.approx(0.78, abs=0.005)  # The package's stated baseline.
    assert log.episode_returns(1).mean() == pytest.approx(clinicians, abs=0.01)

    for candidate in task.candidates.values():
        chain = np.einsum("sa,sat->st", candidate.policy(states), moves)
        where = start
        for _ in range(300):
            where = np.append(where[:713], [0, 0, 0]) @ chain + where * (states >= 713)
        assert candidate.true_value == pytest.approx(where[714], abs=1e-6)
