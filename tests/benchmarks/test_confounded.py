"""The confounded problems of the benchmark of hidden state."""

from dataclasses import replace

import pytest

from benchmarks.hidden import FAMILIES, PROBLEMS
from benchmarks.hidden.report import summary, table
from specope import LOGGED, compare_policies, evaluate_policy


def test_the_sieve_nears_the_true_value_where_its_polynomials_are_exact():
    problem = PROBLEMS["frailty"]
    log = replace(problem, episodes=20_000).log(0)
    found = FAMILIES["proxies"].methods["Linear sieve"](problem, log, problem.policies["never"])
    assert found["value"] == pytest.approx(-0.67, abs=0.5)


def test_the_table_scales_errors_by_the_spread_and_counts_misleading_results():
    shared = {"policy": "a", "seconds": 1.0, "reliable": True}
    records = [{"value": value, "interval": [value - 1, value + 1], **shared} for value in (0, 2)]
    truths = {"a": 0.0, "b": 10.0}
    line = table({"p": {"ours": records}}, {"p": truths})[-1]
    assert line.startswith("| p | ours | 2 | 0.100 |")
    assert line.endswith("| 0.20 | 1 | 2 | 1 | 1.0 |")
    found = {"p": {"ours": [record | {"ignoring": -5} for record in records]}}, {"p": truths}
    assert table(*found)[-1].startswith("| p | Ignoring it, in the same features | 2 | 0.500 |")
    assert "is 0.100, and 1 of its 2 intervals held" in summary(*found, "ours")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy", "truth", "within"),
    [("frailty", "never", -0.67, 1.2), ("dose", "0.8", 19.5, 1)],
)
def test_the_defaults_see_through_the_confounding(name, policy, truth, within):
    problem = PROBLEMS[name]
    asked = problem.log(0), problem.policies[policy], problem.gamma
    result = evaluate_policy(*asked, proxies=problem.proxies)
    assert result.reliable
    assert result.interval[0] < truth < result.interval[1]
    assert abs(result.value - truth) < within < abs(result.diagnostics.ignoring_confounding - truth)


@pytest.mark.slow
def test_the_gain_over_a_doctor_who_saw_more():
    problem = replace(PROBLEMS["lab"], episodes=2000)
    policies = {"rule": problem.policies["above 0"], "doctor": LOGGED}
    found = compare_policies(problem.log(0), policies, 1.0, horizon=10, proxies=["lab"])
    gain = found.difference("rule", "doctor")
    truth = replace(problem, policy=policies["rule"], true_logs=50).truth.gain
    assert gain.reliable
    assert 0 < gain.interval[0] < truth < gain.interval[1]
