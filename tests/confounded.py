"""Logs with a planted confounder, and with the bounds that are known on paper."""

import numpy as np
from scipy.stats import norm

from specope import Dataset


def one_step(contexts, actions, rewards):
    return Dataset(contexts, actions, rewards, contexts, np.ones(len(rewards), bool))


def normal_rewards(n, seed, real):
    """One step. The chance of action 1 and the noise of its reward both depend on the context."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n) if real else rng.integers(-1, 2, n)
    actions = (rng.random(n) < 0.5 + 0.3 * x).astype(int)
    return one_step(x[:, None], actions, actions * (1 + x + (1 + x / 2) * rng.normal(size=n)))


def normal_reach(odds, real):
    """How far the sharp bounds of "always 1" lie from its value in `normal_rewards`."""
    x = np.linspace(-1, 1, 2001 if real else 3)
    tail = norm.pdf(norm.ppf(odds / (1 + odds)))
    return np.mean((0.5 - 0.3 * x) * (1 + x / 2)) * (odds - 1 / odds) * tail


def hidden_coin(odds, episodes, seed, *, real=False, noise=0.0, steps=10):
    """A fair coin that only the logger sees moves its odds of action 1 by `odds` either way.

    Action 1 pays the coin, and action 0 pays 0.55. Half of the state is paid on top, and the next
    state is the coin. A `real` state has a second column that is noise.
    """
    rng, shape = np.random.default_rng(seed), (episodes, steps)
    coins = rng.integers(2, size=shape)
    actions = np.where(rng.random(shape) < odds / (1 + odds), coins, 1 - coins)
    states = np.c_[np.zeros(episodes), coins][..., None]
    rewards = np.where(actions, coins, 0.55) + states[:, :-1, 0] / 2 + rng.normal(0, noise, shape)
    if real:
        states = np.concatenate([states, rng.normal(size=states.shape)], -1)
    now, following = (s.reshape(actions.size, -1) for s in (states[:, :-1], states[:, 1:]))
    ids = np.arange(episodes).repeat(steps)
    return Dataset(
        now, actions.ravel(), rewards.ravel(), following, ids < 0, ids < 0, episode_id=ids
    )


def hidden_coin_value(p, gamma):
    """Of the policy that takes action 1 with probability p."""
    return (0.5 * p + 0.55 * (1 - p) + gamma / 4) / (1 - gamma)
