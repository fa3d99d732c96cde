"""The evaluator's interface: settings, hooks, refusals and the result."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value, switch

from specope import IterativeNPIVEvaluator, evaluate_policy
from specope.npiv import AugSpecIV
from specope.npiv.incremental import IncrementalIV
from specope.npiv.spectral import DELTA_GRID
from specope.ope.estimators.iterative_npiv import evaluator as loop

QUICK = {"simulator": False, "steps": 5}


def test_each_iteration_refits_one_npiv_learner_on_rebuilt_outcomes(monkeypatch):
    refits, outcomes, seen = [], [], []
    refit, rebuild = AugSpecIV.partial_fit, loop.rebuild_outcomes
    monkeypatch.setattr(
        AugSpecIV, "partial_fit", lambda *a, **k: refits.append(a[0]) or refit(*a, **k)
    )
    monkeypatch.setattr(loop, "rebuild_outcomes", lambda *a: outcomes.append(a[0].q) or rebuild(*a))
    evaluator = IterativeNPIVEvaluator(0.9, callback=seen.append, **QUICK)
    result = evaluator.fit(drift(), constant(0.2))
    assert len(refits) == len(outcomes) == len(result.history) < evaluator.settings.max_iterations
    assert len(set(map(id, refits))) == 1
    assert not outcomes[0].any()
    assert outcomes[1].any()
    assert [step.index for step in seen] == list(range(1, len(seen) + 1))
    assert [step.value for step in seen] == pytest.approx(result.history)
    assert result == evaluate_policy(drift(), constant(0.2), 0.9, **QUICK)


def test_the_true_q_as_a_start_is_already_there():
    def true_q(s, a):
        return s + 0.99 * (drift_value(0.2, 0.99) + (0.5 * s + a) / (1 - 0.495))

    cold, warm = (
        evaluate_policy(drift(), constant(0.2), 0.99, initial_q=q, max_iterations=1, **QUICK)
        for q in (None, true_q)
    )
    assert cold.history[0] < 20
    assert warm.history[0] == pytest.approx(drift_value(0.2, 0.99), abs=1)


def test_a_wide_network_is_as_right_as_a_narrow_one():
    log = drift(100)
    log["rewards"] = log["rewards"] + np.cos(3 * log["actions"][:, 0])
    result = evaluate_policy(log, constant(0.2), 0.9, simulator=False, hidden=(384, 384), steps=10)
    assert result.value == pytest.approx(drift_value(0.2) + 10 * np.cos(0.6), abs=0.4)


def test_a_long_horizon_is_solved_exactly():
    result = evaluate_policy(drift(800), constant(0.2), 0.995, **QUICK)
    assert result.value == pytest.approx(drift_value(0.2, 0.995), rel=0.05)


def test_the_seed_matters():
    log = drift()
    log["rewards"] = np.cos(3 * log["rewards"])
    one, two = (evaluate_policy(log, constant(0.2), 0.9, seed=s, **QUICK) for s in (1, 2))
    assert one.history != two.history


@pytest.mark.parametrize("selector", ["auto", "alignment", "balance"])
def test_delta_can_be_chosen_from_the_data(selector):
    result = evaluate_policy(drift(), constant(0.2), 0.9, delta=selector, correction=False, **QUICK)
    (delta,) = set(result.diagnostics.deltas)
    assert delta in DELTA_GRID
    assert result.value == pytest.approx(drift_value(0.2), abs=0.15)


def test_the_stage2_loss_ranks_a_good_fit_above_a_bad_one():
    settings = QUICK | {"steps": 20, "n_fits": 1}
    good, bad = (
        evaluate_policy(drift(), constant(0.2), 0.9, method="fqe", learning_rate=rate, **settings)
        for rate in (1e-2, 1e-6)
    )
    assert good.diagnostics.stage2_loss < bad.diagnostics.stage2_loss / 10


def test_the_callers_torch_modes_change_nothing():
    expected = evaluate_policy(drift(50), constant(0.2), 0.9, steps=5)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            result = evaluate_policy(drift(50), constant(0.2), 0.9, steps=5)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert result.value == pytest.approx(expected.value, abs=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gamma": 1.5}, "`gamma` is 1.5"),
        ({"gamma": -0.1}, "`gamma` is -0.1"),
        ({"gamma": float("nan")}, "`gamma` is nan"),
        ({"gamma": "0.9"}, "`gamma` is '0.9'"),
        ({"gamma": 1}, "no row of the log is `terminated`"),
        ({"seed": -1}, "`seed` is -1"),
        ({"method": "magic"}, "`method` is 'magic'"),
        ({"stepz": 3}, "`stepz` is not a setting"),
        ({"steps": 0}, "`steps` is 0"),
        ({"delta": -1}, "`delta` is -1"),
        ({"delta": "best"}, "`delta` is 'best'"),
        ({"hidden": ()}, "`hidden` is"),
        ({"device": "toaster"}, "`device` is 'toaster'"),
        ({"method": "speciv", "delta": 2}, "means `delta` 0"),
        ({"update": "explicit", "gamma": 0}, "divides by `gamma`"),
        ({"initial_q": lambda s, a: np.zeros(3)}, "`initial_q` returned shape"),
        ({"pi": lambda s: np.ones((len(s), 2))}, "sum"),
        ({"pi": lambda s: np.full((len(s), 2, 2), 0.5)}, "returned shape"),
        ({"pi": lambda s: np.where(s == 1, np.nan, [0.5, 0.5])}, "(?i)nan|finite"),
    ],
)
def test_bad_input_is_refused_before_any_training(arguments, message, monkeypatch):
    monkeypatch.delattr(IncrementalIV, "partial_fit")
    with pytest.raises(ValueError, match=message):
        evaluate_policy(**({"dataset": switch(), "pi": coin(1), "gamma": 0.9} | arguments))


@pytest.mark.parametrize("progress", [None, False, True])
def test_the_bar_goes_to_standard_error_and_only_if_wanted(progress, capsys):
    evaluate_policy(switch(), coin(1), 0.9, progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("value 9" in err) == bool(progress)


def test_the_result():
    result = evaluate_policy(switch(noise=1), coin(1), 0.9)
    assert float(result) == result.value
    assert f"value {result.value:.4g}, 95% interval" in str(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["value"] == result.value
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    with pytest.raises(ValueError, match="needs n rows of shape"):
        result.q(np.zeros((3, 2)), [0, 0, 0])
    with pytest.raises(ValueError, match="one for each observation"):
        result.q(np.zeros((3, 1)), [0])
