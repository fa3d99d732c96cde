"""The library function behind `specope inspect`."""

import numpy as np
import pytest
from gymnasium import spaces

from specope.data import Dataset
from specope.data.inspection import inspect_dataset

N = 600


def sound():
    rng = np.random.default_rng(0)
    return {
        "observations": rng.normal(size=(N, 3)),
        "actions": rng.integers(0, 3, N),
        "rewards": rng.normal(size=N),
        "terminated": (rng.random(N) < 0.1) | (np.arange(N) == N - 1),
    }


def test_figures_known_on_paper():
    log = Dataset(
        {"x": [0, 1, 2, 3, 4]},
        [[0.5, 1], [-1, 2], [0, 3], [0, 4], [9, 9]],
        [1, 2, 4, 8, 16],
        terminated=[0, 0, 1, 0, 0],
        truncated=[0, 0, 0, 0, 1],
    )
    found = inspect_dataset(log, gamma=0.5).to_dict()
    assert found["returns"] == {"count": 2, "mean": 7.5, "min": 7, "median": 7.5, "max": 8}
    assert (found["complete_returns"]["count"], found["complete_returns"]["mean"]) == (1, 3)
    assert found["action_ranges"] == [[-1, 0.5], [1, 4]]
    assert found["observations"]["observations/x"]["max"] == 3


def test_a_sound_log_raises_no_warning():
    assert inspect_dataset(sound()).warnings == []
    few_states = sound() | {"observations": np.arange(N) % 2, "rewards": np.ones(N)}
    assert inspect_dataset(few_states | {"terminated": np.arange(N) >= 0}).warnings == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: {"terminated": np.arange(N) % 20 == 19}, "exactly 20 steps"),
        (lambda log: {"terminated": None, "truncated": log["terminated"]}, "No episode terminates"),
        (lambda log: {"truncated": np.arange(N) % 2}, "no known successor"),
        (lambda log: {"rewards": np.zeros(N)}, "Every reward is 0"),
        (lambda log: {"rewards": np.r_[-9999, log["rewards"][1:]]}, "-9999 in transition 0"),
        (lambda log: {"actions": np.arange(N) % 2 * 2}, "never taken: 1."),
        (lambda log: {"actions": np.arange(N) == 5}, "rarely taken: 1."),
        (lambda log: {"actions": np.full(N, 0.5)}, "never change: 0."),
        (
            lambda log: {"actions": log["rewards"], "action_space": spaces.Box(-1, 1, (1,))},
            "outside the action space",
        ),
        (lambda log: {"observations": log["observations"] * [1, 0, 1]}, "never change: 1."),
        (lambda log: {"observations": np.ones(N)}, "same in every row"),
        (lambda log: {k: np.concatenate([v, v]) for k, v in log.items()}, "exact copies"),
    ],
)
def test_each_suspicion_is_raised_alone(change, message):
    (warning,) = inspect_dataset(sound() | change(sound())).warnings
    assert message in warning
