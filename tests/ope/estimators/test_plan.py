"""A result says which stages made it, and each stage can be swapped alone."""

import pytest
from toys import coin, constant, drift, switch

from specope import LOGGED, IterativeNPIVEvaluator, evaluate_policy
from specope.ope.estimators import base

QUICK = {"steps": 2, "max_iterations": 3}


@pytest.mark.parametrize(
    ("settings", "stages"),
    [
        ({}, "prepare cover fit correct combine diagnose"),
        ({"simulator": False}, "prepare fit correct combine diagnose"),
        ({"simulator": False, "correction": False}, "prepare fit diagnose"),
        ({"simulator": False, "method": "lstd"}, "prepare fit correct diagnose"),
    ],
)
def test_the_plan_names_the_stages_that_ran(settings, stages):
    result = evaluate_policy(drift(), constant(0.2), 0.9, **QUICK, **settings)
    assert [stage.name for stage in result.plan] == stages.split()
    assert all(stage.reason.endswith(".") for stage in result.plan)


def test_a_table_and_other_estimators_have_plans_too():
    table = evaluate_policy(switch(), coin(1), 0.9, **QUICK)
    assert "2 states are few enough" in table.plan[0].reason
    assert "in a table" in table.plan[1].reason
    assert "'wis'" in evaluate_policy(switch(), coin(0.5), 0.9, method="wis").plan[1].reason
    assert len(evaluate_policy(switch(), LOGGED, 0.9).plan) == 3


def test_a_subclass_swaps_one_stage_and_its_result_has_its_name():
    class Uncorrected(IterativeNPIVEvaluator):
        def correct(self, context, solution, coverage):
            return None

    settings = QUICK | {"simulator": False}
    swapped = Uncorrected(0.9, **settings).fit(drift(), constant(0.2))
    plain = evaluate_policy(drift(), constant(0.2), 0.9, correction=False, **settings)
    assert (swapped.method, swapped.value) == ("Uncorrected", plain.value)


def test_diagnosing_changes_no_value(monkeypatch):
    before, diagnose = [], base.diagnose

    def spy(context, evaluation):
        before.append(evaluation.log.in_logged_units(evaluation.value))
        return diagnose(context, evaluation)

    monkeypatch.setattr(base, "diagnose", spy)
    assert [evaluate_policy(drift(), constant(0.2), 0.9, simulator=False, **QUICK).value] == before
