"""Monte Carlo values from any gymnasium environment, to check an estimate against."""

import numbers
from typing import Any

import gymnasium
import numpy as np

from specope.data import tree
from specope.envs.simulate import MonteCarlo, draw
from specope.policies import bind


def monte_carlo_value(
    env: gymnasium.Env,
    pi: Any,
    gamma: float,
    *,
    episodes: int = 100,
    seed: int = 0,
    max_steps: int = 100_000,
) -> MonteCarlo:
    """The mean discounted return of `pi` over whole episodes in `env`.

    An estimate from a log does not end the return at a time limit, and neither does this. If `env`
    truncates an episode while more than 1% of the discount remains, that is an error: remove the
    limit, with `gymnasium.make(name, max_episode_steps=-1)`. An episode that does not terminate is
    followed until its discount falls below 1e-4.

    Args:
        env: An environment with a `Discrete` or `Box` action space.
        pi: Any policy that `evaluate_policy` takes.
        gamma: The discount, from 0 to 1.
        episodes: How many to average, at least 2.
        seed: Seeds both the environment and the policy.
        max_steps: The length at which an episode counts as truncated.
    """
    if not isinstance(gamma, numbers.Real) or not 0 <= float(gamma) <= 1:
        raise ValueError(f"`gamma` is {gamma!r}, but must be a number from 0 to 1.")
    if not isinstance(episodes, numbers.Integral) or int(episodes) < 2:
        raise ValueError(f"`episodes` is {episodes!r}, but a standard error needs at least 2.")
    rng = np.random.default_rng(seed)
    choose = _chooser(env.action_space, pi, rng)
    returns = np.zeros(episodes)
    for episode in range(episodes):
        observation, _ = env.reset(seed=None if episode else int(rng.integers(2**31)))
        discount, steps, over = 1.0, 0, False
        while not over:
            action = choose(tree.tree_map(lambda leaf: np.asarray(leaf)[None], observation))
            observation, reward, terminated, truncated, _ = env.step(action)
            returns[episode] += discount * float(reward)
            discount, steps = discount * gamma, steps + 1
            cut = truncated or steps >= max_steps
            if cut and not terminated and discount > 0.01:
                raise ValueError(
                    f"Episode {episode} was truncated after {steps} steps, with a discount of "
                    f"{discount:.2g} still to come, so its return is not whole. Remove the time "
                    "limit (`gymnasium.make(name, max_episode_steps=-1)`), raise `max_steps`, or "
                    "lower `gamma`."
                )
            over = terminated or cut or discount < 1e-4
    return MonteCarlo.from_returns(returns)


def _chooser(space: gymnasium.Space, pi: Any, rng: np.random.Generator) -> Any:
    """A function from a batch of one observation to an action in `space`."""
    seed = int(rng.integers(2**31))
    if isinstance(space, gymnasium.spaces.Box):
        size, shape = int(np.prod(space.shape)), space.shape
        bound = bind(pi, discrete=False, n_actions=None, action_dim=size, seed=seed)
        return lambda batch: bound.actions(batch).reshape(shape).astype(space.dtype)
    if not isinstance(space, gymnasium.spaces.Discrete) or space.start < 0:
        raise ValueError(
            f"`env.action_space` is {space}, but must be a Box, or a Discrete with no negative "
            "action. Convert it with a `gymnasium.ActionWrapper`."
        )
    bound = bind(
        pi, discrete=True, n_actions=int(space.start + space.n), action_dim=None, seed=seed
    )

    def choose(batch: Any) -> int:
        action = int(draw(bound.probabilities(batch), rng)[0])
        if action not in space:
            raise ValueError(f"`pi` chose action {action}, which is outside {space}.")
        return action

    return choose
