"""Actions of several parts, and those that do not start at 0, in the logged form."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from gymnasium import spaces
from policies.bound import in_space
from torch.distributions import Bernoulli, Categorical, Normal

from specope import evaluate_policy, record
from specope.policies import (
    PolicyError,
    by_name,
    epsilon_greedy,
    gaussian,
    greedy,
    per_observation,
    softmax,
)

X = np.array([[0.0], [1.0], [1.0], [0.0], [1.0]])
ON = X[:, 0].astype(int)
PAIR = spaces.MultiDiscrete([2, 3], start=[0, -1])
DICT = spaces.Dict(drug=spaces.Discrete(2), dose=spaces.Discrete(3, start=-1))
MIXED = spaces.Tuple([spaces.Discrete(3, start=1), spaces.Box(-1, 1, (2,))])


def on(x):
    return x[:, 0].astype(int)


class Switch(gym.Env):
    """`lever` reads the next state off the action, and the reward is the present state."""

    observation_space = spaces.Box(0, 1, (1,))

    def __init__(self, space, lever):
        self.action_space, self.lever = space, lever

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward, self.state = self.state, int(self.lever(action))
        return np.float32([self.state]), reward, False, False, {}


@pytest.mark.parametrize(
    ("space", "lever", "best"),
    [
        (spaces.Discrete(3, start=-1), lambda a: a == -1, -1),
        (spaces.Discrete(3, start=1), lambda a: a == 1, 1),
        (spaces.Discrete(2, start=10**6), lambda a: a == 10**6, 10**6),
        (PAIR, lambda a: a[1] == -1, (1, -1)),
        (spaces.MultiBinary((2, 2)), lambda a: a[1, 0], np.array([[0, 0], [1, 0]])),
        (DICT, lambda a: a["dose"] == 1, {"drug": 0, "dose": 1}),
        (spaces.Tuple([PAIR, DICT]), lambda a: a[1]["drug"], ([0, 0], {"drug": 1, "dose": 0})),
    ],
)
def test_recorded_and_evaluated_in_the_logged_form(space, lever, best):
    space.seed(0)
    uniform = per_observation(lambda _: space.sample())
    log = record(Switch(space, lever), uniform, steps=400, max_episode_steps=20)
    result = evaluate_policy(log, per_observation(lambda _: best), 0.9, method="lstd")
    assert result.value == pytest.approx(9, abs=0.1)
    assert not any("position" in sentence for sentence in result.warnings)


@pytest.mark.parametrize(
    "pi",
    [
        lambda x: {"drug": on(x), "dose": 1 - 2 * on(x)},
        lambda x: [{"drug": s, "dose": 1 - 2 * s} for s in on(x)],
        lambda x: {"drug": np.eye(2)[on(x)], "dose": torch.tensor(1 - 2 * on(x))},
        by_name(lambda f: pd.DataFrame({"drug": f[0], "dose": 1 - 2 * f[0]})),
        by_name(lambda f: f.apply(lambda r: {"drug": r[0], "dose": 1 - 2 * r[0]}, axis=1)),
        np.array([[0, 1], [1, -1]]),
        {0: {"drug": 0, "dose": 1}, 1: {"drug": 1, "dose": -1}},
    ],
)
def test_spellings_of_one_policy(pi):
    policy, form = in_space(pi, DICT)
    taken = form.to_logged(policy(X).argmax(1))
    assert policy(X).max(1).tolist() == [1] * 5
    assert (taken["drug"].tolist(), taken["dose"].tolist()) == (ON.tolist(), (1 - 2 * ON).tolist())


def test_parts_are_independent():
    first, second = np.array([0.2, 0.8]), np.array([0.5, 0.3, 0.2])
    joint = np.outer(first, second).ravel()
    for pi in (
        lambda x: (np.tile(first, (len(x), 1)), np.tile(second, (len(x), 1))),
        lambda x: [Categorical(torch.tensor(p).expand(len(x), -1)) for p in (first, second)],
        lambda x: np.tile(joint, (len(x), 1)),
        softmax(lambda x: np.tile(np.log(joint), (len(x), 1))),
    ):
        policy, _ = in_space(pi, PAIR)
        np.testing.assert_allclose(policy(X), [joint] * 5)
        np.testing.assert_allclose(policy.log_density(X, np.arange(5)), np.log(joint[:5]))


def test_twenty_levers_take_twenty_columns():
    p = np.linspace(0.05, 0.95, 20)
    for pi in (
        lambda x: np.tile(p, (len(x), 1)),
        lambda x: Bernoulli(torch.tensor(p).expand(len(x), -1)),
    ):
        policy, _ = in_space(pi, spaces.MultiBinary(20))
        drawn = policy(np.zeros((4000, 1)))
        np.testing.assert_allclose(drawn.mean(0), p, atol=0.03)
        expected = scipy.stats.bernoulli(p).logpmf(drawn[:5]).sum(1)
        np.testing.assert_allclose(policy.log_density(X, drawn[:5]), expected)


def test_mixed_actions_and_their_propensities():
    def pi(x):
        return np.tile([0.2, 0.3, 0.5], (len(x), 1)), Normal(torch.zeros(len(x), 2), 0.1)

    log = record(Switch(MIXED, lambda a: a[0] == 3), pi, steps=300, propensities=True)
    label, amounts = log.logged_actions()
    assert set(label) == {1, 2, 3}
    np.testing.assert_array_equal(log.next_observations[:, 0], label == 3)
    expected = np.array([0, 0.2, 0.3, 0.5])[label] * scipy.stats.norm(0, 0.1).pdf(amounts).prod(1)
    np.testing.assert_allclose(log.propensities, expected, rtol=1e-4)


@pytest.mark.parametrize("start", [-1, 0, 2])
def test_adapters_respect_a_start(start):
    space, empty = spaces.Discrete(3, start=start), [0] * max(start, 0)
    scores = lambda x: np.tile([-3.0, -1.0, -2.0], (len(x), 1))  # noqa: E731
    for pi, expected in [
        (lambda x: np.tile([0.2, 0.3, 0.5], (len(x), 1)), [0.2, 0.3, 0.5]),
        (greedy(scores), [0, 1, 0]),
        (epsilon_greedy(lambda x: np.full(len(x), start), 0.3), [0.8, 0.1, 0.1]),
        (by_name(lambda f: {start + 2: 0.4, start: 0.6}), [0.6, 0, 0.4]),
        (by_name(lambda f: start + 1), [0, 1, 0]),
        ({s: {start: 0.25, start + 1: 0.75} for s in (0, 1)}, [0.25, 0.75, 0]),
    ]:
        np.testing.assert_allclose(in_space(pi, space)[0](X), [empty + expected] * 5)


@pytest.mark.parametrize(
    ("space", "pi", "message"),
    [
        (spaces.Discrete(3, start=-1), lambda x: on(x) + 1, "action 2.*from -1"),
        (PAIR, lambda x: np.full((len(x), 2), 2), r"action\[0\] = 2"),
        (PAIR, on, r"need \(5, 2\)"),
        (DICT, lambda x: {"drug": on(x)}, "keys"),
        (DICT, lambda x: {"drug": on(x) / 2, "dose": on(x)}, "drug = 0.5"),
        (DICT, lambda x: None, "dict or tuple"),
        (MIXED, lambda x: (on(x) + 1, np.full((len(x), 2), np.nan)), "NaN"),
        (spaces.MultiBinary(20), epsilon_greedy(np.ones((2, 20), int), 0.1), "combinations"),
        (PAIR, gaussian(np.ones((2, 2)), 0.1), "continuous"),
    ],
)
def test_refusals(space, pi, message):
    with pytest.raises(PolicyError, match=message):
        in_space(pi, space)[0](X)
