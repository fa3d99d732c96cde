"""The quick cut runs each family, and sets it beside a stored run."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from benchmarks import cells, noisy, quick
from benchmarks.control import cells as control_cells
from benchmarks.control import tasks


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the status, the table's cells by row, and stderr. Every estimate errs by `miss`."""

    def run(line="", miss=1.0):
        result = {"estimate": miss, "true_value": 0, "interval": [miss - 2, miss + 2]}
        result |= {"reliable": True, "version": cells.VERSION, "cpu_seconds": 4}

        def control(cell, python, dope, zoo):
            if cell.task == "walker2d":
                raise RuntimeError("it broke")
            spread = 20 if cell.task == "hopper" else 10
            return result | {"spread": spread, "results": {"a": result, "b": result}}

        hit = {"error": miss, "held": True, "width": 3, "reliable": False, "seconds": 5}
        monkeypatch.setattr(noisy, "quick_cut", lambda: [hit, hit | {"error": 0, "held": False}])
        monkeypatch.setattr(cells, "measure", lambda cell, python: result | {"range": 100})
        monkeypatch.setattr(control_cells, "measure", control)
        status = quick.main([f"--stored={tmp_path / 'quick.json'}", *line.split()])
        out, err = capsys.readouterr()
        rows = [[cell.strip() for cell in row.split("  ") if cell] for row in out.splitlines()]
        return status, {row[0]: row[1:] for row in rows[2:-1]}, err

    return run


def test_with_no_folder_it_runs_the_rest_and_says_what_it_skipped(run, tmp_path):
    status, rows, err = run()
    assert status == 0
    assert rows == {
        "noisy": ["0.5000 (-)", "1/2 (-)", "3.0000 (-)", "0/2 (-)", "10 (-)"],
        "bsuite": ["0.0100 (-)", "6/6 (-)", "0.0400 (-)", "6/6 (-)", "24 (-)"],
        "lunar_lander": ["0.1000 (-)", "2/2 (-)", "0.4000 (-)", "2/2 (-)", "4 (-)"],
    }
    assert "Skipping hopper, halfcheetah, walker2d, which need --policies FOLDER." in err
    assert "Skipping ant, bipedal, zoo_walker, which need --zoo FOLDER." in err
    assert not (tmp_path / "quick.json").exists()


def test_storing_replaces_only_what_ran(run):
    run("--families noisy bsuite --store")
    _, rows, _ = run("--families bsuite --store", miss=3)
    assert list(rows) == ["bsuite"]
    assert rows["bsuite"][:2] == ["0.0300 (0.0100)", "0/6 (6/6)"]
    _, rows, _ = run("--families noisy bsuite", miss=2)
    assert (rows["noisy"][0], rows["bsuite"][0]) == ("1.0000 (0.5000)", "0.0200 (0.0300)")
    assert run("--families bsuite --size 50")[1]["bsuite"][0] == "0.0100 (-)"


def test_dope_has_a_mean_of_its_own_and_a_failed_task_is_not_stored(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "read_dope", lambda folder, stem: tasks.read_lander())
    status, rows, err = run("--families control --policies dope --store")
    assert status == 1
    assert "No figures for walker2d" in err
    assert rows["control, DOPE"] == ["0.0750 (-)", "4/4 (-)", "0.3000 (-)", "4/4 (-)", "8 (-)"]
    stored = json.loads((tmp_path / "quick.json").read_text())
    assert list(stored) == ["hopper", "halfcheetah", "lunar_lander"]


def test_a_wrong_folder_is_refused_before_anything_runs(run, tmp_path):
    status, rows, err = run(f"--zoo {tmp_path}")
    assert (status, rows) == (2, {})
    assert err.startswith("There is no *.npz")


@pytest.mark.slow
def test_a_cells_process_measures_the_specope_on_pythonpath(tmp_path):
    shutil.copytree(cells.ROOT / "specope", tmp_path / "specope")
    with (tmp_path / "specope" / "__init__.py").open("a") as file:
        file.write("import os\nif 'IN_CELL' in os.environ: raise SystemExit('the copy ran')\n")
        file.write("os.environ['IN_CELL'] = '1'\n")
    env = {"PYTHONPATH": f"{tmp_path}{os.pathsep}.", "SPECOPE_CACHE": str(tmp_path / "cache")}
    line = "-P -m benchmarks.quick --families bsuite --size 200"
    ran = subprocess.run(
        [sys.executable, *line.split()],
        cwd=cells.ROOT,
        env=os.environ | env,
        capture_output=True,
        text=True,
    )
    assert f"from {tmp_path / 'specope'}" in ran.stdout
    assert ran.stderr.count("the copy ran") == 6
