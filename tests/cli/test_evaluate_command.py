"""`evaluate` and `compare` on Switch, where always taking action 1 is worth 9."""

from pathlib import Path

import numpy as np
import pytest

import specope
from specope.cli.terminal import to_json
from specope.cli.values import parse_pairs

EVALUATE = "evaluate switch.csv --gamma 0.9 --method lstd"
COMPARE = "compare switch.csv --gamma 0.9 --method lstd"


def test_json_holds_the_librarys_result_and_nothing_the_policy_prints(run):
    result = run("evaluate switch.csv --policy agents:always --gamma 0.9 --seed 3 --json")
    wanted = specope.evaluate_policy("switch.csv", lambda s: np.ones(len(s), int), 0.9, seed=3)
    assert result.json()["value"] == wanted.value == pytest.approx(9, abs=0.1)
    assert result.json()["interval"] == list(wanted.interval)
    for source in ("print", "compiled code", "a call"):
        assert f"noise from {source}" in result.err


@pytest.mark.parametrize(
    "spec", ["agents.py:always", "agents:agent", "agents:Agent()", "lab/a-1.py:pi", "lab.json:pi"]
)
def test_ways_to_name_a_policy(run, spec):
    Path("lab").mkdir()
    Path("lab/json.py").write_text("from agents import always as pi")
    Path("lab/neighbour.py").write_text("from agents import always")
    Path("lab/a-1.py").write_text("from neighbour import always as pi")
    assert run(f"{EVALUATE} --json --policy {spec}").json()["value"] == pytest.approx(9, abs=0.1)


def test_a_local_module_may_share_its_name_with_a_loaded_one(run):
    Path("random.py").write_text("from agents import never as pi")
    assert run(f"{EVALUATE} --json --policy random:pi").json()["value"] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("agents", "module:name"),
        ("absent:pi", "no module 'absent'"),
        ("absent.py:pi", "no file absent.py"),
        ("agents:allways", "Did you mean 'always'"),
        ("agents:Agent", "is a class"),
        ("agents:broken", "KeyError: 'velocity'"),
        ("agents:exits", "called exit"),
        ("needy:pi", "No module named 'absent'"),
        ("garbled:pi", "SyntaxError"),
        ("script:pi", "__main__"),
    ],
)
def test_a_faulty_policy_gets_a_message(run, spec, message):
    Path("needy.py").write_text("import absent")
    Path("garbled.py").write_text("def pi(:")
    Path("script.py").write_text("raise SystemExit(0)")
    assert message in run(f"{EVALUATE} --json --policy {spec}").error()


def test_debug_shows_where_the_policy_failed(run):
    assert "--debug" in run(f"{EVALUATE} --policy agents:broken").error()
    result = run(f"{EVALUATE} --policy agents:broken --debug")
    assert result.code == 1
    assert 'return {}["velocity"]' in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gamma 1.5", "--gamma is 1.5"),
        ("--gamma nan", "--gamma is nan"),
        ("--report absent/a.html", "no folder"),
        ("--save .", "not a file"),
        ("--save switch.csv", "uses it already"),
        ("--report agents.py", "uses it already"),
        ("--save a --report a", "uses it already"),
        ("--set steps", "KEY=VALUE"),
        ("--set seed=1", "Use --seed"),
    ],
)
def test_bad_flags_are_refused_before_any_work(run, flags, message):
    result = run(f"{EVALUATE} --policy agents:always {flags}")
    assert message in result.error()
    assert "noise" not in result.err


@pytest.mark.parametrize("flags", ["--method magic", "--set magic=1"])
def test_an_unknown_method_or_setting_is_named(run, flags):
    assert "magic" in run(f"{EVALUATE} --policy agents:always {flags}").error()


def test_a_setting_reaches_the_estimator_and_is_named_as_a_flag(run):
    message = run(f"{EVALUATE} --policy agents:always --set n-fits=0").error()
    assert "--set n_fits is 0" in message


