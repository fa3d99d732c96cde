import math

import numpy as np
import pandas as pd
import pytest
import torch

from specope.datasets.designs import demand, fourier_mode
from specope.npiv import (
    DFIV,
    KIV,
    AugSpecIV,
    IVWarning,
    NaiveOutcomeAwareIV,
    SpecIV,
    TwoStageLeastSquares,
    WeakInstrumentWarning,
    estimate_functional,
)

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

SMALL = {"n_features": 4, "hidden": (8,), "steps": 3}
LINEAR = TwoStageLeastSquares()


def shift(h, x):
    return h(x + 1) - h(x)


def switch(h, x):
    return h(0 * x + 1) - h(0 * x)


def sample(seed=0, n=1000, strength=1.0, h=lambda x: 2 * x):
    z, u, noise = np.random.default_rng(seed).normal(size=(3, n))
    x = strength * z + u
    return x, h(x) + u + 0.5 * noise, z


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def test_a_linear_model_gives_linearmodels_estimate_and_error():
    iv = pytest.importorskip("linearmodels.iv")
    rng = np.random.default_rng(0)
    z, w, u = rng.normal(size=(3, 2000, 3))
    x = z[:, :2] + 0.5 * z[:, 2:] + w[:, :2] + u[:, :2]
    y = x @ [2, -1] + w.sum(1) + u.sum(1) * (0.5 + np.abs(z[:, 0]))
    peer = iv.IV2SLS(y, np.c_[np.ones(2000), w], x, z).fit(cov_type="robust")
    for place, functional in [
        (4, lambda h, x: h(x + np.array([1, 0])) - h(x)),
        (5, lambda h, x: (h(x + np.array([0, 1e-3])) - h(x)) / 1e-3),
        (1, lambda h, x: h(x, w + np.array([1, 0, 0])) - h(x)),
    ]:
        result = estimate_functional(LINEAR, functional, x, y, z, w)
        assert result.value == pytest.approx(peer.params.iloc[place], rel=1e-6)
        assert result.stderr == pytest.approx(peer.std_errors.iloc[place], rel=1e-3)
        assert result.interval == pytest.approx(peer.conf_int().iloc[place], abs=result.stderr / 5)
        assert not result.warnings


