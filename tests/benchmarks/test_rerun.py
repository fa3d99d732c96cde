"""One command runs every benchmark, and no version reports another's cells."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks import __main__ as everything
from benchmarks import cells, intervals, paper, runner
from specope import __version__
from specope.paper import Report
from specope.paper.report import panels


@pytest.fixture
def started(monkeypatch):
    """Stands in for the benchmarks' processes, of which that of `speed` fails."""
    commands = {}

    def run(command, cwd):
        commands[command[2].removeprefix("benchmarks.")] = command[3:]
        return SimpleNamespace(returncode=command[2] == "benchmarks.speed")

    monkeypatch.setattr(everything, "subprocess", SimpleNamespace(run=run))
    return commands


def test_every_benchmark_runs_although_one_fails(started, tmp_path, capsys):
    assert everything.main(["--policies", str(tmp_path), "--zoo", str(tmp_path)]) == 1
    assert "speed: FAILED" in capsys.readouterr().out
    assert started["control"] == [f"--policies={tmp_path}", f"--zoo={tmp_path}"]
    folder = cells.ROOT / "benchmarks"
    commands = {path.parent.name for path in folder.glob("*/__main__.py")}
    commands |= {p.stem for p in folder.glob("[a-z]*.py") if "def main(" in p.read_text()}
    assert set(started) == commands - {"quick"}


def test_a_benchmark_that_lacks_its_folders_keeps_its_page(started, tmp_path, capsys):
    assert everything.main(["--only", "control", "noisy", "--zoo", str(tmp_path)]) == 0
    assert list(started) == ["noisy"]
    assert "control: skipped" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        everything.main(["--zoo", str(tmp_path / "missing")])
    assert "not a folder" in capsys.readouterr().err


def test_a_cell_of_another_version_is_not_found(tmp_path, monkeypatch):
    cell = cells.Cell(task="catch", regime="near", target=1, seed=0, method="lstd")
    cells.store(cell, tmp_path, {"version": cells.VERSION})
    assert cells.stored(cell, tmp_path)
    monkeypatch.setattr(cells, "__version__", "0.0.1")
    assert cells.stored(cell, tmp_path) is None


def test_a_page_resumes_within_a_version_and_says_which(tmp_path, monkeypatch):
    seeds, out = [], tmp_path / "out.md"

    def measure(seed):
        seeds.append(seed)
        yield intervals.Answer("Value", 0, seed, (-1, 1))

    monkeypatch.setattr(intervals, "PROBLEMS", {"A": intervals.Problem(measure, 1, "")})
    line = ["--cells", str(tmp_path), "--out", str(out)]
    intervals.main(line)
    intervals.main([*line, "--factor=2"])
    assert seeds == [1000, 1001]
    assert re.search(f"with specope {__version__} on .*(with|no) bfloat16", out.read_text())
    monkeypatch.setattr(runner, "__version__", "0.0.1")
    intervals.main(line)
    assert seeds == [1000, 1001, 1000]


def test_the_papers_figures_replace_only_those_that_the_manual_has(tmp_path, monkeypatch):
    figures = {name: panels(1, 1)[0] for name in ("shown", "unused")}
    monkeypatch.setitem(paper.STUDIES, "demand", lambda _: Report("text", [], figures))
    monkeypatch.setattr(runner, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(paper, "FIGURES", tmp_path)
    (tmp_path / "paper-shown.png").touch()
    assert paper.main(["--studies", "demand"]) == 0
    written = {p.relative_to(tmp_path) for p in tmp_path.rglob("*.*") if p.stat().st_size}
    assert written == {Path("paper-shown.png"), Path("results/paper/demand.md")}
