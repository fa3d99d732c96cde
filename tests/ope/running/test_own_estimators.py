"""An estimator that offers only the protocol, in every place where a built-in one works."""

import dataclasses
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import toys

from specope import IterativeNPIVEvaluator, compare_policies, evaluate_policy, load_result, sweep
from specope.ope import Estimate, EstimatorError, Problem
from specope.support.digests import digest_of_object

CALLS = []
COINS = {"rare": toys.coin(0.2), "often": toys.coin(0.8)}


class MeanAction:
    """Right on Switch, where the value is 9 times the chance of action 1."""

    name = "mean-action"

    def __init__(self, scale=9.0):
        self.scale = scale

    def estimate(self, problem):
        CALLS.append(problem.name)
        chance = problem.policy(problem.dataset.observations)[:, 1].mean()
        return Estimate(value=self.scale * chance, stderr=0.1, notes=[f"pid {os.getpid()}"])


class Returns:
    def __init__(self, answer, name="mine"):
        self.answer, self.name = answer, name

    def estimate(self, problem):
        return self.answer(problem) if callable(self.answer) else self.answer


def evaluate(answer, pi=COINS["often"], name="mine"):
    return evaluate_policy(toys.switch(20), pi, 0.9, method=Returns(answer, name))


@pytest.fixture(autouse=True)
def _no_calls_yet():
    CALLS.clear()


@pytest.mark.parametrize(
    "arguments", [{"method": MeanAction(5)}, {"method": MeanAction, "scale": 5}]
)
def test_the_library_makes_the_result(arguments):
    log = toys.switch() | {"notes": ["A column was not used."]}
    result = evaluate_policy(log, toys.coin(0.8), 0.9, **arguments)
    assert (result.method, result.reliable, result.stderr) == ("mean-action", True, 0.1)
    assert result.interval == pytest.approx((4 - 0.196, 4 + 0.196), abs=1e-4)
    assert result.warnings[0] == "A column was not used."
    assert (result.diagnostics.n_rows, result.diagnostics.effective_share) == (4000, None)
    with pytest.raises(ValueError, match="'mean-action' gave none"):
        result.q([[0.0]], [1])


