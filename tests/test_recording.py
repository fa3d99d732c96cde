import dm_env
import gymnasium as gym
import numpy as np
import pytest
from bsuite.environments.catch import Catch
from dm_env import specs
from gymnasium import spaces

from specope.recording import record


def always(action):
    return lambda o: np.array([action] * len(o["t"] if isinstance(o, dict) else o))


class Counter(gym.Env):
    """Counts in one reused buffer and pays the action. Ends at 3 with the given flags."""

    observation_space = spaces.Dict(
        t=spaces.Box(0, 99, (1,)), pair=spaces.Tuple([spaces.Discrete(99), spaces.Box(0, 99, (2,))])
    )

    def __init__(self, flags=(True, False), action_space=None):
        self.flags, self.action_space = flags, action_space or spaces.Discrete(2)
        self.t = np.zeros(1, np.float32)

    def observe(self):
        return {"t": self.t, "pair": [int(self.t[0]), (1.0, 2.0)]}

    def reset(self, *, seed=None, options=None):
        self.t[:] = 0
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.t += 1
        reward = np.sum(action)
        if isinstance(action, np.ndarray):
            action[...] = 0
        return self.observe(), reward, *(self.flags if self.t == 3 else (False, False)), {}


class DmCounter(dm_env.Environment):
    def __init__(self, last=0.0, middle=1.0, spec=None):
        self.last, self.middle, self.spec = last, middle, spec or specs.DiscreteArray(2)
        self.t = np.zeros(1)

    def observation_spec(self):
        return specs.Array((1,), float)

    def action_spec(self):
        return self.spec

    def reset(self):
        self.t[:] = 0
        return dm_env.restart(self.t)

    def step(self, action):
        self.spec.validate(action)
        self.t += 1
        if self.t == 3:
            return dm_env.truncation(np.sum(action), self.t, self.last)
        return dm_env.transition(np.sum(action), self.t, self.middle)


@pytest.mark.parametrize("flags", [(True, False), (False, True), (True, True)])
def test_endings_structure_and_reused_buffers(flags):
    env = Counter(flags)
    log = record(env, always(1), episodes=2)
    assert log.observations["t"][:, 0].tolist() == [0, 1, 2] * 2
    assert log.next_observations["t"][:, 0].tolist() == [1, 2, 3] * 2
    assert [part.shape for part in log.observations["pair"]] == [(6,), (6, 2)]
    assert log.observations["t"].dtype == np.float32
    assert log.terminated.tolist() == [False, False, flags[0]] * 2
    assert log.truncated.tolist() == [False, False, not flags[0]] * 2
    assert (log.action_space, log.n_actions, log.notes) == (env.action_space, 2, ())


@pytest.mark.parametrize(
    ("limits", "terminated", "truncated"),
    [
        ({"steps": 5}, [2], [4]),
        ({"steps": 6}, [2, 5], []),
        ({"steps": 5, "episodes": 1}, [2], []),
        ({"steps": 1, "episodes": 9}, [], [0]),
        ({"episodes": 2, "max_episode_steps": 2}, [], [1, 3]),
        ({"episodes": 1, "max_episode_steps": 3}, [2], []),
    ],
)
def test_limits_truncate(limits, terminated, truncated):
    log = record(Counter(), always(1), **limits)
    assert np.flatnonzero(log.terminated).tolist() == terminated
    assert np.flatnonzero(log.truncated).tolist() == truncated
    assert len(log) == max(terminated + truncated) + 1


@pytest.mark.parametrize(("name", "action"), [("CartPole-v1", 1), ("Pendulum-v1", [0.5])])
def test_the_log_replays_in_the_real_environment(name, action):
    log = record(gym.make(name), always(action), steps=220, seed=4)
    env = gym.make(name)
    observation, _ = env.reset(seed=4)
    for row in range(219):
        np.testing.assert_array_equal(log.observations[row], observation)
        observation, *rest, _ = env.step(np.asarray(action, env.action_space.dtype)[()])
        np.testing.assert_array_equal(log.next_observations[row], observation)
        assert [log.rewards[row], log.terminated[row], log.truncated[row]] == rest
        if any(rest[1:]):
            observation, _ = env.reset()
    assert log.n_episodes > 1


def test_tables_on_integer_and_tuple_states():
    log = record(gym.make("FrozenLake-v1"), np.arange(16) % 4, episodes=3)
    np.testing.assert_array_equal(log.actions, log.observations % 4)
    hit = np.broadcast_to(np.arange(32)[:, None, None] < 17, (32, 11, 2))
    log = record(gym.make("Blackjack-v1"), hit, episodes=20)
    np.testing.assert_array_equal(log.actions, log.observations[0] < 17)