@pytest.mark.parametrize(
    "model",
    [
        AugSpecIV(delta=1.0, **SMALL),
        SpecIV(**SMALL),
        NaiveOutcomeAwareIV(**SMALL),
        DFIV(**SMALL),
        KIV(20, ridge_2=10.0),
        LINEAR,
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_bias_of_a_poor_model_is_removed(model):
    x, y, z = sample(n=2000, h=lambda x: np.sin(x) + 0.3 * x**2)
    result = estimate_functional(model, shift, x, y, z)
    assert holds(result, 0.3 + math.sin(1) / math.e)
    assert result.stderr < 0.1
    assert not hasattr(model, "warnings_")
    assert any("linear h does not fit" in text for text in result.warnings) == (model is LINEAR)


def test_each_row_is_judged_by_a_model_that_never_saw_it():
    x, y, z = sample(n=300)
    seen = []

    class Memory(KIV):
        """Right on its own rows but for their noise, and 0 on all others."""

        def fit(self, x, y, z):
            seen.append(x)
            self.known = dict(zip(x[:, 0], y[:, 0], strict=True))
            return self

        def predict(self, x):
            return np.array([self.known.get(each, 0.0) for each in x[:, 0]])

    result = estimate_functional(Memory(), shift, x, y, z, folds=3)
    assert [len(each) for each in seen] == [200] * 3
    assert set(np.unique(seen, return_counts=True)[1]) == {2}
    assert holds(result, 2)
    assert result.stderr > 0.05


def test_the_interval_holds_over_repeated_samples():
    results = [
        estimate_functional(KIV(30), shift, *sample(seed, 500, h=np.abs)) for seed in range(40)
    ]
    x = np.random.default_rng(0).normal(0, 2**0.5, 1_000_000)
    assert sum(holds(result, shift(np.abs, x).mean()) for result in results) >= 35
    assert np.median([result.stderr for result in results]) < 3 * np.std([r.value for r in results])


def test_an_effect_that_varies_with_the_covariates():
    design = demand(2000)
    truth = -11.62  # 4 E[season] - 2
    result = estimate_functional(KIV(50), shift, design.x, design.y, design.z, design.covariates)
    assert holds(result, truth)
    assert result.stderr < 1
    linear = TwoStageLeastSquares().fit(design.x, design.y, design.z, design.covariates)
    assert not holds(result, linear.coef_[0])


def test_a_question_beyond_the_data_gets_a_wide_interval_and_a_warning():
    design = fourier_mode(2000, mode=2)
    rows = design.x, design.y, design.z
    near = estimate_functional(KIV(50), lambda h, x: h(0.9 * x) - h(x), *rows)
    with pytest.warns(WeakInstrumentWarning, match="range of the data"):
        far = estimate_functional(KIV(50), lambda h, x: h(x + 4) - h(x), *rows)
    assert not near.warnings
    assert far.stderr > 5 * near.stderr
    assert holds(far, 0)


def test_useless_instruments_bound_nothing():
    flexible = estimate_functional(KIV(30), shift, *sample(strength=0.0))
    assert flexible.interval[1] - flexible.interval[0] > 20
    assert "instruments are weak" in flexible.warnings[0]
    result = estimate_functional(LINEAR, shift, *sample(strength=0.0))
    assert result.interval == (-math.inf, math.inf)
    assert "too weak to bound" in str(result)


def test_regressors_that_move_together_have_only_a_joint_effect():
    z, u = np.random.default_rng(0).normal(size=(2, 2000, 3))
    x = z.sum(1, keepdims=True) + u[:, :2]
    rows = x, 2 * x[:, 0] + u.sum(1), z
    with pytest.warns(IVWarning, match="cannot be told apart"):
        one = estimate_functional(KIV(50), lambda h, x: h(x + np.array([1, 0])) - h(x), *rows)
    both = estimate_functional(KIV(50), shift, *rows)
    assert one.interval[1] - one.interval[0] > 3
    assert holds(both, 2)
    assert both.stderr < 0.2


def test_a_real_table_with_a_weak_instrument():
    table = pytest.importorskip("linearmodels.datasets.meps").load().dropna()
    covariates = table[["totchr", "female", "age", "linc", "blhisp"]]
    rows = table["hi_empunion"], table["ldrugexp"], table["ssiratio"], covariates
    result = estimate_functional(SpecIV(**SMALL), switch, *rows)
    assert holds(result, -0.898)  # linearmodels' 2SLS, whose standard error is 0.22.
    assert result.stderr > 0.2


def test_the_mean_of_h_is_that_of_y():
    x, y, z = sample()
    result = estimate_functional(KIV(30), lambda h, x: h(x), x, y + 100, z, level=0.9)
    error = y.std() / len(y) ** 0.5
    assert (result.value, result.stderr) == pytest.approx((y.mean() + 100, error))
    assert result.interval[1] - result.value == pytest.approx(1.645 * error, rel=1e-3)


def test_units_and_containers_do_not_matter():
    x, y, z = sample(n=400)
    expected = estimate_functional(KIV(30), shift, x, y, z)

    def in_place(h, frame):
        before = h(frame)
        frame["dose"] += 1000
        return h(frame) - before

    frame = pd.DataFrame({"dose": 1000 * x})
    for unit, result in [
        (1e6, estimate_functional(KIV(30), in_place, frame, 1e6 * y - 1e9, z / 50)),
        (1, estimate_functional(KIV(30), shift, *map(torch.tensor, (x, y, z)))),
        (1, estimate_functional(KIV(30), shift, list(x), y, z)),
    ]:
        assert np.divide(result.interval, unit) == pytest.approx(expected.interval, rel=1e-3)
    np.testing.assert_array_equal(frame["dose"], 1000 * x)


def test_images():
    x, y, z = sample()
    pattern = np.arange(25.0).reshape(5, 5)
    images = (x[:, None, None] * pattern).astype(np.float32)
    result = estimate_functional(KIV(30), lambda h, x: h(x + pattern / 2) - h(x), images, y, z)
    assert holds(result, 1)
    assert not holds(result, 0)


def test_a_constant_instrument_gives_no_confident_number():
    x, y, _ = sample(n=200)
    result = estimate_functional(KIV(30), shift, x, y, np.ones(200))
    assert result.stderr > 100
    assert result.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": KIV}, "must be an estimator"),
        ({"functional": "slope"}, "must be a function"),
        ({"functional": lambda h, x: h(x) ** 2}, "not linear"),
        ({"functional": lambda h, x: h(x) - 1}, "not linear"),
        ({"functional": lambda h, x: np.maximum(h(x), h(x + 1))}, "not linear"),
        ({"functional": lambda h, x: h(x + 1) / h(x)}, "not linear"),
        ({"functional": lambda h, x: h(x).mean()}, "one number for each"),
        ({"functional": lambda h, x: h(x) * x[:, None]}, "one number for each"),
        ({"functional": lambda h, x: h(x, x)}, "Pass `covariates`"),
        ({"functional": lambda h, x: h(x[:1]), "covariates": np.arange(100)}, "on 1 rows"),
        ({"folds": 1}, "`folds` is 1"),
        ({"folds": 10}, "needs 20"),
        ({"level": 95}, "`level` is 95"),
        ({"y": np.ones(100)}, "outcome that varies"),
        ({"x": np.ones(100)}, "same in every row"),
        ({"z": np.ones(99)}, "numbers of rows differ"),
    ],
)
def test_bad_input_is_refused_before_any_fit(change, message, monkeypatch):
    monkeypatch.delattr(KIV, "_fit")
    rows = dict(zip("xyz", sample(n=100), strict=True))
    with pytest.raises(ValueError, match=message):
        estimate_functional(**{"model": KIV(), "functional": shift} | rows | change)
