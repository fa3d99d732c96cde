"""The benchmark selects, scores, stores and resumes its cells."""

import importlib.util
import json
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import accuracy, cells, measure, report
from specope import datasets

SMALL = "--tasks catch --regimes near --targets 0 --seeds 0 --size 900"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def bench(tmp_path):
    folders = ["--cells", str(tmp_path / "cells"), "--out", str(tmp_path / "out")]
    return lambda line: accuracy.main([*line.split(), *folders])


@pytest.fixture
def started(monkeypatch):
    """Stands in for the cells' processes, and lists the methods that they were started for."""
    methods = []

    def process(command, **options):
        methods.append(json.loads(command[3])["method"])
        cost = {"wall_seconds": 1, "cpu_seconds": 1, "peak_mib": 1}
        command[4].write_text(
            json.dumps({"estimate": 0, "interval": [0, 1], "reliable": True, **cost})
        )
        return SimpleNamespace(returncode=methods[-1] == "broken", stderr="it broke")

    monkeypatch.setattr(cells, "subprocess", SimpleNamespace(run=process))
    monkeypatch.setattr(cells, "peer_python", lambda folder: folder)
    return methods


def record(**fields):
    cell = vars(cells.Cell(task="catch", regime="near", target=1, seed=0, method="augspeciv"))
    cost = {"wall_seconds": 2, "cpu_seconds": 2, "peak_mib": 300}
    return {**cell, **cost, "range": 10, "true_value": 1, "reliable": True, **fields}


def test_the_default_plan_holds_out_the_tuning_target_and_gives_fqe_three_logs():
    plan = accuracy.plan(accuracy.parse([]))
    assert {cell.target for cell in plan} == {1, 2}
    peers = [cell for cell in plan if cell.method == "d3rlpy"]
    assert len({cell.task for cell in peers}) == len(peers) == 3
    assert {cell.regime for cell in peers} == {"offline"}
    assert len(plan) == 3 + 2 * 8 + 5


def test_a_run_resumes_and_redo_keeps_fqe(bench, started, tmp_path):
    def newly_started(options):
        started.clear()
        assert bench(f"{SMALL} --kinds value {options}") == 0
        return started

    assert newly_started("") == ["augspeciv", "d3rlpy"]
    assert newly_started("") == []
    assert newly_started("--redo") == ["augspeciv"]
    assert newly_started("--redo all") == ["augspeciv", "d3rlpy"]
    next((tmp_path / "cells").glob("*d3rlpy*")).write_text('{"version": 1, "est')
    assert newly_started("") == ["d3rlpy"]
    assert newly_started("--set delta=0 update=explicit") == ["augspeciv"]
    ours, _ = json.loads((tmp_path / "out.json").read_text())
    assert ours["settings"] == {"delta": 0, "update": "explicit"}
    assert ours["error"] == -datasets.load("catch", size=1).true_value


def test_a_failed_cell_is_reported_and_the_rest_are_kept(bench, started, tmp_path, capsys):
    assert bench(f"{SMALL} --kinds value --methods broken lstd") == 1
    assert "it broke" in capsys.readouterr().err
    assert "Incomplete: 1 " in (tmp_path / "out.md").read_text()
    assert len(list((tmp_path / "cells").iterdir())) == 1


def test_the_tables_hold_the_right_figures():
    text = report.markdown(
        [
            record(error=0.2, interval=[0.9, 1.5]),
            record(error=-0.6, interval=[0.3, 0.5], seed=1, wall_seconds=4, cpu_seconds=4),
            record(error=-1.0, interval=[-1, 0.9], seed=2, reliable=False),
            record(error=-0.5, method="d3rlpy", wall_seconds=30, cpu_seconds=20),
        ]
    )
    assert "| catch near | augspeciv | 0.6 (6.00%) | 1/3 | 6.0% | 2/3 | 1 | 2.7 | 300 |" in text
    assert "| augspeciv | 1 | 0.2 (2.00%) | 0.5 (5.00%) | 2.0 | 30.0 | 15.0 | 10.0 |" in text
    assert "1 of the runs had to wait" in text


def test_a_ranking_is_scored_against_the_true_order():
    truths = {"a": 3, "b": 2, "c": 0}
    candidates = {name: SimpleNamespace(true_value=value) for name, value in truths.items()}
    measured = {
        "ranking": ["b", "a", "c"],
        "candidates": {name: {"estimate": 1, "interval": [-1, 2.5]} for name in truths},
    }
    scored = cells.score(measured, SimpleNamespace(return_range=(-5, 5), candidates=candidates))
    assert (scored["rank_correlation"], scored["regret"]) == pytest.approx((0.5, 0.1))
    assert "| 0.500 | 10.00% | 10.00% | 13.33% | 20.00% | 2/3 |" in report.markdown(
        [record(kind="ranking", **scored)]
    )


@pytest.mark.slow
def test_a_real_cell_runs_in_its_own_process(bench, tmp_path):
    assert bench(f"{SMALL} --size 9000 --kinds value --methods lstd") == 0
    (result,) = json.loads((tmp_path / "out.json").read_text())
    assert result["interval"][0] < result["estimate"] < result["interval"][1]
    assert abs(result["error"]) < 0.5
    assert min(result["wall_seconds"], result["cpu_seconds"], result["peak_mib"]) > 0


@pytest.mark.slow
def test_a_real_ranking_cell_orders_the_candidates():
    cell = cells.Cell(kind="ranking", task="catch", regime="mixed", target=0, seed=0, method="lstd")
    assert cells.score(measure.measure(cell), cell.load())["rank_correlation"] > 0.8


@pytest.mark.skipif(not importlib.util.find_spec("d3rlpy"), reason="needs d3rlpy's environment")
@pytest.mark.parametrize("discrete", [True, False])
def test_d3rlpy_is_set_up_to_reach_a_known_value(discrete):
    """The next state is the action, the reward is 100 times the state, and episodes are cut."""
    from benchmarks.d3rlpy_fqe import estimate
    from specope.data import Dataset

    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(500, 4)) if discrete else rng.uniform(0, 1, (500, 4))
    states = np.hstack([np.zeros((500, 1)), actions]).astype(np.float32)
    log = Dataset(
        states[:, :-1].reshape(-1, 1),
        actions.ravel(),
        100 * states[:, :-1].ravel(),
        states[:, 1:].reshape(-1, 1),
        truncated=np.arange(2000) % 4 == 3,
    )
    output = np.array([0.7, 0.3]) if discrete else np.float32([0.3])
    value = estimate(log, lambda seen: np.tile(output, (len(seen), 1)), 0.5, seed=0, steps=800)
    assert value == pytest.approx(30, abs=3)
