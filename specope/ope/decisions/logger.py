"""The returns of `LOGGED`, which is no function that could be replayed."""

from typing import Any

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.tree import Tree
from specope.ope.logged.episodes import follow_episodes

_UNSEEN = 0.005  # The mean discount that may be left where episodes are cut off.
_LEAST_EPISODES = 10


def whole_returns(dataset: Dataset, gamma: float, horizon: int | None) -> Array | None:
    """What each logged episode earned, unless too much of that was cut off."""
    followed = follow_episodes(dataset, gamma, horizon)
    n, left = len(followed.returns), gamma ** followed.steps[followed.cut]
    return followed.returns if n >= _LEAST_EPISODES and left.sum() <= _UNSEEN * n else None


def without_actions(dataset: Dataset) -> Dataset:
    """The log with one action, "as logged", so that the logger's choice is part of the world."""
    given: dict[str, Any] = dataset.arguments() | {"actions": np.zeros(len(dataset), np.int64)}
    given |= dict.fromkeys(("action_space", "action_labels", "action_features"))
    given |= dict.fromkeys(("propensities", "instruments"))
    if (lost := dataset.unfollowed) is not None:
        actions = np.zeros(len(lost.rewards), np.int64)
        given["unfollowed"] = lost._replace(actions=actions, propensities=None)
    return Dataset(**given)


def as_logged(observations: Tree) -> Array:
    """The one policy of a log `without_actions`."""
    return np.zeros(n_rows(observations), np.int64)
