"""States that lack a velocity, beside whole ones whose moves are just as smooth."""

import numpy as np
import pytest

from specope import Dataset, check_log, datasets, load_dataset
from specope.checks.excerpt import Excerpt
from specope.checks.momentum import hidden_momentum
from tests.checks import worlds as w


def seen_through(log, view):
    now, then = (view(o.reshape(len(log), -1)) for o in (log.observations, log.next_observations))
    return Dataset(now, log.actions, log.rewards, then, log.terminated, log.truncated)


def serious(log):
    return [finding for finding in check_log(log) if finding.serious]


@pytest.mark.parametrize(
    ("task", "columns"), [("cartpole", [0, 2, 3, 5]), ("mountain_car", [0, 2])]
)
def test_a_missing_velocity_is_flagged_and_history_restores_it(task, columns):
    whole = datasets.load(task, regime="near", size=30_000).dataset
    blind = seen_through(whole, lambda o: o[:, columns])
    (finding,) = serious(blind)
    assert finding.name == "hidden_state"
    assert all(words in finding.message for words in ("observation[", "velocity", "`history=1`"))
    assert not serious(whole)
    assert not serious(load_dataset(blind, history=1))


def coasting(seed, pays):
    """Two angles that keep their speeds, and a level that the action sets."""
    rng = np.random.default_rng(seed)

    def step(s, earlier, t):
        a = rng.uniform(-1, 1, (len(s), 1))
        speeds = 0.98 * s[:, 2:4] + rng.normal(0, 0.02, (len(s), 2))
        return a, pays(s), np.c_[s[:, :2] + s[:, 2:4], speeds, a], np.zeros(len(s), bool)

    return Dataset(
        **w.roll_out(lambda n: rng.normal(0, [1, 1, 0.1, 0.1, 1], (n, 5)), step, rng, 200, 50)
    )


def test_a_smooth_column_that_bears_on_nothing_is_only_a_note():
    log = seen_through(coasting(0, lambda s: s[:, 4]), lambda o: o[:, [0, 4]])
    assert hidden_momentum(Excerpt(log)).matters is False


@pytest.mark.parametrize("seed", range(2))
def test_the_tip_of_an_arm_whose_speeds_are_logged_is_no_hidden_state(seed):
    """The tip's move is a function of the state that no product of two columns can fit."""

    def with_tip(o):
        return np.c_[np.sin(o[:, :2]), np.cos(o[:, :2]), o[:, 2:], np.sin(o[:, 0] + o[:, 1])]

    log = seen_through(coasting(seed, lambda s: np.sin(s[:, 0] + s[:, 1])), with_tip)
    assert not serious(log)
