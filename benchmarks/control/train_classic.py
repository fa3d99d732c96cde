"""Train linear agents by the cross-entropy method, and store six of them for each task.

    python -m benchmarks.control.train_classic

Another machine may give other weights, so they are committed.
"""

import gymnasium as gym
import numpy as np
from safetensors.numpy import save_file

from benchmarks.control import rollouts
from benchmarks.control.classic import WEIGHTS, LinearAgent
from benchmarks.control.tasks import ENVIRONMENTS, GAMMA, LINEAR, TARGET_NOISE, Environment
from specope.envs.twins import Array

GENERATIONS, POPULATION, ELITE, EPISODES, STEPS, LEVELS = 10, 20, 5, 2, 250, 6


def train(environment: Environment) -> Array:
    """Weights [level, ...] with evenly spaced returns, from a typical first try to the best."""
    rng, discrete = np.random.default_rng(0), environment.discrete
    with gym.make(environment.id) as env:
        outputs = env.action_space.n if discrete else env.action_space.shape[0]
        shape = env.observation_space.shape[0] + 1, outputs
    at_random = LinearAgent(np.zeros(shape), discrete, noise=1.0)
    seen = rollouts.record(environment.id, at_random, 3000, rng)["observations"]
    # A first try weighs each column by the inverse of its size, and the constant little.
    mean = np.zeros(shape)
    sizes = np.sqrt((seen**2).mean(0))
    first = std = np.r_[1 / np.where(sizes > 0, sizes, np.inf), 0.1][:, None]

    def value(weights: Array) -> float:
        agent = LinearAgent(weights, discrete, TARGET_NOISE)
        returns = rollouts.discounted_returns(environment.id, agent, EPISODES, GAMMA, STEPS, rng)
        return returns.mean()

    tried, values = [], []
    for _ in range(GENERATIONS):
        tried += list(population := rng.normal(mean, std, (POPULATION, *shape)))
        values += map(value, population)
        elite = population[np.argsort(values[-POPULATION:])[-ELITE:]]
        mean, std = elite.mean(0), elite.std(0) + 0.1 * first
    aims = np.linspace(np.median(values[:POPULATION]), max(values), LEVELS)
    chosen: list[int] = []
    for aim in aims:
        chosen.append(next(i for i in np.argsort(np.abs(values - aim)) if i not in chosen))
    print(environment.id, np.round(values, 1)[chosen], flush=True)
    return np.array(tried, np.float32)[chosen]


if __name__ == "__main__":
    save_file({task: train(ENVIRONMENTS[task]) for task in LINEAR}, WEIGHTS)
