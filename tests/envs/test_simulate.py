"""Logs and values, on problems whose answers are known on paper."""

import itertools

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from specope import envs
from specope.envs.finite import FiniteMDP
from specope.envs.simulate import draw, log_episodes, value_within


def stopping(p):
    """Pays 1 a step until it stops, unpaid, with probability p."""
    moves = np.array([[[1 - p, p]], [[0, 1]]])
    return FiniteMDP(moves, np.array([1.0, 0]), np.array([1.0, 0]), np.array([False, True]))


def only_action(observations):
    return np.ones((len(observations), 1))


def random_mdp(seed, states=5, actions=2):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.ones(states), (states, actions))
    start = np.append(rng.dirichlet(np.ones(states - 1)), 0)
    return FiniteMDP(moves, rng.normal(size=states), start, start == 0)


def test_draw_follows_the_probabilities_and_never_takes_a_zero():
    drawn = draw(np.tile([0, 0.25, 0, 0.75, 0], (40_000, 1)), np.random.default_rng(0))
    assert set(drawn) == {1, 3}
    assert (drawn == 1).mean() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("gamma", [0.0, 0.9, 1.0])
def test_values_match_the_geometric_series(gamma):
    mdp, exact = stopping(0.2), 0.8 / (1 - 0.8 * gamma)
    assert mdp.value(np.ones((2, 1)), gamma) == pytest.approx(exact)
    estimate = value_within(mdp, only_action, gamma, 0.03, np.random.default_rng(0))
    assert 0 < estimate.stderr <= 0.03
    assert estimate.value == pytest.approx(exact, abs=4 * estimate.stderr)


@pytest.mark.parametrize("seed", range(3))
def test_best_and_worst_policies_match_enumeration(seed):
    mdp, uniform = random_mdp(seed), np.full((5, 2), 0.5)
    values = [mdp.value(np.eye(2)[list(c)], 1.0) for c in itertools.product((0, 1), repeat=5)]
    assert mdp.value(mdp.best_policy(1.0, uniform), 1.0) == pytest.approx(max(values))
    assert mdp.value(mdp.best_policy(1.0, uniform, sign=-1), 1.0) == pytest.approx(min(values))


def test_logs_do_not_favour_short_episodes():
    """Each log holds about four episodes, where keeping the first to finish would show."""
    mdp, rng = stopping(0.02), np.random.default_rng(0)
    ends = [log_episodes(mdp, [only_action], 150, rng)["terminated"] for _ in range(150)]
    assert 1 / np.concatenate(ends).mean() == pytest.approx(50, abs=6)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 300), st.integers(1, 4), st.none() | st.integers(1, 6), st.integers(0, 99))
def test_a_log_is_the_fewest_whole_episodes_that_reach_its_size(size, stages, limit, seed):
    policies = [lambda states: np.full((len(states), 2), 0.5)] * stages
    log = log_episodes(random_mdp(seed), policies, size, np.random.default_rng(seed), limit)
    over = log["terminated"] | log["truncated"]
    lengths = np.diff(np.flatnonzero(over), prepend=-1)
    assert lengths.sum() == len(over)
    assert len(over) - lengths[-1] < size <= len(over)
    assert (log["terminated"] == (log["next_observations"] == 4)).all()
    assert set(lengths[log["truncated"][over]]) <= {limit}
    assert (log["observations"][1:] == log["next_observations"][:-1])[~over[:-1]].all()


def test_policies_share_the_rows_evenly():
    policies = [lambda states, a=a: np.eye(2)[np.full(len(states), a)] for a in (0, 1)]
    log = log_episodes(random_mdp(0), policies, 4000, np.random.default_rng(0))
    assert log["actions"].mean() == pytest.approx(0.5, abs=0.01)


class Switch(gymnasium.Env):
    """The action becomes the next state, and the reward is the current state."""

    action_space = gymnasium.spaces.Discrete(2)
    observation_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return self.state, {}

    def step(self, action):
        reward, self.state = float(self.state), action
        return self.state, reward, False, False, {}


def sometimes(p):
    return lambda states: np.tile([1 - p, p], (len(states), 1))


@pytest.mark.parametrize(("gamma", "value"), [(0, 0), (0.5, 1), (0.9, 9)])
def test_rollouts_follow_an_endless_task_to_its_value(gamma, value):
    result = envs.monte_carlo_value(Switch(), sometimes(1), gamma, episodes=2)
    assert (float(result), result.stderr) == pytest.approx((value, 0), abs=2e-3)


def test_rollouts_of_a_random_policy_repeat_and_know_their_error():
    first, again = (
        envs.monte_carlo_value(Switch(), sometimes(0.3), 0.5, episodes=90) for _ in "ab"
    )
    assert first == again
    assert first.episodes == 90
    assert first.stderr == pytest.approx(np.sqrt(0.21 / 3 / 90), rel=0.2)
    assert first.value == pytest.approx(0.3, abs=4 * first.stderr)


def test_rollouts_refuse_a_return_that_is_cut_short():
    with pytest.raises(ValueError, match=r"truncated after 20 steps.*max_episode_steps"):
        envs.monte_carlo_value(gymnasium.wrappers.TimeLimit(Switch(), 20), sometimes(1), 0.9)
    with pytest.raises(ValueError, match="truncated after 10 steps"):
        envs.monte_carlo_value(Switch(), sometimes(1), 1, episodes=2, max_steps=10)


@pytest.mark.parametrize(
    "bad", [{"gamma": 1.5}, {"gamma": np.nan}, {"episodes": 1}, {"seed": -1}, {"max_steps": 0}]
)
def test_rollouts_name_a_bad_argument(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        envs.monte_carlo_value(Switch(), sometimes(1), **{"gamma": 0.9, **bad})
