"""The examples of policy evaluation, and the README's code, run as they are printed."""

import re
import runpy
from pathlib import Path

import pytest

import specope

ROOT = Path(__file__).parents[1]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_quickstart():
    script = example("quickstart")
    result = script["main"]()
    env = specope.envs.make("mountain_car", noise=0.2)
    log = specope.record(env, script["push_along"], episodes=60)
    assert result.value == pytest.approx(log.episode_returns(0.99).mean(), abs=3)


@pytest.mark.slow
def test_icu_sepsis():
    comparison, task = example("icu_sepsis")["main"]()
    truths = [task.candidates[name].true_value for name in comparison.ranking]
    assert truths == sorted(truths, reverse=True)
    values = [comparison.results[name].value for name in comparison.ranking]
    assert values == pytest.approx(truths, abs=0.012)


@pytest.mark.slow
def test_pendulum():
    result, task = example("pendulum")["main"]()
    low, high = task.return_range
    assert result.value == pytest.approx(task.true_value, abs=0.03 * (high - low))


@pytest.mark.slow
def test_own_estimator():
    errors = example("own_estimator")["main"]()
    assert list(errors) == ["counts", "augspeciv", "lstd"]
    assert max(errors.values()) < 0.1


def test_the_readme(tmp_path, monkeypatch):
    (tmp_path / "datasets").symlink_to(ROOT / "datasets")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(block, names)
    assert names["result"].value == pytest.approx(names["task"].true_value, abs=0.05)
    assert names["comparison"].ranking == ["target", "random"]
