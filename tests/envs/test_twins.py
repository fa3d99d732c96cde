"""Each batched twin, step for step against the environment that it stands for."""

import gymnasium
import numpy as np
import pytest
from bsuite.environments import cartpole, catch, mountain_car
from scipy import stats

from specope.envs import twins


def cartpole_state(env):
    """bsuite keeps the angle in [0, 2 pi), and the twin keeps it near 0."""
    return env._state._replace(theta=(env._state.theta + np.pi) % (2 * np.pi) - np.pi)


REAL = {
    "cartpole": (cartpole.Cartpole, cartpole_state),
    "mountain_car": (mountain_car.MountainCar, lambda e: [e._position, e._velocity, e._timestep]),
    "catch": (catch.Catch, lambda env: [env._ball_x, env._ball_y, env._paddle_x]),
}


def balance(o, offset=0.0):
    return 2 * int(0.3 * o[0] + 0.6 * o[1] + 3 * o[2] + 0.6 * o[4] + offset > 0)


def follow(name, controllers):
    """Run one real episode for each controller, with all their twins in one batch."""
    build, state_of = REAL[name]
    twin, rng = twins.BSUITE[name], np.random.default_rng(0)
    running = [(build(seed=seed), controller) for seed, controller in enumerate(controllers)]
    seen = np.array([env.reset().observation for env, _ in running])
    state = np.array([state_of(env) for env, _ in running], float).T
    last, history = [], []
    while running:
        np.testing.assert_allclose(twin.observe(state).ravel(), seen.ravel(), atol=1e-6)
        actions = np.array([f(o.ravel()) for (_, f), o in zip(running, seen, strict=True)])
        steps = [env.step(a) for (env, _), a in zip(running, actions, strict=True)]
        state, rewards, ended = twin.step(state, actions, rng)
        seen = np.array([step.observation for step in steps])
        np.testing.assert_allclose(twin.observe(state).ravel(), seen.ravel(), atol=1e-6)
        assert rewards.tolist() == [step.reward for step in steps]
        assert ended.tolist() == [step.last() for step in steps]
        history.extend(seen.reshape(len(seen), -1))
        last.extend(np.column_stack([seen.reshape(len(seen), -1), rewards])[ended])
        running = [pair for pair, over in zip(running, ended, strict=True) if not over]
        # The pole is unstable, so rounding errors would grow if the twin ran free.
        state = np.array([state_of(env) for env, _ in running], float).T
        seen = seen[~ended]
    return np.array(last), np.array(history)


def random_actions(n):
    rng = np.random.default_rng(1)
    return [lambda _: rng.integers(3)] * n


def test_cartpole_through_every_kind_of_ending():
    last, _ = follow("cartpole", [*random_actions(6), balance, lambda o: balance(o, 0.5)])
    assert (last[:, 2] > 0.59).any()
    assert (last[:, 2] < -0.59).any()
    assert (np.abs(last[:, 0]) >= 1).any()
    assert (last[:, 5] >= 1).any()


def test_mountain_car_at_the_wall_the_goal_and_the_time_limit():
    last, history = follow("mountain_car", [*random_actions(1), *[lambda o: 2 * (o[1] > 0)] * 4])
    assert (history[:, 0] == np.float32(-1.2)).any()
    assert (last[:, 0] >= 0.5).any()
    assert (last[:, 2] == 1).any()


def test_catch_with_hits_and_misses():
    last, _ = follow("catch", random_actions(50))
    assert set(last[:, -1]) == {-1, 1}


def test_pendulum_with_torque_and_speed_past_their_limits():
    env, twin, rng = gymnasium.make("Pendulum-v1"), twins.Pendulum(), np.random.default_rng(0)
    fastest = 0
    for seed in range(4):
        seen, _ = env.reset(seed=seed)
        state = env.unwrapped.state[:, None]
        for _ in range(200):
            action = np.array([rng.uniform(-3, 3) + seed * np.sign(float(seen[2]))])
            seen, reward, terminated, _, _ = env.step(action)
            state, rewards, ended = twin.step(state, action[None], rng)
            np.testing.assert_allclose(twin.observe(state)[0], seen, atol=1e-5)
            assert (rewards[0], ended[0]) == (pytest.approx(reward, abs=1e-6), terminated)
            fastest = max(fastest, abs(seen[2]))
    assert fastest == 8


@pytest.mark.parametrize("name", [*REAL, "pendulum"])
def test_start_states_have_the_real_distribution(name):
    if name == "pendulum":
        twin, env = twins.Pendulum(), gymnasium.make("Pendulum-v1")
        real = [env.reset(seed=seed)[0] for seed in range(1000)]
    else:
        twin, env = twins.BSUITE[name], REAL[name][0](seed=0)
        real = [env.reset().observation.ravel() for _ in range(1000)]
    ours = twin.observe(twin.reset(1000, np.random.default_rng(0))).reshape(1000, -1)
    assert stats.ks_2samp(ours, np.array(real), method="asymp").pvalue.min() > 1e-3


def test_action_noise_is_uniform_with_the_stated_probability():
    twin, rng, n = twins.ActionNoise(twins.Catch(), 0.3), np.random.default_rng(0), 50_000
    state, _, _ = twin.step(twin.reset(n, rng), np.zeros(n, int), rng)
    assert np.bincount(state[2].astype(int))[1:] / n == pytest.approx([0.8, 0.1, 0.1], abs=0.01)