def test_settings_are_typed():
    pairs = ["a=3", "b=1e-3", "c=False", "d=auto", "hidden-sizes=64,64", "e=none", "f=os.getpid()"]
    values = [3, 0.001, False, "auto", (64, 64), None, "os.getpid()"]
    assert list(parse_pairs(pairs, "--set").values()) == values


def test_json_is_strict():
    text = to_json({"a": (np.float32("nan"), np.array([np.inf, 1.0])), "b": np.True_})
    assert "".join(text.split()) == '{"a":[null,[null,1.0]],"b":true}'


@pytest.mark.slow
def test_report_and_save(run):
    result = run(
        f"{EVALUATE} --policy agents:always --json --report a.html --no-cross-check --save a.result"
    )
    assert specope.load_result("a.result").value == result.json()["value"]
    assert "<html" in Path("a.html").read_text()


def test_ctrl_c_writes_nothing(run):
    result = run(f"{EVALUATE} --policy agents:interrupted --save a.result")
    assert (result.code, result.out) == (130, "")
    assert not Path("a.result").exists()


def test_compare_ranks_policies_by_their_labels(run):
    line = f"{COMPARE} --policy agents:never --policy [b]p=1=agents:always"
    assert run(f"{line} --json").json()["ranking"] == ["[b]p=1", "never"]
    assert "[b]p=1" in run(f"{line} --report a.html --no-cross-check --save a.result").out
    assert specope.load_result("a.result").ranking[1] == "never"
    assert "never" in Path("a.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--policy agents:never", "at least twice"),
        ("--policy a=agents:never --policy a=agents:always", "called 'a'"),
        ("--policy a=agents:never --policy \x1b[2J=agents:always", "control characters"),
    ],
)
def test_compare_needs_distinct_policies(run, flags, message):
    assert message in run(f"{COMPARE} {flags}").error()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--jobs 0", "--jobs is 0"),
        ("--backend dask", "--backend is 'dask'"),
        ("--set n_jobs=2", "Use --jobs."),
    ],
)
def test_worker_flags_are_named_in_errors(run, flags, message):
    assert message in run(f"evaluate switch.csv --policy agents:always --gamma 0.9 {flags}").error()


OWN = """
from specope.ope import Estimate


class Mine:
    name = "mine"

    def __init__(self, scale=9):
        self.scale = scale

    def estimate(self, problem):
        chance = problem.policy(problem.dataset.observations)[:, 1].mean()
        return Estimate(value=81 / self.scale * float(chance), stderr=0.1)


mine = Mine()
"""


def test_a_users_estimator_by_its_class_or_an_instance(run):
    Path("own.py").write_text(OWN)
    line = "evaluate switch.csv --gamma 0.9 --policy agents:always --json --method"
    for spec, value in (("own:mine", 9), ("own.py:Mine()", 9), ("own:Mine --set scale=27", 3)):
        result = run(f"{line} {spec} --report page.html --no-cross-check --save kept").json()
        assert (result["method"], result["value"]) == ("mine", value)
    assert "Did you mean 'mine'" in run(f"{line} own:mines").error()
    assert "file.py:name" in run(f"{line} own.py").error()
    assert "uses it already" in run(f"{line} own:mine --save own.py").error()
    line = "compare switch.csv --gamma 0.9 --policy agents:never --policy agents:always --json"
    assert run(f"{line} --method own:Mine --checkpoint fits").json()["ranking"][0] == "always"
    assert (
        "'mine', on the policy 'never', failed with Zero"
        in run(f"{line} --method own:Mine --set scale=0").error()
    )


def test_backtest(run):
    found = run("backtest switch.csv --gamma 0.9 --method lstd --json").json()
    assert (found["passed"], found["result"]["method"]) == (True, "lstd")
    assert found["observed"] == pytest.approx(4.5, abs=0.6)
    assert "at least 10 episodes" in run("backtest steps.csv --gamma 0.9").error()
