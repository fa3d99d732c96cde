"""Other people's agents on observations and actions of Hopper's shapes and types."""

import numpy as np
import pytest
import scipy.stats
import torch
from gymnasium import spaces
from policies.bound import continuous
from policies.test_sb3 import Noise, draw
from sb3_contrib import ARS, TQC, TRPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from specope.policies import PolicyError, from_sb3, gaussian

STATES = spaces.Box(-1, 9, (11,), np.float64)
TORQUES = spaces.Box(np.float32([-1, -1, 0]), np.float32([1, 1, 0.5]))
X = draw(STATES)


def plain(space=STATES):
    return DummyVecEnv([lambda: Noise(space, TORQUES)])


def agent(algorithm, env, kind="MlpPolicy"):
    """A model that has taken a few steps, with its weights scattered as training would."""
    settings = {"buffer_size": 20} if algorithm in (SAC, TD3, TQC) else {}
    model = algorithm(kind, env, seed=0, policy_kwargs={"net_arch": [8]}, **settings)
    if settings:
        model.learn(10)
    else:
        model._setup_learn(10)
        for _ in range(10):
            env.step(np.zeros((1, 3)))
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    return model


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3, TQC, TRPO, ARS])
def test_agents_act_as_they_predict(algorithm, tmp_path):
    model = agent(algorithm, plain())
    expected = model.predict(X, deterministic=True)[0]
    model.save(tmp_path / "plain")
    for pi in (model, algorithm.load(tmp_path / "plain")):
        np.testing.assert_array_equal(continuous(pi, 3)(X), expected)

    env = VecNormalize(plain())
    model = agent(algorithm, env)
    count, expected = env.obs_rms.count, model.predict(env.normalize_obs(X), deterministic=True)[0]
    assert np.abs(expected - model.predict(X, deterministic=True)[0]).max() > 0.1
    model.save(tmp_path / "scaled")
    env.save(tmp_path / "statistics")
    loaded, statistics = algorithm.load(tmp_path / "scaled"), tmp_path / "statistics"
    for pi in (model, from_sb3(loaded, vec_normalize=VecNormalize.load(statistics, plain()))):
        np.testing.assert_array_equal(continuous(pi, 3)(X), expected)
    assert env.obs_rms.count == count
    with pytest.raises(PolicyError, match="no longer has"):
        continuous(loaded, 3)


def test_a_bare_policy_says_that_no_normaliser_was_applied():
    env = VecNormalize(plain())
    model = agent(TD3, env)
    (note,) = continuous(model.policy, 3).notes
    assert "none was applied" in note
    for given in (False, env):
        policy = continuous(from_sb3(model.policy, vec_normalize=given), 3)
        assert np.array_equal(policy(X), continuous(model, 3)(X)) == bool(given)
        assert not policy.notes


def test_a_loaded_model_that_may_have_lost_its_normaliser_says_so(tmp_path):
    agent(TD3, VecNormalize(plain(spaces.Box(0, 9, (11,))))).save(tmp_path / "model")
    loaded = TD3.load(tmp_path / "model")
    assert "none was applied" in continuous(loaded, 3).notes[0]
    assert not continuous(from_sb3(loaded, vec_normalize=False), 3).notes


@pytest.mark.parametrize("space", [STATES, spaces.Box(0, 9, (11,))])
def test_a_new_environment_does_not_hide_a_lost_normaliser(space, tmp_path):
    trained = VecNormalize(plain(space))
    agent(SAC, trained).save(path := tmp_path / "model")
    moved = agent(SAC, VecNormalize(plain(space)))
    moved.set_env(plain(space))
    for model in (SAC.load(path, env=plain(space)), moved):
        (policy := continuous(model, 3))(X)
        # Without the new environment, double precision would have shown the loss.
        assert bool(policy.doubts) == (space is STATES)
        assert any("none was applied" in text for text in policy.doubts or policy.notes)
        (policy := continuous(from_sb3(model, vec_normalize=False), 3))(X)
        assert policy.doubts == policy.notes == ()
    with pytest.raises(PolicyError, match="new VecNormalize"):
        continuous(SAC.load(path, env=VecNormalize(plain(space))), 3)
    for model in (SAC.load(path, env=trained), agent(SAC, plain(space))):
        assert not continuous(from_sb3(model), 3).notes


@pytest.mark.parametrize("space", [STATES, spaces.Dict(a=STATES, b=spaces.Box(1, 5, (2,)))])
def test_frames_stacked_around_the_normaliser(space):
    inner, is_dict = VecNormalize(plain(space)), isinstance(space, spaces.Dict)
    trained, raw = VecFrameStack(inner, 3), VecFrameStack(plain(space), 3)
    model = agent(PPO, trained, "MultiInputPolicy" if is_dict else "MlpPolicy")
    inner.training, policy, runs = False, continuous(model, 3), []
    for env, act in ((trained, lambda x: model.predict(x, deterministic=True)[0]), (raw, policy)):
        env.seed(1)
        runs.append([act(env.reset()), *(act(env.step(np.zeros((1, 3)))[0]) for _ in range(4))])
    np.testing.assert_allclose(*runs, atol=1e-6)
    with pytest.raises(PolicyError, match="VecFrameStack around VecNormalize"):
        policy(draw(space))


def test_the_density_of_squashed_actions_is_the_agents_own():
    model = agent(TQC, plain())
    with torch.no_grad():
        unit, own = model.actor.action_log_prob(torch.tensor(X / 9))
    actions = model.policy.unscale_action(unit.numpy())
    found = continuous(from_sb3(model, deterministic=False), 3).log_density(X / 9, actions)
    np.testing.assert_allclose(found, own.numpy() - np.log(0.25), atol=0.01)
    assert continuous(model, 3).log_density(X, actions) is None


def test_clipped_actions_have_the_tails_on_their_bounds():
    model, x = agent(PPO, plain()), X[:1] / 9
    drawn = model.predict(x.repeat(40_000, 0))[0]
    corner = (drawn == TORQUES.high).all(1).mean()
    found = continuous(model.predict, 3).log_density(x, TORQUES.high[None])
    assert np.exp(found[0]) == pytest.approx(corner, abs=4 * np.sqrt(corner / 40_000))


def test_gaussian_noise():
    policy = continuous(gaussian(lambda x: x[:, :2], [0.5, 2], high=[np.inf, 9]), 2)
    noise = policy(np.zeros((20_000, 11)))
    np.testing.assert_allclose(noise.std(0), [0.5, 2], rtol=0.03)
    actions = X[:, :2] - 0.3
    expected = scipy.stats.norm(X[:, :2], [0.5, 2]).logpdf(actions).sum(1)
    np.testing.assert_allclose(policy.log_density(X, actions), expected)
    assert (policy.log_density(X, actions + 11) == -np.inf).all()
    for std in (0, np.nan, "wide"):
        with pytest.raises(PolicyError, match="std"):
            gaussian(policy, std)
