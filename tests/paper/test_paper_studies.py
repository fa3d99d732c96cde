import json
import sys
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from specope import npiv
from specope.cli.bench import bench
from specope.cli.command import command
from specope.datasets import designs
from specope.paper import (
    STUDIES,
    Runner,
    defaults,
    operators,
    policy_evaluation,
    run_study,
    sprites,
)
from specope.paper.cells import grid, read_cell
from specope.paper.fits import selected_error


def test_a_stopped_run_resumes_and_a_damaged_cell_is_redone(tmp_path):
    calls = []

    def square(n):
        calls.append(n)
        if calls == [0, 1, 2]:
            raise KeyboardInterrupt
        return {"square": n * n}

    runner, cells = Runner(tmp_path), grid(n=range(4))
    with pytest.raises(KeyboardInterrupt):
        runner.run(square, cells)
    assert [cell["square"] for cell in runner.run(square, cells)] == [0, 1, 4, 9]
    assert calls == [0, 1, 2, 2, 3]
    next(tmp_path.iterdir()).write_text('{"version": 1, "res')
    assert [cell["square"] for cell in runner.run(square, cells)] == [0, 1, 4, 9]
    assert len(calls) == 6


def test_version_1_cell_still_reads():
    assert read_cell(Path(__file__).with_name("cell-v1.json"))["square"] == 9


def test_selectors_do_not_see_the_true_error():
    cell = dict.fromkeys(["spectral_loss", "explained", "stage2_stderr"], (0.0, 0.0, 0.0))
    cell |= {"deltas": [0, 1, 2], "plausible": [True] * 3, "mse": [0.1, 0.2, 0.3]}
    cell |= {"alignment": [1, 2, 2], "stage2_loss": [3, 2, 1]}
    assert [selected_error(cell, rule) for rule in ("alignment", "stage2")] == [0.2, 0.3]


@pytest.fixture
def tiny(monkeypatch):
    """The real studies, with a few rows and a few training steps."""

    def shrink(module, name, maker):
        monkeypatch.setattr(module, name, lambda n, **settings: maker(200, **settings))

    shrink(operators, "synthetic_operator", designs.synthetic_operator)
    shrink(designs, "fourier_mode", designs.fourier_mode)
    shrink(designs, "demand", designs.demand)
    shrink(sprites, "make_design", lambda n, **k: designs.dsprites(n, n_test=50, **k))
    monkeypatch.setattr("specope.datasets.designs.sprite_design._CALIBRATION_ROWS", 50)
    monkeypatch.setattr(operators, "_C_ALPHA", (5.0,))
    monkeypatch.setattr(defaults, "_MODES", ((1, 0.3), (5, 0.3)))
    fit = npiv.IVEstimator.fit

    def brief(model, *data):
        short = {"steps": 1, "hidden": (8,)} if hasattr(model, "steps") else {}
        return fit(model.set_params(**short), *data)

    monkeypatch.setattr(npiv.IVEstimator, "fit", brief)


def invoke(*arguments):
    app = typer.Typer()
    app.command()(command(bench))
    return CliRunner().invoke(app, [*map(str, arguments), "--no-progress"])


@pytest.mark.usefixtures("tiny")
def test_every_iv_study_writes_its_table_and_figures(tmp_path):
    names = [name for name in STUDIES if not name.startswith("ope")]
    result = invoke(*names, "--out", tmp_path, "--seeds", 1, "--json")
    assert result.exit_code == 0, result.output
    studies = json.loads(result.stdout)
    assert list(studies) == names
    for study in studies.values():
        for path in map(Path, study["files"]):
            assert path.read_bytes().startswith((b"# ", b'{"version": 1', b"\x89PNG"))
    assert "on drawn sprites" in (tmp_path / "dsprites.md").read_text()
    stored = json.loads((tmp_path / "fourier.json").read_text())["cells"]
    assert f"| {stored[0]['SpecIV']:.3g} |" in (tmp_path / "fourier.md").read_text()


def test_an_unknown_study_is_refused_before_any_work(tmp_path):
    result = invoke("fourier", "sprites", "--out", tmp_path / "out")
    assert result.exit_code == 1
    assert "no study 'sprites'" in result.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("method", policy_evaluation.METHODS)
def test_every_method_takes_its_search_settings(method, tmp_path, monkeypatch):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path))
    settings = {
        name: values[0] for name, values in policy_evaluation.SPACES.get(method, {}).items()
    }
    cell = policy_evaluation.ope_cell(
        "catch", 0.2, 0, method, 500, settings | {"steps": 2, "max_iterations": 2}
    )
    assert cell["error"] == abs(cell["value"] - cell["truth"]) < 2


def test_the_search_keeps_the_least_stage2_loss_and_resumes(tmp_path, monkeypatch):
    calls = []

    def ope_cell(settings, **_):
        calls.append(settings)
        loss = settings.get("learning_rate", 0.5)
        numbers = {"value": 2 - loss, "truth": 1.0, "error": 1 - loss, "error_percent": 1.0}
        return numbers | {"stage2_loss": loss}

    monkeypatch.setattr(policy_evaluation, "ope_cell", ope_cell)
    monkeypatch.setattr(policy_evaluation, "TASKS", ("catch",))
    runner = Runner(tmp_path, seeds=1)
    *trials, kept, _, _ = run_study("ope-search", runner, tmp_path)[0].cells
    losses = [cell["stage2_loss"] for cell in trials if cell["method"] == kept["method"]]
    assert kept["stage2_loss"] == min(losses) < max(losses)
    done = len(calls)
    STUDIES["ope-search"](runner)
    assert len(calls) == done
    assert "| catch | 0.5 ± 0 |" in STUDIES["ope"](runner).text

    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(ImportError, match=r"\[bench\]"):
        STUDIES["ope-search"](runner)
