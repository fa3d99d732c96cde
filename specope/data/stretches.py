"""Cut a long series into stretches of time, which then stand for episodes."""

import copy

import numpy as np

from specope.data.record import Log
from specope.data.tree import take
from specope.learn.returns import elapsed_steps


def in_stretches(log: Log, length: int) -> Log:
    """Each episode in pieces of `length` rows. The first row of every piece is a start state."""
    pieces = np.concatenate([steps // length for _, steps in elapsed_steps(log.episode_id)])
    keys, most = log.episode_id * (pieces.max() + 1) + pieces, len(log) - 1
    _, heads, numbers = np.unique(keys, return_index=True, return_inverse=True)
    tails = most - np.unique(numbers[::-1], return_index=True)[1]

    cut = copy.copy(log)
    cut.episode_id, cut.truncated = numbers, np.zeros(len(log), bool)
    cut.truncated[tails] = ~log.terminated[tails]
    cut.initial_observations = take(log.observations, heads)
    cut.initial_episode, cut._finished = np.arange(len(heads)), log.terminated[tails]
    if (lost := log.unfollowed) is not None:
        last = np.full(log.n_episodes + 1, -1)
        np.maximum.at(last, log.episode_id[tails], numbers[tails])
        cut.unfollowed = lost._replace(episode_id=last[lost.episode_id])
    cut.notes += (
        f"The log has too few episodes, so {len(heads):,} stretches of up to {length:,} rows stand "
        "for them.",
    )
    return cut
