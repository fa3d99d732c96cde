"""What a log knows survives every format, and a write that fails costs nothing."""

import subprocess
import sys

import numpy as np
import pytest
from formats.logs import assert_same, assert_trees_equal
from gymnasium import spaces

from specope.data import DataError, Dataset, load_dataset, tree, write_dataset

NAMES = ["log.specope", "log", "log.npz", "log.hdf5", "log.csv", "log.tsv.gz", "log.parquet"]
SPACES = {
    "levers": spaces.MultiBinary(20),
    "dials": spaces.MultiDiscrete([2, 3], start=[-1, 0]),
    "start": spaces.Discrete(3, start=-1),
    "dict": spaces.Dict(drug=spaces.Discrete(3), dose=spaces.Box(0, 1, (2,), np.float64)),
    "tuple": spaces.Tuple([spaces.Discrete(2), spaces.Tuple([spaces.MultiBinary(2)])]),
}


def made(kind):
    rng = np.random.default_rng(0)
    if kind in SPACES:
        SPACES[kind].seed(0)
        rows = (SPACES[kind].sample() for _ in range(12))
        acting = {"actions": tree.tree_map(lambda *x: np.stack(x), *rows)}
        acting |= {"action_space": SPACES[kind]}
    else:
        labels = {"text": ["none", "=low", "high"], "numbers": [2.5, -1, 0]}[kind]
        acting = {"actions": np.array(labels * 4), "action_labels": labels, "action_name": "dose"}
    return Dataset(
        observations=np.c_[rng.normal(size=12), np.arange(12) % 2],
        rewards=rng.normal(size=12),
        terminated=np.arange(12) == 3,
        episode_id=[0, 0, 0, 0, 1, 2, 2, 2, 3, 3, 3, 3],
        observation_names=["lactate", "ward"],
        categories={"ward": ["ICU", "A/E"]},
        propensities=rng.uniform(0.1, 1, 12),
        steps=[0, 1, 2, 3, 0, 0, 1, 2, 0, 1, 2, 3],
        times=1.7e9 + 60.5 * np.arange(12),
        **acting,
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["text", "numbers", *SPACES])
def test_names_labels_propensities_and_actions_in_parts_come_back(kind, name, tmp_path):
    log = made(kind)
    write_dataset(log, tmp_path / name)
    back = load_dataset(tmp_path / name)
    assert_same(back, log)
    assert (back.naming(), back.action_space) == (log.naming(), log.action_space)
    for field in ("propensities", "steps", "times"):
        assert_trees_equal(getattr(back, field), getattr(log, field))
    assert_trees_equal(back.unfollowed[:5], log.unfollowed[:5])


def test_an_rlds_export_without_its_unfollowed_steps_is_refused(tmp_path):
    write_dataset(made("text"), tmp_path / "log")
    (tmp_path / "log/specope-unfollowed.bin").write_bytes(b"")
    with pytest.raises(DataError, match="cut off"):
        load_dataset(tmp_path / "log")


FAILING = """
import resource, signal, sys
import numpy as np
from specope.data import Dataset, write_dataset

noise = np.random.default_rng(0).normal(size=(5000, 9))
log = Dataset(noise, noise[:, 0], noise[:, 1], noise[::-1], episode_id=np.arange(5000) // 2500)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for limit in (100, 200_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, 200_000))
    for path in sys.argv[1:]:
        try:
            write_dataset(log, path)
        except OSError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It sets a limit on the size of files.")
def test_a_write_that_the_disk_refuses_gives_a_sentence_and_keeps_the_old_file(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    paths = [tmp_path / name for name in NAMES]
    for path in paths:
        write_dataset(made("text"), path)
    before = contents()
    run = subprocess.run(
        [sys.executable, "-B", "-c", FAILING, *paths], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    for line, path in zip(run.stdout.splitlines(), paths * 2, strict=True):
        assert f"nothing was replaced: '{path}'" in line
    assert contents() == before
