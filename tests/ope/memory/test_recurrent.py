"""Policies with a memory, evaluated and recorded."""

import gymnasium
import numpy as np
import pytest
import torch

import specope
from specope import LOGGED, evaluate_policy, record
from specope.policies import PolicyError, epsilon_greedy, from_sb3, recurrent

QUICK = {"method": "lstd", "simulator": False}


class Cue(gymnasium.Env):
    """A cue of 0 or 1, and then the steps 2 and 3. The last pays 1 for repeating the cue."""

    observation_space = gymnasium.spaces.Box(0, 3, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.place = int(self.np_random.integers(2)), 1
        return np.array([self.cue], np.float32), {}

    def step(self, action):
        self.place += 1
        ended = self.place == 4
        seen = np.array([min(self.place, 3)], np.float32)
        return seen, float(ended and action == self.cue), ended, False, {}


def remember_the_cue(observations, cues):
    cues = np.where(observations[:, 0] < 2, observations[:, 0], cues).astype(int)
    return cues, cues


REPEAT = recurrent(remember_the_cue, lambda n: np.full(n, -1))


def coin(observations):
    return np.full((len(observations), 2), 0.5)


@pytest.fixture(scope="module")
def log():
    return record(Cue(), coin, episodes=400, propensities=True)


@pytest.fixture(scope="module")
def agent():
    """Its weights are made large, so that what it does at the end depends on the cue."""
    contrib = pytest.importorskip("sb3_contrib")
    shape = {"lstm_hidden_size": 12, "n_lstm_layers": 2, "net_arch": []}
    model = contrib.RecurrentPPO("MlpLstmPolicy", Cue(), policy_kwargs=shape, seed=1)
    with torch.no_grad():
        for weight in model.policy.lstm_actor.parameters():
            weight *= 5
        model.policy.action_net.weight *= 300
    return model


def chances_along(model, observations):
    """By the package's own calls, one step after another."""
    states, found = (torch.zeros(model.policy.lstm_hidden_state_shape),) * 2, []
    for seen in observations:
        with torch.no_grad():
            choice, states = model.policy.get_distribution(
                torch.tensor([[float(seen)]]), states, torch.zeros(1)
            )
        found.append(choice.distribution.probs[0].numpy())
    return np.array(found)


@pytest.mark.parametrize("history", [None, "auto", 2])
def test_a_memory_of_the_cue_is_worth_all_of_the_reward(log, history):
    result = evaluate_policy(log, REPEAT, 0.9, history=history, **QUICK)
    assert result.value == pytest.approx(0.81, abs=1e-4)
    assert result.reliable
    assert result.v(np.array([[0.0], [1.0]])) == pytest.approx(0.81, abs=1e-4)


def test_recurrent_and_plain_policies_are_compared_in_pairs(log, tmp_path):
    policies = {"coin": coin, "repeat": REPEAT, "slips": epsilon_greedy(REPEAT, 0.5), "log": LOGGED}
    prepared = specope.prepare(log, 1.0, history="auto", **QUICK)
    found = prepared.compare(policies, checkpoint=tmp_path)
    values = [result.value for result in found.results.values()]
    assert values == pytest.approx([0.5, 1, 0.75, log.rewards.sum() / 400], abs=1e-4)
    assert found.difference("repeat", "coin").interval[0] > 0.4
    assert prepared.evaluate(REPEAT).value == found.results["repeat"].value


def test_a_recurrent_part_may_be_another_object_at_each_call(log):
    """As in a worker, which imports a function's globals anew."""

    def policy(observations):
        return recurrent(remember_the_cue, lambda n: np.full(n, -1))(observations)

    assert evaluate_policy(log, policy, 1.0, method="wis").value == pytest.approx(1)


@pytest.mark.parametrize("method", ["is", "pdis", "wis"])
def test_importance_sampling_weights_by_the_replayed_memory(log, method):
    cues, actions = log.observations[::3, 0], log.actions.reshape(-1, 3)
    weights = 8.0 * (actions == cues[:, None]).all(1)
    result = evaluate_policy(log, REPEAT, 1.0, method=method)
    assert result.value == pytest.approx(1.0 if method == "wis" else weights.mean())
    assert not any(finding.serious for finding in result.findings)


@pytest.mark.parametrize("copies", [None, 3])
def test_recording_resets_the_memory_with_each_episode(copies):
    counter = recurrent(
        lambda seen, held: (torch.eye(2)[held["count"][:, 0] % 2], {"count": held["count"] + 1}),
        lambda n: {"count": torch.zeros(n, 1, dtype=torch.int64)},
    )
    env = gymnasium.vector.SyncVectorEnv([Cue] * copies) if copies else Cue()
    recorded = record(env, counter, episodes=10, propensities=True)
    np.testing.assert_array_equal(recorded.actions, [0, 1, 0] * 10)
    np.testing.assert_array_equal(recorded.propensities, 1)


@pytest.mark.parametrize(
    ("step", "start", "words"),
    [
        (lambda o, m: m, lambda n: np.zeros(n, int), r"\(answers, memories\)"),
        (remember_the_cue, lambda n: np.zeros((2, n, 4)), "first axis"),
        (remember_the_cue, np.arange, "equal memories"),
        (lambda o, m: (coin(o), o), lambda n: np.zeros(n), "Keep one form"),
        (lambda o, m: (coin(o), m + 0.5), lambda n: np.zeros(n, int), "give floats"),
        (lambda o, m: (coin(o), m + np.inf), np.zeros, "not finite"),
        (lambda o, m: (coin(o), torch.rand(len(o))), torch.zeros, "random memory"),
    ],
)
def test_a_bad_recurrent_policy_is_refused(log, step, start, words):
    with pytest.raises(PolicyError, match=words):
        evaluate_policy(log, recurrent(step, start), 0.9, **QUICK)


def test_calls_that_carry_no_memory_refuse_it_by_name(log):
    with pytest.raises(PolicyError, match="is recurrent"):
        specope.return_distribution(log, REPEAT, 0.9, **QUICK)
    other = recurrent(remember_the_cue, lambda n: np.full(n, -1))
    with pytest.raises(PolicyError, match="one recurrent part"):
        evaluate_policy(log, lambda seen: REPEAT(seen) * other(seen), 0.9, **QUICK)


def test_recurrent_ppo_is_recorded_as_it_predicts(agent):
    recorded = record(Cue(), agent, episodes=8)
    episodes = recorded.observations.reshape(8, 3, 1), recorded.actions.reshape(8, 3)
    for seen, actions in zip(*episodes, strict=True):
        state = None
        for observation, action in zip(seen, actions, strict=True):
            predicted, state = agent.predict(observation, state, deterministic=True)
            assert predicted == action
    random = record(Cue(), from_sb3(agent, deterministic=False), episodes=8, propensities=True)
    expected = np.vstack([chances_along(agent, e) for e in random.observations.reshape(8, 3)])
    np.testing.assert_allclose(random.propensities, expected[range(24), random.actions], atol=1e-5)


def test_recurrent_ppo_is_evaluated(log, agent):
    chances = np.array([chances_along(agent, [cue, 2, 3]) for cue in (0, 1)])
    assert abs(chances[0, 2, 0] - chances[1, 2, 0]) > 0.03
    cues, policy = log.observations[::3, 0].astype(int), from_sb3(agent, deterministic=False)
    result = evaluate_policy(log, policy, 1.0, **QUICK)
    assert result.value == pytest.approx(chances[cues, 2, cues].mean(), abs=1e-4)
    ratios = 2 * chances[cues[:, None], range(3), log.actions.reshape(-1, 3)]
    weighted = evaluate_policy(log, policy, 1.0, method="is")
    assert weighted.value == pytest.approx((ratios.prod(1) * log.rewards[2::3]).mean(), abs=1e-4)
    greedy = evaluate_policy(log, agent, 1.0, **QUICK)
    assert greedy.value == pytest.approx((chances[cues, 2].argmax(1) == cues).mean(), abs=1e-4)


def test_recurrent_ppo_with_continuous_actions_has_exact_densities():
    contrib, env = pytest.importorskip("sb3_contrib"), gymnasium.make("Pendulum-v1")
    shape = {"lstm_hidden_size": 16, "net_arch": []}
    model = contrib.RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=shape, seed=0)
    policy = from_sb3(model, deterministic=False)
    own = record(env, policy, episodes=12, max_episode_steps=10, propensities=True)
    result = evaluate_policy(own, policy, 1.0, horizon=10, method="is")
    assert result.value == pytest.approx(own.rewards.sum() / 12, rel=1e-3)
