"""Logged episodes that follow the policy correct a value, or widen its interval."""

import numpy as np
import pytest
from toys import constant, drift, drift_value

from specope import evaluate_policy
from specope.ope.simulator import Coverage
from specope.ope.trust import Evaluation

EPISODES, STEPS, FAULT = 150, 12, 2.0


@pytest.fixture
def evaluate(monkeypatch):
    """As if the dynamics were hard, and the blend too high by `FAULT` with no sign of it."""

    def run(act, deep=True):
        log = drift(EPISODES, STEPS, act=act)
        fault = FAULT / np.abs(log["rewards"] - np.median(log["rewards"])).max()
        monkeypatch.setattr(Coverage, "deep", property(lambda _: deep, lambda *_: None), False)
        monkeypatch.setattr(Evaluation, "weight", 1.0)
        monkeypatch.setattr(Evaluation, "gap", fault)
        monkeypatch.setattr(Evaluation, "disagrees", False)
        return evaluate_policy(log, constant(0.2), 0.9, steps=10, correction=False)

    return run


def test_the_policys_own_episodes_correct_the_value_and_q(evaluate):
    result = evaluate(lambda *_: 0.2)
    # Beyond the time limit only the faulty Q can speak.
    assert result.value == pytest.approx(drift_value(0.2) + 0.9**STEPS * FAULT, abs=0.2)
    assert result.q([[0.0]], [[0.2]]) == pytest.approx(result.value, abs=1e-3)
    assert any("50 logged episodes follow this policy exactly" in note for note in result.notes)


def test_near_episodes_widen_the_interval_and_leave_the_value(evaluate):
    result = evaluate(lambda t, states, rng: rng.normal(0.2, 0.05, len(states)))
    assert result.value == pytest.approx(drift_value(0.2) + FAULT, abs=0.2)
    assert result.stderr > 0.3 * FAULT
    assert not result.reliable
    assert any("nearly follow this policy, and returned" in note for note in result.notes)


def test_episodes_that_only_happen_to_stay_with_the_policy_are_not_its_own(evaluate):
    """The logger steps in where the state runs high, so the episodes left alone are poor."""
    result = evaluate(lambda t, states, rng: np.where((t > 5) & (states > 0.6), 0.0, 0.2))
    assert result.value == pytest.approx(drift_value(0.2) + FAULT, abs=0.2)
    assert not any("exactly" in note for note in result.notes)


@pytest.mark.parametrize(("action", "deep"), [(0.6, True), (0.2, False)])
def test_far_episodes_and_easy_dynamics_change_nothing(evaluate, action, deep):
    result = evaluate(lambda *_: action, deep)
    assert result.value == pytest.approx(drift_value(0.2) + FAULT, abs=0.2)
    assert result.stderr < 0.2 * FAULT
    assert not any("logged episodes" in note for note in result.notes)
