import numpy as np
import pytest

from specope.learn.returns import episode_returns, returns_to_go


def test_interleaved_episodes_are_followed_across_chunks():
    episodes, gamma = np.arange(140_000) % 2, 1 - 1e-5
    returns = episode_returns(2.0 + episodes, episodes, gamma, offset=1)
    assert returns == pytest.approx(np.array([1, 2]) * (1 - gamma**70_000) / (1 - gamma))


def test_a_return_to_go_stops_with_its_episode():
    rewards, episodes = np.array([1, 2, 4, 8, 16.0]), np.array([0, 0, 0, 1, 1])
    assert list(returns_to_go(rewards, episodes, np.arange(5), 0.5, 2)) == [2, 4, 4, 16, 16]