@pytest.mark.parametrize(
    ("fields", "pi", "warning"),
    [
        ({"doubts": ["The moon is full."]}, toys.coin(1), "The moon is full."),
        ({"value": 11}, toys.coin(1), "outside the range"),
        ({"stderr": 2}, toys.coin(1), "only good to about 3.92"),
        ({}, lambda s: np.full(len(s), 2), "takes action 2"),
    ],
)
def test_its_doubts_and_the_librarys_make_it_unreliable(fields, pi, warning):
    result = evaluate(Estimate(**{"value": 5, "stderr": 0} | fields), pi)
    assert not result.reliable
    assert [warning in sentence for sentence in result.warnings] == [True]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda problem: {}["x"], "failed with KeyError: 'x'"),
        (lambda problem: sys.exit(0), "failed with SystemExit"),
        (4.5, "returned a float"),
        (Estimate(value=np.nan, stderr=0.1), "`value` nan"),
        (Estimate(value=np.ones(2), stderr=0.1), "`value` array"),
        (Estimate(value="4", stderr=0.1), "`value` '4'"),
        (Estimate(value=4, stderr=np.inf), "`stderr` inf"),
        (Estimate(value=4, stderr=-1), "`stderr` -1"),
        (Estimate(value=4, stderr=1, influence=[0.1]), r"shape than \(20,\)"),
        (Estimate(value=4, stderr=1, history=[np.nan]), "`history`"),
        (Estimate(value=4, stderr=1, doubts="One."), "list of sentences"),
        (Estimate(value=4, stderr=1, q=np.ones(2)), "`q`"),
    ],
)
def test_a_fault_names_the_estimator(answer, message):
    with pytest.raises(
        EstimatorError, match=f"The estimator 'mine', on the policy 'pi', .*{message}"
    ):
        evaluate(answer)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": object()}, "a `name` and a method"),
        ({"method": Returns(0, name="")}, "a `name` and a method"),
        ({"method": MeanAction(), "steps": 3}, "already made, so it cannot take steps"),
        ({"method": MeanAction, "steps": 3}, "MeanAction cannot take .*steps"),
        ({"method": IterativeNPIVEvaluator(0.5)}, "the evaluator's is 0.5"),
        ({"method": MeanAction(), "gamma": 1}, "no row of the log is `terminated`"),
        ({"method": MeanAction(), "pi": lambda s: np.ones((len(s), 2))}, "sum"),
    ],
)
def test_bad_input_is_refused_before_it_runs(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate_policy(**{"dataset": toys.switch(5), "pi": toys.coin(1), "gamma": 0.9} | arguments)
    assert not CALLS


def test_it_may_train_draw_and_use_threads_and_the_seed_decides():
    def train(problem):
        weight = torch.randn((), requires_grad=True)
        weight.square().backward()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(problem.policy, problem.dataset.observations).result(timeout=10)
        value = weight.grad + np.random.random()  # noqa: NPY002
        return Estimate(value=value, stderr=weight.abs(), history=weight.repeat(2))

    before = torch.get_rng_state()
    log, method = toys.switch(5), Returns(train)
    a, b, c = (evaluate_policy(log, toys.coin(1), 0.9, method=method, seed=s) for s in (1, 1, 2))
    assert a.to_dict() == b.to_dict()
    assert a.value != c.value
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("scale", "gap_stderr"), [(None, 0.5 * 2**0.5), (0.3, 0.4 * 2**0.5), (9, 0)]
)
def test_shared_influence_cancels_in_a_difference(scale, gap_stderr):
    influence = None if scale is None else scale * np.resize([3, 1], 20) / 20**0.5
    method = Returns(Estimate(value=4, stderr=0.5, influence=influence))
    table = compare_policies(toys.switch(20), COINS, 0.9, method=method)
    assert table.results["rare"].stderr == 0.5
    assert ("paired" in table.plot().axes[1].get_title("left")) == (scale is not None)
    assert table.difference("often", "rare").stderr == pytest.approx(gap_stderr, abs=1e-7)


def test_estimate_many_gets_all_the_policies_unless_a_subclass_outdates_it():
    class Many(MeanAction):
        def estimate_many(self, problems):
            return [Estimate(value=i, stderr=0) for i, _ in enumerate(problems)][: self.scale]

    class Newer(Many):
        def estimate(self, problem):
            return Estimate(value=7, stderr=0)

    def values(method):
        table = compare_policies(toys.switch(5), COINS, 0.9, method=method)
        return [result.value for result in table.results.values()]

    assert (values(Many(2)), values(Newer(2))) == ([0, 1], [7, 7])
    with pytest.raises(EstimatorError, match="'rare', 'often', returned 1 estimates"):
        values(Many(1))


def test_a_subclass_or_a_wrapper_can_build_on_the_loop(tmp_path):
    class Shifted(IterativeNPIVEvaluator):
        name = "shifted"

        def estimate(self, problem):
            found = super().estimate(problem)
            return dataclasses.replace(found, value=found.value - 1, stderr=0.25)

    log, policies = toys.switch(), {str(p): toys.coin(p) for p in (0.2, 0.4, 0.6, 0.8)}
    result = compare_policies(log, policies, 0.9, method=Shifted(steps=2)).results["0.8"]
    assert (result.value, *result.interval) == pytest.approx((6.2, 5.71, 6.69), abs=1e-3)
    result.save(tmp_path / "result")
    assert load_result(tmp_path / "result").q([[0]], [1]) == pytest.approx(0.9 + 0.9 * 7.2)


def test_a_built_in_estimate_is_what_evaluate_policy_reports(drift, policies, quick):
    problem = Problem(drift, policies["random"], 0.9, seed=4)
    problem.policy(drift.observations)  # Earlier draws must not matter.
    estimate = IterativeNPIVEvaluator(simulator=False, **quick).estimate(problem)
    result = evaluate_policy(drift, policies["random"], 0.9, seed=4, simulator=False, **quick)
    assert (estimate.value, estimate.stderr) == (result.value, result.stderr)


