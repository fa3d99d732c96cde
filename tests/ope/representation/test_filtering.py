"""The filter, against Kalman's own on a random walk."""

import numpy as np
import pytest

from specope import Dataset
from specope.ope.representation import StateFilter
from specope.support.seeding import isolated

PROCESS = 0.1


def walk(noise, episodes=40, steps=51):
    """s' = s + a + N(0, PROCESS^2), read with `noise`. Episodes take turns, row by row."""
    rng = np.random.default_rng(0)
    actions = rng.normal(0, 0.3, (steps, episodes, 1))
    moves = actions + rng.normal(0, PROCESS, actions.shape)
    states = np.cumsum(moves, 0) - moves
    read = (states + rng.normal(0, noise, states.shape)).astype(np.float32).reshape(-1, 1)
    ids = np.tile(np.arange(episodes), steps)
    return Dataset(read, actions.reshape(-1, 1), np.zeros(len(ids)), episode_id=ids), states.ravel()


def filtered(log):
    with isolated(0):
        found = StateFilter.learn(log, exact=0)
    found.apply_to(log)
    return float(found.gain)


def test_its_gain_and_its_error_are_about_kalmans():
    log, states = walk(noise := 0.3)
    prior = PROCESS**2 / 2 + np.sqrt(PROCESS**4 / 4 + PROCESS**2 * noise**2)
    gain = prior / (prior + noise**2)
    # It is trained on short stretches, early in which the best gain is above the steady one.
    assert gain < filtered(log) < gain + 0.12
    errors = (log.observations[:, 0] - states[: len(log)])[400:]
    assert errors.std() == pytest.approx(np.sqrt(gain) * noise, rel=0.15)
    assert (log.next_observations[:-40] == log.observations[40:]).all()
    assert (log.next_observations[-40:] == log.unfollowed.observations).all()


def test_exact_readings_stay_as_they_are():
    log, states = walk(0.0)
    filtered(log)
    assert np.std(log.observations[:, 0] - states[: len(log)]) < 0.15 * PROCESS
