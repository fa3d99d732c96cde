"""The benchmark of all methods scores what a method gives."""

from benchmarks import methods
from specope import datasets, evaluate_policy


def test_the_error_is_a_share_of_the_range_of_returns(tmp_path, monkeypatch):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path))
    monkeypatch.setitem(methods.SIZES, "catch", 2000)
    line = f"--tasks catch --methods lstd wis --cells {tmp_path} --out {tmp_path / 'out.md'}"
    assert methods.main(line.split()) == 0
    task = datasets.load("catch", regime="near", size=2000, target=1, seed=400)
    value = evaluate_policy(task.dataset, task.policy, task.gamma, method="lstd", seed=400).value
    error = abs(value - task.true_value) / (task.return_range[1] - task.return_range[0])
    assert f"| lstd | {error:.2%} | {error:.2%} |" in (tmp_path / "out.md").read_text()
