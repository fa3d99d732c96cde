import pytest

from specope import datasets


@pytest.fixture(autouse=True)
def _cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))


def test_the_estimate_stands_beside_the_true_value(run):
    line = "demo --task catch --size 5000 --noise 0.1 --seed 2 --method lstd"
    (row,) = run(f"{line} --json").json()["tasks"]
    task = datasets.load("catch", regime="near", noise=0.1, seed=2, size=5000)
    assert (row["true_value"], row["transitions"]) == (task.true_value, len(task.dataset))
    assert row["error"] == row["value"] - row["true_value"]
    assert abs(row["error"]) < 0.15
    shown = run(line).out.splitlines()[1]
    assert f"{row['value']:.3f}  " in shown
    assert f"{task.true_value:.3f}  " in shown


@pytest.mark.parametrize("flag", ["--task pong", "--regime far", "--noise 2", "--size 0"])
def test_a_bad_flag_is_named(run, flag):
    assert flag.split()[0] in run(f"demo {flag}").error()
