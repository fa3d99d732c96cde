"""The real environments keep their interfaces' contracts, and the noise is as stated."""

import pickle
import unittest

import gymnasium
import numpy as np
import pytest
from bsuite.environments import cartpole, catch, mountain_car
from dm_env import test_utils
from gymnasium.utils.env_checker import check_env

from specope import envs

NAMES = ["cartpole", "mountain_car", "catch"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("name", NAMES)
def test_gymnasium_contract(name, noise):
    check_env(envs.make(name, noise=noise))


class _DmEnvContract(test_utils.EnvironmentTestMixin):
    def make_object_under_test(self):
        return envs.make_dm_env(self.task, noise=0.3, seed=0)

    def make_action_sequence(self):
        # Long enough to pass the end of an episode on every task.
        return iter(np.random.default_rng(0).integers(3, size=1010, dtype=np.int32))


class TestCartpoleDmEnv(_DmEnvContract, unittest.TestCase):
    task = "cartpole"


class TestMountainCarDmEnv(_DmEnvContract, unittest.TestCase):
    task = "mountain_car"


class TestCatchDmEnv(_DmEnvContract, unittest.TestCase):
    task = "catch"


def test_the_dynamics_are_bsuites_own():
    inner = [type(envs.make_dm_env(name)._inner) for name in NAMES]
    assert inner == [cartpole.Cartpole, mountain_car.MountainCar, catch.Catch]


@pytest.mark.parametrize("noise", [0.0, 0.3, 1.0])
def test_noise_replaces_the_action_by_a_uniform_one(noise):
    env = envs.make_dm_env("catch", noise=noise, seed=1)
    paddles = []
    for _ in range(3000):
        env.reset()
        paddles.append(env.step(0).observation[9].argmax())
    shares = np.bincount(paddles, minlength=4)[1:] / len(paddles)
    assert shares == pytest.approx([1 - 2 * noise / 3, noise / 3, noise / 3], abs=0.03)


def test_a_seed_fixes_starts_and_noise():
    def run(seed):
        env = pickle.loads(pickle.dumps(envs.make("mountain_car", noise=0.5)))
        return [env.reset(seed=seed)[0], *(env.step(2)[0] for _ in range(20)), env.reset()[0]]

    np.testing.assert_array_equal(run(3), run(3))
    assert not np.array_equal(run(3), run(4))


def test_the_time_limit_is_a_termination_and_needs_a_reset():
    env = envs.make("mountain_car")
    env.reset(seed=0)
    flags = [env.step(1)[2:4] for _ in range(1000)]
    assert flags == [(False, False)] * 999 + [(True, False)]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(1)


@pytest.mark.parametrize("make", [envs.make, envs.make_dm_env])
def test_bad_arguments_are_named(make):
    with pytest.raises(ValueError, match=r"`name`.*mountain_car"):
        make("CartPole-v1")
    for noise in (-0.1, 20, float("nan"), "0.2", None):
        with pytest.raises(ValueError, match="`noise`"):
            make("catch", noise=noise)


@pytest.mark.parametrize("action", [-1, 3, 0.5, [0, 1], None])
def test_an_action_out_of_range_is_refused(action):
    env = envs.make("cartpole")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="`action`"):
        env.step(action)
