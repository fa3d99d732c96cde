import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from policies.bound import continuous, discrete
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from specope.policies import PolicyError, epsilon_greedy, from_sb3, softmax

VECTOR = spaces.Box(-50, 150, (3,))
IMAGE = spaces.Box(0, 255, (36, 36, 3), np.uint8)
LABELS = spaces.Discrete(3)
FORCE = spaces.Box(np.float32([0, -0.1]), np.float32([10, 0.1]))


class Noise(gym.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}


def make(algorithm, observations=VECTOR, actions=LABELS, kind="MlpPolicy", env=None, **settings):
    size = {"buffer_size": 10} if algorithm in (DQN, SAC, TD3) else {}
    env = env or Noise(observations, actions)
    return algorithm(kind, env, seed=0, policy_kwargs={"net_arch": [16]}, **size, **settings)


def draw(space, n=40):
    batched = gym.vector.utils.batch_space(space, n)
    batched.seed(0)
    return batched.sample()


@pytest.mark.parametrize("algorithm", [DQN, PPO, A2C])
def test_discrete_models_act_as_they_predict(algorithm):
    model, x = make(algorithm), draw(spaces.Box(-3, 3, (3,)))
    expected = np.eye(3)[[model.predict(row, deterministic=True)[0] for row in x]]
    assert len(np.unique(expected, axis=0)) > 1
    model.policy.set_training_mode(True)
    for pi in (model, model.policy, from_sb3(model)):
        np.testing.assert_array_equal(discrete(pi, 3).probabilities(x.astype(float)), expected)
    assert model.policy.training
    assert bool(discrete(model, 3).notes) == (algorithm is not DQN)
    assert not discrete(from_sb3(model), 3).notes


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3])
def test_continuous_models_act_in_the_environments_units(algorithm):
    model, x = make(algorithm, actions=FORCE), draw(VECTOR)
    expected = [model.predict(row, deterministic=True)[0] for row in x]
    np.testing.assert_allclose(continuous(model, 2).actions(x), expected, atol=1e-3)
    drawn = continuous(from_sb3(model, deterministic=False), 2).actions(x)
    assert ((drawn >= FORCE.low - 1e-6) & (drawn <= FORCE.high + 1e-6)).all()
    assert np.allclose(drawn, expected, atol=1e-3) == (algorithm is TD3)


def test_stochastic_ppo_gives_the_frequencies_of_predict():
    model, x = make(PPO), draw(VECTOR, 1)
    model.policy.action_net.bias.data = torch.tensor([0.0, 1.0, 2.0])
    actions, _ = model.predict(x.repeat(20_000, axis=0))
    for pi in (from_sb3(model, deterministic=False), model.predict, softmax(model)):
        probs = discrete(pi, 3).probabilities(x)
        np.testing.assert_allclose(probs[0], np.bincount(actions) / 20_000, atol=0.015)


def test_dqn_explores_row_by_row_and_lends_its_q_values():
    model, x = make(DQN), draw(VECTOR)
    model.exploration_rate = 0.3
    q = model.q_net(torch.tensor(x)).detach()
    for pi in (from_sb3(model, deterministic=False), epsilon_greedy(model, 0.3)):
        probs = discrete(pi, 3).probabilities(x)
        np.testing.assert_allclose(probs, 0.1 + 0.7 * np.eye(3)[q.argmax(1)])
    for scores in (model, model.q_net):
        np.testing.assert_allclose(softmax(scores, 5)(x), (q / 5).softmax(1), atol=1e-5)
    with pytest.raises(PolicyError, match="softmax"):
        discrete(model.q_net, 3).probabilities(x)


@pytest.mark.parametrize(
    ("space", "kind"),
    [
        (IMAGE, "CnnPolicy"),
        (spaces.Box(0, 255, (36, 36, 1), np.uint8), "CnnPolicy"),
        (spaces.Discrete(7), "MlpPolicy"),
        (spaces.Dict(image=IMAGE, x=VECTOR, id=spaces.Discrete(4)), "MultiInputPolicy"),
    ],
)
def test_images_integers_and_dicts(space, kind):
    model, x = make(A2C, space, FORCE, kind), draw(space, 5)
    model.policy.action_net.bias.data = torch.tensor([5.0, 0.0])
    expected, _ = model.predict(x, deterministic=True)
    log = {**x, "id": x["id"][:, None], "extra": np.zeros(5)} if isinstance(x, dict) else x
    np.testing.assert_allclose(continuous(model, 2).actions(log), expected, atol=1e-6)


def test_normalisation_is_applied_and_its_loss_is_noticed(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: Noise(VECTOR, FORCE)]))
    model, x = make(A2C, env=env).learn(30), draw(VECTOR)
    count = env.obs_rms.count
    expected, _ = model.predict(env.normalize_obs(x), deterministic=True)
    raw, _ = model.predict(x, deterministic=True)
    assert not np.allclose(raw, expected, atol=1e-3)

    model.save(tmp_path / "model")
    loaded = A2C.load(tmp_path / "model")
    for pi in (model, from_sb3(loaded, vec_normalize=env)):
        np.testing.assert_allclose(continuous(pi, 2).actions(x), expected, atol=1e-6)
    np.testing.assert_allclose(from_sb3(loaded, vec_normalize=False)(x), raw, atol=1e-6)
    assert env.obs_rms.count == count
    with pytest.raises(PolicyError, match="vec_normalize="):
        continuous(loaded, 2)


@pytest.mark.parametrize("algorithm", [A2C, DQN])
def test_a_saved_model_without_normalisation_is_accepted(algorithm, tmp_path):
    model, x = make(algorithm).learn(10), draw(VECTOR)
    model.save(tmp_path / "model")
    probs = discrete(algorithm.load(tmp_path / "model"), 3).probabilities(x)
    np.testing.assert_array_equal(probs.argmax(1), model.predict(x, deterministic=True)[0])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: from_sb3("model.zip"), "Load a saved one"),
        (lambda: from_sb3(make(A2C), vec_normalize="stats.pkl"), "VecNormalize.load"),
        (lambda: discrete(make(A2C, actions=spaces.MultiBinary(2))), r"parts with \(2, 2\)"),
        (lambda: from_sb3(make(SAC, actions=FORCE, use_sde=True), deterministic=False), "use_sde"),
        (lambda: continuous(make(A2C), 3), "discrete actions"),
        (lambda: discrete(make(A2C, actions=FORCE)), "continuous actions"),
        (lambda: softmax(make(A2C, actions=FORCE)), "continuous actions"),
        (lambda: discrete(make(A2C), 3).probabilities(np.zeros(3)), r"shape \(3,\)"),
        (lambda: discrete(make(A2C), 3).probabilities({"x": draw(VECTOR)}), "one array"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(PolicyError, match=message):
        attempt()