def test_probabilities_are_sampled_from_the_seed_alone():
    class Noisy(Counter):
        def observe(self):
            return {"t": np.random.rand(1)}  # noqa: NPY002

    before = np.random.get_state()[1:3]  # noqa: NPY002
    logs = [record(Noisy(), always([0.8, 0.2]), steps=600, seed=seed) for seed in (0, 0, 1)]
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
    assert logs[0].actions.mean() == pytest.approx(0.2, abs=0.05)
    np.testing.assert_array_equal(logs[0].actions, logs[1].actions)
    np.testing.assert_array_equal(logs[0].observations["t"], logs[1].observations["t"])
    assert (logs[0].actions != logs[2].actions).any()


def test_actions_take_the_form_of_the_space():
    log = record(Counter(action_space=spaces.Box(0, 9, (2, 2))), always([1, 2, 3, 4]), steps=1)
    assert (log.actions.tolist(), log.rewards.tolist()) == ([[1, 2, 3, 4]], [10])
    log = record(Counter(action_space=spaces.Discrete(2, start=5)), always(6), steps=1)
    assert (log.actions.tolist(), log.rewards.tolist()) == ([6], [6])


@pytest.mark.parametrize("last", [0.0, 1.0])
@pytest.mark.parametrize(
    ("spec", "action", "space"),
    [
        (specs.DiscreteArray(3), 1, spaces.Discrete(3)),
        (specs.BoundedArray((1,), int, 1, 2), 1, spaces.Discrete(2, start=1)),
        (specs.BoundedArray((2,), np.float32, -1, 1), [0.25, 0.75], spaces.Box(-1, 1, (2,))),
        (specs.Array((), float), 1.0, spaces.Box(-np.inf, np.inf, (), np.float64)),
    ],
)
def test_dm_env_discounts_and_specs(last, spec, action, space):
    log = record(DmCounter(last, spec=spec), always(action), episodes=2)
    assert log.next_observations[:, 0].tolist() == [1, 2, 3] * 2
    assert log.rewards.tolist() == [1] * 6
    assert log.terminated.tolist() == [False, False, last == 0] * 2
    assert log.truncated.tolist() == [False, False, last == 1] * 2
    assert log.action_space == space


def test_a_perfect_player_of_bsuite_catch():
    def chase(boards):
        return 1 + np.sign(boards[:, :-1].sum(1).argmax(1) - boards[:, -1].argmax(1))

    log = record(Catch(seed=0), chase, episodes=5)
    np.testing.assert_allclose(log.episode_returns(0.9), [0.9**8] * 5)


@pytest.mark.parametrize(
    ("env", "action", "limits", "message"),
    [
        (Counter(), 1, {"steps": None}, "how much"),
        (Counter(), 1, {"steps": 0}, "`steps` is 0"),
        (Counter(), 1, {"episodes": 2.5}, "`episodes` is 2.5"),
        (Counter(), 1, {"seed": -1}, "`seed`"),
        (Counter(), 2, {}, "action 2"),
        (Counter(), [0.99, 0, 0.01], {}, "action 2"),
        (Counter(action_space=spaces.MultiDiscrete([2, 2])), [0, 2], {}, r"action\[1\] = 2"),
        (Counter(action_space=spaces.Text(3)), 1, {}, "must be made of"),
        (Counter(), 1, {"propensities": True}, "not known"),
        (Counter(action_space=spaces.Box(0, 5, (1,), int)), 0.5, {}, "Round"),
        (Counter(flags=(True,)), 1, {}, "returned 4 values"),
        (DmCounter(middle=0.9), 1, {}, "discount 0.9"),
        (DmCounter(middle=0.0), 1, {}, "discount 0.0 on a middle"),
        (DmCounter(last=0.5), 1, {}, "discount 0.5"),
        (DmCounter(spec={"a": specs.Array((), int)}), 1, {}, "action spec"),
        ("CartPole-v1", 1, {}, "gymnasium.make"),
    ],
)
def test_refusals(env, action, limits, message):
    with pytest.raises(ValueError, match=message):
        record(env, always(action), **{"steps": 5, **limits})


