"""The samples that other libraries wrote of one small task, and a check against its rules."""

import numpy as np
from data.walk.make import advance
from formats.logs import DATA

WALK = DATA / "walk"


def assert_follows_the_task(log, states=lambda tree: tree, overwritten=0):
    """Each row is a true transition, none is repeated, and just the resets are start states."""
    before, after = states(log.observations), states(log.next_observations)
    for i, state in enumerate(before):
        following, reward, terminated, _ = advance(state, log.actions[i])
        assert (log.rewards[i], log.terminated[i]) == (reward, terminated)
        assert terminated or np.array_equal(after[i], following)
    assert len(np.unique(before[:, :2], axis=0)) == len(before)
    starts = [state for state in before[overwritten:].tolist() if state[1] == 0]
    assert sorted(states(log.initial_observations).tolist()) == sorted(starts)
    assert len(set(zip(before[:, 0], log.episode_id, strict=True))) == log.n_episodes
    assert len(set(before[:, 0])) == log.n_episodes
