"""Estimate a Stable-Baselines3 agent's value from a log, and check it against rollouts.

Run with `python examples/stable_baselines3_agent.py`, after `pip install stable-baselines3`.
"""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import specope
from specope.policies import from_sb3, softmax

TASK = "CartPole-v1"
GAMMA = 0.98


def rollout_returns(agent: PPO, episodes: int, seed: int) -> np.ndarray:
    """Discounted returns in the real environment, with no help from specope.

    A time limit does not end the return that specope estimates, so the rollouts go on until the
    pole falls or the discount leaves nothing to add.
    """
    horizon = int(np.log(1e-4) / np.log(GAMMA))
    envs = gym.make_vec(TASK, num_envs=episodes, max_episode_steps=horizon + 1)
    observations, _ = envs.reset(seed=seed)
    returns, running = np.zeros(episodes), np.ones(episodes, bool)
    for step in range(horizon):
        actions, _ = agent.predict(observations, deterministic=False)
        observations, rewards, terminated, _, _ = envs.step(actions)
        returns += GAMMA**step * rewards * running
        running &= ~terminated
    return returns


def main(seed: int = 0) -> tuple[float, float]:
    """Returns the estimate from the log and the mean of the rollouts."""
    envs = make_vec_env(TASK, n_envs=4, seed=seed)
    agent = PPO("MlpPolicy", envs, n_steps=256, seed=seed, device="cpu").learn(5_000)

    # The log comes from a clumsier policy than the one to be judged. It is recorded afresh, since
    # the steps that the agent learned from would flatter it.
    log = specope.record(gym.make(TASK), softmax(agent, temperature=2), steps=15_000, seed=seed)

    # `agent` itself would do as the policy too, and would mean its likeliest action.
    result = specope.evaluate_policy(log, from_sb3(agent, deterministic=False), GAMMA, seed=seed)

    returns = rollout_returns(agent, episodes=2_000, seed=seed + 1)
    print(log)
    print(f"mean return in the log: {log.episode_returns(GAMMA).mean():.2f}")
    print(f"estimate for the agent: {result.summary()}")
    print(f"rollouts of the agent:  {returns.mean():.2f}")
    return result.value, float(returns.mean())


if __name__ == "__main__":
    main()