class Timer(gym.Env):
    """Counts steps. Action 1 terminates, and the fourth step truncates."""

    observation_space = spaces.Dict(t=spaces.Discrete(9), coin=spaces.Box(0, 1, (1,)))
    action_space = spaces.Discrete(2)

    def observe(self):
        return {"t": self.t, "coin": self.np_random.random(1, np.float32)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.observe(), {}

    def step(self, action):
        self.t += 1
        return self.observe(), float(self.t), action == 1, self.t == 4, {}


def stop_on_heads(observations):
    assert (observations["t"] < 4).all()
    return (observations["coin"][:, 0] < 0.3).astype(int)


def vector(kind, copies=3):
    makers = [Timer] * copies
    if kind == "sb3":
        return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv(makers)
    if not hasattr(gym.vector, "AutoresetMode"):
        pytest.skip("This gymnasium has only one autoreset mode.")
    return gym.vector.SyncVectorEnv(makers, autoreset_mode=kind)


@pytest.mark.parametrize("kind", ["NextStep", "SameStep", "Disabled", "sb3"])
@pytest.mark.parametrize(
    "limits",
    [{"episodes": 2}, {"episodes": 40}, {"steps": 101}, {"steps": 50, "max_episode_steps": 2}],
)
def test_vector_environments_log_no_reset_as_a_step(kind, limits):
    log = record(vector(kind), stop_on_heads, **limits)
    assert (len(log), log.n_episodes)["episodes" in limits] == next(iter(limits.values()))
    t, ends = log.observations["t"], log.terminated | log.truncated
    np.testing.assert_array_equal(t == 0, np.r_[True, ends[:-1]])
    np.testing.assert_array_equal(log.next_observations["t"], t + 1)
    np.testing.assert_array_equal(log.rewards, t + 1)
    np.testing.assert_array_equal(log.actions, stop_on_heads(log.observations))
    np.testing.assert_array_equal(log.terminated, log.actions == 1)
    longest = limits.get("max_episode_steps", 4)
    assert t.max() < longest
    assert (t[log.truncated] < longest - 1).sum() <= (3 if "steps" in limits else 0)
    assert not log.notes


@pytest.mark.parametrize("kind", ["NextStep", "SameStep", "Disabled", "sb3"])
def test_a_vector_of_one_gives_the_log_of_a_single_environment(kind):
    one, single = (
        record(env, stop_on_heads, steps=30, seed=3) for env in (vector(kind, 1), Timer())
    )
    np.testing.assert_array_equal(one.next_observations["coin"], single.next_observations["coin"])
    np.testing.assert_array_equal(one.truncated, single.truncated)


def test_short_episodes_are_not_favoured():
    log = record(vector("SameStep", 200), stop_on_heads, episodes=200)
    assert len(log) / 200 == pytest.approx((1 - 0.7**4) / 0.3, abs=0.3)


def test_a_natively_vectorised_environment():
    log = record(gym.make_vec("CartPole-v1", 4), always(1), episodes=12)
    assert log.terminated.sum() == 12
    assert (log.rewards == 1).all()
    assert np.abs(log.initial_observations).max() <= 0.05


def test_a_normalised_vector_environment_is_refused():
    from stable_baselines3.common.vec_env import VecNormalize

    with pytest.raises(ValueError, match=r"env\.venv"):
        record(VecNormalize(vector("sb3"), norm_obs_keys=["coin"]), stop_on_heads, steps=5)


def test_actions_of_several_parts_in_a_vector_environment():
    class Paid(Timer):
        action_space = spaces.Dict(a=spaces.MultiBinary(2), b=spaces.Box(0, 1, (1,)))

        def step(self, action):
            assert self.action_space.contains(action)
            observation, _, *rest = super().step(0)
            return observation, action["a"][1] + action["b"][0], *rest

    def pi(o):
        return {"a": np.tile([0, 1], (len(o["t"]), 1)), "b": o["coin"]}

    log = record(gym.vector.SyncVectorEnv([Paid] * 2), pi, steps=20)
    np.testing.assert_array_equal(log.logged_actions()["b"], log.observations["coin"])
    np.testing.assert_allclose(log.rewards, 1 + log.observations["coin"][:, 0])


def test_an_array_of_integers_in_dm_env():
    log = record(DmCounter(spec=specs.BoundedArray((2,), int, -1, 1)), always([-1, 1]), steps=2)
    assert log.logged_actions().tolist() == [[-1, 1]] * 2


def test_propensities():
    log = record(Counter(), always([0.25, 0.75]), steps=20, propensities=True)
    np.testing.assert_allclose(log.propensities, 0.25 + 0.5 * log.actions)
