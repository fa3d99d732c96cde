"""`for_sb3` inside the training loops of Stable-Baselines3."""

import csv
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from gymnasium import spaces
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import specope
from specope.callbacks import for_sb3
from specope.policies import from_sb3


class Switch(gym.Env):
    """The task of `toys.switch`."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return np.float32([0]), {}

    def step(self, action):
        reward, self.state = float(self.state), int(action)
        return np.float32([self.state]), reward, False, False, {}


def ppo():
    envs = VecNormalize(DummyVecEnv([Switch] * 2))
    sizes = {"n_steps": 8, "batch_size": 8, "n_epochs": 2, "policy_kwargs": {"net_arch": [8]}}
    return PPO("MlpPolicy", envs, learning_rate=0.02, seed=0, **sizes)


def dqn():
    sizes = {"learning_starts": 8, "buffer_size": 100, "policy_kwargs": {"net_arch": [8]}}
    return DQN("MlpPolicy", Switch(), seed=0, **sizes)


def sampling(model):
    return from_sb3(model, deterministic=False)


@pytest.fixture(scope="module")
def prepared():
    sizes = {"hidden": (4,), "n_features": 2, "steps": 2, "min_iterations": 2}
    return specope.prepare(toys.switch(40), 0.9, **sizes)


@pytest.mark.parametrize(("make", "steps"), [(ppo, [16, 30, 46]), (dqn, [15, 30, 45])])
def test_the_value_reaches_the_logger_and_training_is_as_without(prepared, tmp_path, make, steps):
    callback, model = for_sb3(prepared, 15, as_policy=sampling), make()
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(48, callback)
    model.logger.close()
    with (tmp_path / "progress.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ope/value"]]
    assert [int(row["time/total_timesteps"]) for row in rows] == list(callback.results) == steps
    for row, result in zip(rows, callback.results.values(), strict=True):
        shown = [float(row[f"ope/{name}"]) for name in ("value", "low", "high", "reliable")]
        assert shown == [result.value, *result.interval, result.reliable]
    alone = make().learn(48)
    assert all(map(torch.equal, model.policy.parameters(), alone.policy.parameters()))


@pytest.mark.parametrize("training", [True, False])
def test_it_judges_the_model_as_it_stands_and_leaves_its_mode(prepared, training):
    callback, model = for_sb3(prepared, 16, prefix="log"), dqn().learn(16)
    callback.init_callback(model)
    model.policy.set_training_mode(training)
    modes = [module.training for module in model.policy.modules()]
    callback.on_step()
    assert [module.training for module in model.policy.modules()] == modes
    first, second = model.predict(np.float32([[0], [1]]), deterministic=True)[0]
    truth = 0 if first == 0 else 9 if second == 1 else 0.9 / (1 - 0.81)
    assert callback.results[16].value == pytest.approx(truth, abs=1e-3)


def test_training_that_goes_on_or_starts_again_keeps_the_rhythm(prepared):
    callback = for_sb3(prepared, 12)
    model = dqn().learn(16, callback).learn(12, callback, reset_num_timesteps=False)
    assert list(callback.results) == [12, 24]
    callback.results.clear()
    model.learn(12, callback)
    assert list(callback.results) == [12]


def test_a_model_for_another_task_is_refused_before_its_first_step(prepared):
    model = PPO("MlpPolicy", "CartPole-v1")
    with pytest.raises(ValueError, match="observations"):
        model.learn(10_000, for_sb3(prepared, 10_000))
    assert model.num_timesteps == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"every": 0}, "`every` is 0"),
        ({"every": 2.5}, "`every` is 2.5"),
        ({"prepared": toys.switch(2)}, "specope.prepare"),
        ({"as_policy": "greedy"}, "`as_policy` is 'greedy'"),
    ],
)
def test_bad_arguments(prepared, changes, message):
    with pytest.raises(ValueError, match=message):
        for_sb3(**{"prepared": prepared, "every": 10} | changes)


@pytest.mark.slow
def test_neither_library_is_imported_before_it_is_needed():
    program = (
        "import sys, specope; specope.callbacks.for_sb3\n"
        "print({'stable_baselines3', 'd3rlpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
