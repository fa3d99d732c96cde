"""Evidence decides between the loop and the simulator, and the result says how it went."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from toys import constant, drift, drift_value

from specope import IterativeNPIVEvaluator, evaluate_policy
from specope.ope.bellman import Readout
from specope.ope.bellman.solution import steadied
from specope.ope.simulator import simulation
from specope.ope.simulator.mixture import MixtureModel

# Too small and too briefly trained for a reward that waves.
POOR_LOOP = {"hidden": (2,), "steps": 1, "n_features": 2, "correction": False}
TRUTH = drift_value(0.2) + 10 * np.cos(4 * 0.2)


@pytest.fixture(scope="module")
def log():
    log = drift(episodes=1000)
    return log | {"rewards": log["rewards"] + np.cos(4 * log["actions"][:, 0])}


def test_the_simulator_carries_a_poor_loop(log):
    result = evaluate_policy(log, constant(0.2), 0.9, **POOR_LOOP)
    assert result.diagnostics.simulator_share > 0.9
    assert abs(result.diagnostics.second_opinion - TRUTH) > 1
    assert result.value == pytest.approx(TRUTH, abs=0.3)
    assert result.interval[0] < TRUTH < result.interval[1]
    assert "of the estimate rests on" in result.warnings[-1]
    assert result.q([[0.0]], [[0.2]]) == pytest.approx(result.value, abs=1e-3)


def test_the_weights_go_by_measured_errors_and_allowances_only_widen(log, monkeypatch):
    def unsure(*args, roll_out=simulation.roll_out):
        return replace(roll_out(*args), disagreement=0.5)

    usual = evaluate_policy(log, constant(0.2), 0.9, **POOR_LOOP)
    monkeypatch.setattr(simulation, "roll_out", unsure)
    doubted = evaluate_policy(log, constant(0.2), 0.9, **POOR_LOOP)
    assert doubted.value == usual.value
    assert doubted.stderr > 3 * usual.stderr


def test_the_correction_mends_the_same_loop_without_the_simulator(log):
    result = evaluate_policy(log, constant(0.2), 0.9, **POOR_LOOP | {"correction": True})
    assert result.diagnostics.corrected_share > 0.9
    assert result.diagnostics.simulator_share < 0.1
    assert result.interval[0] < TRUTH < result.interval[1]
    assert result.stderr < 0.15
    assert result.q([[0.0]], [[0.2]]) == pytest.approx(result.value, abs=1e-3)


def test_it_carries_nothing_if_the_user_says_so(log):
    result = evaluate_policy(log, constant(0.2), 0.9, simulated_rows=False, **POOR_LOOP)
    assert result.diagnostics.simulator_share == 0
    assert result.diagnostics.second_opinion == pytest.approx(TRUTH, abs=0.3)
    assert not result.reliable


def test_fits_that_agree_only_once_they_are_clipped_carry_nothing(log):
    class Overshooting(IterativeNPIVEvaluator):
        def evaluate(self, context, coverage):
            solution = super().evaluate(context, coverage)
            sure = solution.uncertainty.times(1e-6)
            return replace(solution, value=3 * context.log.bounds[1], uncertainty=sure)

    result = Overshooting(0.9, **POOR_LOOP).fit(log, constant(0.2))
    assert result.value == pytest.approx(TRUTH, abs=0.3)


def test_the_loop_carries_a_poor_simulator(log, monkeypatch):
    def overpaying(self, rows, members, rng, step=MixtureModel.step):
        following, rewards, ends = step(self, rows, members, rng)
        return following, rewards + 0.1 * members, ends

    monkeypatch.setattr(MixtureModel, "step", overpaying)
    # A range of actions leaves ample rows, so that the loop is sure.
    rng = np.random.default_rng(0)
    result = evaluate_policy(log, lambda s: rng.uniform(-0.2, 0.6, (len(s), 1)), 0.9)
    truth = drift_value(0.2) + 10 * (np.sin(2.4) + np.sin(0.8)) / 3.2
    assert result.diagnostics.simulator_share < 0.1
    assert result.diagnostics.second_opinion > truth + 1
    assert result.value == pytest.approx(truth, abs=0.3)


@pytest.mark.parametrize(("noise", "expected"), [(0.0, 100), (0.04, 51), (9.0, 2), (np.inf, 2)])
def test_a_noisy_joined_solve_gives_way_to_the_middle_fit(noise, expected):
    values = np.array([50.0, 1.0, 2.0])
    joined, single = (
        Readout(torch.zeros(3, 1, 1), torch.tensor(bias).view(3, 1, 1))
        for bias in (np.full(3, 100.0), values)
    )
    assert float(steadied(joined, single, values, noise).bias.mean()) == pytest.approx(expected)
