"""The sample logs load, and obey the dynamics of their tasks."""

from pathlib import Path

import numpy as np
import pytest

from specope.data import load_dataset
from specope.envs import twins

SAMPLES = Path(__file__).parents[2] / "datasets" / "samples"


def catch_state(boards):
    cell = boards.reshape(len(boards), -1).argmax(axis=1)
    return [cell % 5, cell // 5, boards[:, 9].argmax(axis=1)]


@pytest.mark.parametrize(
    ("file", "twin", "state_of"),
    [
        ("catch.npz", twins.Catch(), catch_state),
        ("mountain_car.csv", twins.MountainCar(), lambda o: (o * [1, 1, 1000]).T),
        ("pendulum.csv", twins.Pendulum(), lambda o: [np.arctan2(o[:, 1], o[:, 0]), o[:, 2]]),
    ],
)
def test_a_sample_follows_its_task(file, twin, state_of):
    log = load_dataset(SAMPLES / file)
    state, _, _ = twin.step(np.array(state_of(log.observations), float), log.actions, None)
    gaps = np.abs(twin.observe(state) - log.next_observations).reshape(len(log), -1).max(axis=1)
    as_chosen = (gaps < 2e-4)[~log.terminated].mean()
    # Noise of 0.2 changes two actions in fifteen, and a wall hides some of those.
    assert as_chosen == (pytest.approx(13 / 15, abs=0.03) if log.discrete else 1)
