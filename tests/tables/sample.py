"""The sample table, and what a reader must make of it."""

from pathlib import Path

import numpy as np
import pandas as pd

from specope.data.tree import leaves, tree_map

DATA = Path(__file__).parents[1] / "data"
CSV = DATA / "cartpole" / "table" / "steps.csv"
PARQUET = CSV.with_suffix(".parquet")
TEXT = CSV.read_text()
OBS = [f"obs_{i}" for i in range(4)]
EXPECTED = dict(np.load(DATA / "cartpole" / "expected.npz"))


def frame():
    return pd.read_parquet(PARQUET)


def with_next():
    table = frame()
    table[[f"next_{name}" for name in OBS]] = EXPECTED["next_observations"]
    return table


def assert_sample(dataset, *, has_next=False):
    """The dataset holds the environment's own transitions, bit for bit."""
    usable = EXPECTED["terminated"] | ~EXPECTED["truncated"] | has_next
    for name in ("observations", "actions", "rewards", "terminated", "episode_id"):
        np.testing.assert_array_equal(getattr(dataset, name), EXPECTED[name][usable], name)
    goes_on = ~dataset.terminated | has_next
    np.testing.assert_array_equal(
        dataset.next_observations[goes_on], EXPECTED["next_observations"][usable][goes_on]
    )
    starts = EXPECTED["observations"][EXPECTED["step"] == 0]
    np.testing.assert_array_equal(dataset.initial_observations, starts)
    assert dataset.discrete
    assert dataset.n_dropped == (0 if has_next else 2)
    assert dataset.episode_returns(1).tolist() == [15, 14, 13, 18]


def assert_same(found, wanted):
    """Two datasets agree in everything, dtypes and structure included."""
    names = "observations next_observations initial_observations actions rewards terminated"
    for name in (*names.split(), "truncated", "episode_id"):
        ours, theirs = getattr(found, name), getattr(wanted, name)
        assert tree_map(np.shape, ours) == tree_map(np.shape, theirs), name
        for one, other in zip(leaves(ours), leaves(theirs), strict=True):
            np.testing.assert_array_equal(one, other, name, strict=True)
    np.testing.assert_array_equal(found.initial_episode, wanted.initial_episode)
    np.testing.assert_array_equal(found.episode_returns(0.9), wanted.episode_returns(0.9))
    for name in ("n_actions", "n_dropped", "action_space", "notes"):
        assert getattr(found, name) == getattr(wanted, name), name


def assert_all_same(found, wanted):
    """They also agree in their names, their optional columns and their unfollowed steps."""
    assert_same(found, wanted)
    assert found.naming() == wanted.naming()
    for name in ("propensities", "steps", "times", "unfollowed"):
        np.testing.assert_equal(getattr(found, name), getattr(wanted, name), name)


CLINIC = {"observations": ["ward", "lactate"], "actions": "drug"}


def clinic():
    """Two patients, of whom the second is still in care. `CLINIC` names the columns."""
    return pd.DataFrame(
        {
            "patient_id": ["P-1"] * 3 + ["P-2"] * 3,
            "date": [f"{day}/02/2024" for day in (11, 12, 13, 20, 21, 22)],
            "ward": ["ICU", "ICU", "general", "general", "ICU", "ICU"],
            "lactate": [4, None, 1.5, None, 2.5, 3],
            "drug": ["fluids", "none", "none", "none", "fluids", "fluids"],
            "reward": [0, 0, 1, 0, 0, 0],
            "terminated": [False, False, True, False, False, False],
        }
    )