def test_it_is_shown_and_saved_and_its_text_stays_text(tmp_path):
    name = "<b>$x$\x1b[2J"
    answer = Estimate(value=5, stderr=0.1, history=[1, 5], q=lambda s, a: np.add(a, 1.0))
    for shown in (
        evaluate(answer, name=name),
        evaluate(Estimate(value=5, stderr=0), name=name),
        compare_policies(toys.switch(5), COINS, 0.9, method=Returns(answer, name)),
    ):
        shown.save(tmp_path / "saved")
        loaded = load_result(tmp_path / "saved")
        assert loaded.to_dict() == shown.to_dict()
        loaded.report(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        assert "&lt;b&gt;$x$" in page
        assert "None" not in page
        assert "\x1b" not in page + str(loaded)
    assert len(evaluate(answer).plot().axes) == 2
    assert evaluate(answer).q([[0.0]], [1]) == [2]
    with pytest.raises(ValueError, match="a saved result cannot hold"):
        loaded.results["rare"].q([[0.0]], [1])


@pytest.mark.slow
def test_a_race_on_workers_resumes_from_its_checkpoint(tmp_path):
    def race(scale, **options):
        entries = [{"method": MeanAction(scale)}, {"method": "augspeciv"}]
        options |= {"seeds": [0, 1], "settings": entries, "checkpoint": tmp_path, "steps": 2}
        return sweep(toys.switch(), COINS, 0.9, **options)

    first = race(9, n_jobs=2)
    assert list(first.to_frame()["value"]) == pytest.approx([1.8] * 4 + [7.2] * 4)
    assert first.results["rare", 0, 0].warnings != (f"pid {os.getpid()}",)
    assert "setting 0: {'method': 'mean-action'}" in str(first)
    assert (race(9).results, CALLS) == (first.results, [])
    assert race(5).results["often", 1, 0].value == pytest.approx(4)
    assert len(CALLS) == 4


def test_faults_come_back_from_workers():
    method = Returns(Estimate(value=np.nan, stderr=0))
    with pytest.raises(EstimatorError, match=r"'mine'.*`value` nan"):
        compare_policies(toys.switch(5), COINS, 0.9, method=method, n_jobs=2)
    with pytest.raises(ValueError, match="cannot be sent to a worker with the estimator 'mine'"):
        compare_policies(toys.switch(5), COINS, 0.9, method=Returns(threading.Lock()), n_jobs=2)


def test_a_key_tells_estimators_apart_by_their_attributes_and_code():
    def made(scale, shift=0):
        class Local:
            offset = shift

            def estimate(self, problem):
                return scale, Local

        return Local()

    def variants():
        layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
        layer.weight.fill_(1)
        answers = [1, 2, lambda p: 1, lambda p: 2, np.ones(2), np.zeros(2), threading.Lock(), layer]
        return [*map(Returns, answers), made(1), made(2), made(1, 1)]

    keys = list(map(digest_of_object, variants()))
    assert len(set(keys)) == len(keys)
    assert list(map(digest_of_object, variants())) == keys


@pytest.mark.slow
def test_a_key_is_the_same_in_another_process_until_the_file_changes(tmp_path):
    script = tmp_path / "script.py"
    text = (
        "from specope.support.digests import digest_of_object\n"
        "CONFIG = {'rate': 1}\n"
        "class Mine:\n"
        "    def __init__(self): self.parts = {'a', 'b', 'c', 'd', 'e'}\n"
        "    def estimate(self, problem): return CONFIG, problem in {'x', 'y', 'z'}\n"
        "print(digest_of_object(Mine()))\n"
    )
    keys = []
    for number, own in enumerate([text, text, text.replace("1", "2")]):
        script.write_text(own)
        environment = os.environ | {"PYTHONHASHSEED": str(number)}
        keys.append(subprocess.check_output([sys.executable, script], env=environment))
    assert keys[0] == keys[1] != keys[2]
