"""Discounted returns of rows, each of which has a reward and the number of its episode.

Episodes may be interleaved. Rows are read a chunk at a time, so they may lie on disk.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CHUNK = 65_536


def elapsed_steps(episodes: NDArray[Any]) -> Iterator[tuple[slice, NDArray[np.int64]]]:
    """Each chunk of rows, and for each row in it the number of its episode's rows before it."""
    seen = np.zeros(int(episodes.max(initial=0)) + 1, np.int64)
    for start in range(0, len(episodes), _CHUNK):
        part = slice(start, start + _CHUNK)
        order = np.argsort(episodes[part], kind="stable")
        ids, steps = episodes[part][order], np.empty(len(order), np.int64)
        steps[order] = seen[ids] + np.arange(len(ids)) - np.searchsorted(ids, ids)
        seen[ids] = steps[order] + 1
        yield part, steps


def episode_returns(
    rewards: NDArray[Any], episodes: NDArray[Any], gamma: float, offset: float = 0.0
) -> NDArray[np.float64]:
    """Each episode's discounted sum of its rewards, which are measured from `offset`."""
    returns = np.zeros(int(episodes.max(initial=-1)) + 1)
    for part, steps in elapsed_steps(episodes):
        paid = float(gamma) ** steps * (rewards[part] - np.float64(offset))
        np.add.at(returns, episodes[part], paid)
    return returns


def returns_to_go(
    rewards: NDArray[Any],
    episodes: NDArray[Any],
    rows: NDArray[Any],
    gamma: float,
    steps: int,
    offset: float = 0.0,
) -> NDArray[np.float64]:
    """The same from each of the `rows` on, over those of the next `steps` rows in its episode."""
    returns, wanted = np.zeros(len(rows)), episodes[rows]
    for step in range(steps):
        later = np.minimum(rows + step, len(rewards) - 1)
        goes_on = (episodes[later] == wanted) & (later == rows + step)
        returns += gamma**step * (rewards[later] - np.float64(offset)) * goes_on
    return returns
