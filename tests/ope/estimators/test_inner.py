"""The loop's inner estimator is what makes Q, whether it is ours or a user's."""

import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value, switch

from specope import IterativeNPIVEvaluator, evaluate_policy, load_result, prepare
from specope.npiv import AugSpecIV, losses

ALONE = {"simulator": False, "correction": False}


class Fixed:
    """Features that never learn."""

    def __init__(self, features):
        self.features, self.calls = features, 0

    def partial_fit(self, x, y, z, **more):
        assert len(x) == len(y) == len(z) == len(more["sample_weight"])
        assert {x.dtype, y.dtype, z.dtype} == {torch.float32}
        self.calls += 1

    def instrument_features(self, z):
        return self.features(z)


@pytest.mark.parametrize(
    ("log", "pi", "settings"),
    [
        (drift(20), constant(0.2), {}),
        (drift(20), constant(0.2), {"horizon": 3}),
        (drift(20), constant(0.2), {"update": "explicit"}),
        (drift(20), constant(0.2), {"share_features": True}),
        (drift(20), constant(0.2), {"hidden": [64, 64]}),
        (switch(20), coin(0.5), {}),
        (switch(20), coin(0.5), {"table": False}),
    ],
)
def test_every_path_goes_through_the_two_public_calls(monkeypatch, log, pi, settings):
    refits, asked = [], []
    refit, features = AugSpecIV.partial_fit, AugSpecIV.instrument_features
    monkeypatch.setattr(
        AugSpecIV, "partial_fit", lambda *a, **k: refits.append(a[0]) or refit(*a, **k)
    )
    monkeypatch.setattr(
        AugSpecIV, "instrument_features", lambda *a: asked.append(a[0]) or features(*a)
    )
    result = evaluate_policy(log, pi, 0.9, steps=2, max_iterations=3, **ALONE, **settings)
    assert len(refits) == len(result.history)
    assert set(asked) == {refits[-1]}
    assert result.diagnostics.deltas == (1, 5, 25)


def test_the_spectral_term_moves_the_features(monkeypatch):
    def history():
        return evaluate_policy(log, constant(0.2), 0.9, steps=5, **ALONE).history

    log = drift(50)
    log["rewards"] = np.cos(3 * log["rewards"])
    with_it = history()
    monkeypatch.setattr(losses, "_spectral", lambda phi, *_: 0 * phi.sum((-2, -1)))
    assert abs(history()[-1] - with_it[-1]) > 1e-3


def test_linear_features_give_the_linear_q_and_a_constant_gives_the_loggers_value():
    log, linear = drift(), Fixed(lambda z: z)
    result = IterativeNPIVEvaluator(0.9, npiv=linear, **ALONE).fit(log, constant(0.2))
    assert result.value == pytest.approx(drift_value(0.2), abs=0.15)
    assert result.q([[1.0]], [[0.2]]) - result.value == pytest.approx(1 / (1 - 0.45), abs=0.05)
    assert "Fixed" in result.plan[1].reason
    assert linear.calls == 0

    flat = evaluate_policy(
        log, constant(0.2), 0.9, npiv=Fixed(lambda z: np.ones((len(z), 1))), **ALONE
    )
    assert flat.q([[0.0], [1.0]], [[0.2], [-1.0]]) == pytest.approx(
        10 * log["rewards"].mean(), abs=0.01
    )


def test_a_discrete_action_is_part_of_the_instrument():
    settings = {"npiv": Fixed(lambda z: z), "table": False, **ALONE}
    assert evaluate_policy(switch(), coin(1), 0.9, **settings).value == pytest.approx(9, abs=0.05)


def test_a_users_augspeciv_serves_and_its_result_is_saved_without_q(tmp_path):
    prepared = prepare(drift(), 0.9, npiv=AugSpecIV(10, 5.0), steps=20, **ALONE)
    result = prepared.evaluate(constant(0.2))
    assert result.value == pytest.approx(drift_value(0.2), abs=0.4)
    result.save(tmp_path / "result")
    loaded = load_result(tmp_path / "result")
    assert loaded.value == result.value
    with pytest.raises(ValueError, match="has no Q"):
        loaded.q([[0.0]], [[0.2]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"npiv": object()}, "must be an estimator with `partial_fit"),
        ({"npiv": AugSpecIV}, "must be an estimator with `partial_fit"),
        ({"npiv": AugSpecIV(), "method": "fqe"}, "belongs to the spectral loop"),
        ({"npiv": AugSpecIV(), "delta": "auto"}, "brings its own networks"),
        ({"npiv": Fixed(lambda z: z[:, 0])}, r"must give \(n, d\)"),
    ],
)
def test_what_cannot_serve_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        evaluate_policy(drift(5), constant(0.2), 0.9, **ALONE, **settings)
