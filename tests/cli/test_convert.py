from pathlib import Path

import numpy as np
import pytest

from specope.data import load_dataset
from specope.data.tables import writer


@pytest.mark.parametrize(
    "output",
    ["a.parquet", "a.csv.gz", "a.specope", "a.npz", "a.hdf5", "rlds", "a.bin --format npz"],
)
def test_the_output_holds_the_same_transitions(run, output):
    assert run(f"convert steps.csv {output} --json").json()["transitions"] == 108
    found, wanted = load_dataset(output.split()[0]), load_dataset("steps.csv")
    for name in ("observations", "actions", "rewards", "terminated", "initial_observations"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


def test_overwriting_needs_the_flag(run):
    Path("old.csv").write_text("precious")
    assert "--force" in run("convert steps.csv old.csv").error()
    assert Path("old.csv").read_text() == "precious"
    assert "108 transitions" in run("convert steps.csv old.csv --force").out
    assert len(load_dataset("old.csv")) == 108


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("./steps.csv --force", "the log itself"),
        (". --force", "the log itself"),
        ("absent/a.csv", "no folder"),
        ("a.xlsx", "Choose one of"),
        ("a.csv --format excel", "Choose one of"),
    ],
)
def test_a_bad_output_is_refused_and_nothing_changes(run, folder, output, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(f"convert steps.csv {output}").error()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_ctrl_c_leaves_no_partial_file(run, folder, monkeypatch):
    def interrupted(dataset, path):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(writer, "write_parquet", interrupted)
    before = set(folder.iterdir())
    result = run("convert steps.csv a.parquet")
    assert (result.code, result.out, result.err) == (130, "", "Interrupted.\n")
    assert set(folder.iterdir()) == before
