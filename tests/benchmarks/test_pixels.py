"""The pixel family's frames show what its policies need, whatever lies behind them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.pixels.report import report
from benchmarks.pixels.tasks import TASKS


@pytest.mark.parametrize("name", [name for name in TASKS if "-" in name])
def test_a_policy_reads_the_state_from_two_frames(name):
    camera, world, rng = TASKS[name].camera, TASKS[name].world, np.random.default_rng(0)
    states, drifts = world.start(100, rng), camera.new_drifts(100, rng)
    for _ in range(5):
        actions = rng.integers(3, size=100) if world.n_actions else rng.uniform(-2, 2, (100, 1))
        before, states = states, world.step(states, actions, rng)[0]

    def read(camera):
        rng = np.random.default_rng(1)
        return camera.read(np.hstack([camera.draw(s, drifts, 0, rng) for s in (before, states)]))

    true = world.numbers(states)
    assert ((world.numbers(read(camera)) - true).std(0) <= 0.5 * true.std(0)).all()
    assert (read(camera) == read(replace(camera, moving=False))).all()


def test_a_logs_frames_are_stacked():
    log = replace(TASKS["catch-moving"], rows=1).log(0)
    assert log.observations.dtype == np.uint8
    assert (log.next_observations[:, 0] == log.observations[:, 1]).all()
    assert log.terminated.sum() == log.n_episodes == len(log) / 9


def test_the_report_gives_a_tasks_own_numbers_for_each_of_its_backgrounds():
    fit = {"errors": [0.1, -0.3], "widths": [1, 1], "held": [True, False], "reliable": [True] * 2}
    text = report([fit | {"task": "chase", "method": "numbers", "seconds": 3}])
    assert "| `chase-moving` \\* | 0.200 (1) | - |" in text
    assert "| `chase` \\* | 1 of 2, 1.00, 2 | - |" in text


def test_the_report_sets_methods_side_by_side_on_the_same_logs_only():
    def fit(method, seed, error):
        asked = {"task": "pendulum-colour", "method": method, "seed": seed, "seconds": 3}
        return asked | {"errors": [error], "widths": [1], "held": [True], "reliable": [True]}

    fits = [("learned", 0, 0.1), ("learned", 1, 0.5), ("speciv", 0, -0.4), ("d3rlpy", 1, 0.7)]
    text = report([fit(*each) for each in fits])
    assert "| Tuned on | Learned state | 2 | 0.300 | 0.300 | 2 of 2 |" in text
    assert "| Tuned on | SpecIV | 1 | 0.400 | 0.100 | 1 of 1 |" in text
    assert "errs by 0.700" in text
    assert "errs by 0.500 on that one" in text
