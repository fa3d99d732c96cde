import numpy as np
import pytest

from specope.datasets.designs import demand, fourier_mode
from specope.npiv import (
    DFIV,
    KIV,
    AugSpecIV,
    ImplausibleFitWarning,
    IVWarning,
    NaiveOutcomeAwareIV,
    SpecIV,
    TwoStageLeastSquares,
    WeakInstrumentWarning,
)

pytestmark = pytest.mark.filterwarnings("error::specope.npiv.IVWarning")


def mse(model, design):
    model.fit(design.x, design.y, design.z, design.covariates)
    return design.mse(model.predict(design.x_test, design.covariates_test))


def test_auto_delta_finds_an_answer_outside_the_leading_singular_functions():
    design, model = fourier_mode(10_000, mode=5, seed=40), AugSpecIV(5, "auto")
    ours = mse(model, design)
    assert ours <= design.constant_mse / 5
    assert ours <= mse(SpecIV(5), design) / 3
    plateau = [design.mse(h) for h in model.predict_path(design.x_test).T[:2]]
    assert min(plateau) > 0.9 * design.constant_mse


def test_noise_along_strong_directions_does_not_hide_a_weak_answer():
    design = fourier_mode(20_000, mode=6, confounding=1.0, seed=43)
    model = AugSpecIV(5, "auto", delta_grid=(0, 30))
    assert mse(model, design) <= design.constant_mse / 5


def test_auto_delta_costs_nothing_on_an_aligned_design():
    design = fourier_mode(4000, mode=2, seed=41)
    blind = mse(SpecIV(5, steps=150), design)
    assert blind < design.constant_mse / 20
    assert mse(AugSpecIV(5, "auto", steps=150), design) <= 1.1 * blind


def test_second_outcome_finds_what_only_the_variance_shows():
    rng = np.random.default_rng(0)
    z = rng.uniform(-np.pi, np.pi, 6000)
    x, y = z + 0.2 * rng.normal(size=6000), np.sqrt(1 + np.cos(5 * z)) * rng.normal(size=6000)
    grid = np.linspace(-3, 3, 200)

    def share_of_the_mode(weights):
        model = AugSpecIV(4, 10.0, outcome_weights=weights, steps=100).fit(x, y, z)
        basis = np.linalg.qr(model.regressor_features(grid))[0]
        return np.sum((basis.T @ np.cos(5 * grid)) ** 2) / np.sum(np.cos(5 * grid) ** 2)

    assert share_of_the_mode((1, 1)) > 0.7 > 0.3 > share_of_the_mode((1,))


def confounded(h, n=4000, seed=0):
    rng = np.random.default_rng(seed)
    z, u = rng.uniform(-3, 3, n), rng.normal(size=n)
    x = z + u
    return x, h(x) + 2 * u + 0.1 * rng.normal(size=n), z


@pytest.mark.parametrize(
    "model",
    [SpecIV(steps=150), NaiveOutcomeAwareIV(steps=150), DFIV(steps=60), KIV(), KIV(rank=30)],
    ids=repr,
)
def test_estimators_remove_the_confounding(model):
    x, y, z = confounded(np.abs)
    grid = np.linspace(-3, 3, 100)
    regression = np.polyval(np.polyfit(x, y, 6), grid)
    errors = [
        np.mean((h - np.abs(grid)) ** 2) for h in (model.fit(x, y, z).predict(grid), regression)
    ]
    assert errors[0] < errors[1] / 4


def test_a_straight_line_is_followed_into_the_tails():
    model = SpecIV(steps=100).fit(*confounded(lambda x: 3 * x))
    np.testing.assert_allclose(model.predict([-6, 0, 6]), [-18, 0, 18], atol=1)


def test_kiv_does_not_blow_up_on_small_samples():
    for seed in range(2000, 2003):
        design = demand(1000, seed=seed)
        assert mse(KIV(), design) < design.constant_mse


@pytest.mark.parametrize(
    "counts", [np.ones(120, int), np.arange(120) % 4 + 1], ids=["equal", "weighted"]
)
def test_kiv_equals_the_formula_with_kernel_matrices(counts):
    x, y, z = (
        (a - a.repeat(counts).mean()) / a.repeat(counts).std() for a in confounded(np.sin, 120)
    )
    one, two = np.array_split(np.random.default_rng(0).permutation(120), 2)

    def kernel(a, b, points):
        squares = np.sort(np.subtract.outer(points, points).ravel() ** 2)[len(points) :]
        return np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * squares[(len(squares) - 1) // 2]))

    k_xx, k_zz = kernel(x[one], x[one], x[one]), kernel(z[one], z[one], z[one])
    p_1, p_2 = (counts[half] / counts[half].sum() for half in (one, two))
    w = k_xx @ np.linalg.solve(k_zz + 0.01 * np.diag(1 / p_1), kernel(z[one], z[two], z[one]))
    alpha = np.linalg.lstsq(w * p_2 @ w.T + 0.02 * k_xx, w * p_2 @ y[two], rcond=1e-13)[0]
    model = KIV(None, ridge_1=0.01, ridge_2=0.02)
    ours = model.fit(x, y, z, sample_weight=counts).predict(x[one])
    np.testing.assert_allclose(ours, k_xx @ alpha, atol=1e-4)


@pytest.mark.parametrize("model", [AugSpecIV(delta=1.0, steps=300), DFIV(steps=200)], ids=repr)
def test_covariates_shift_and_bend_the_demand_curve(model):
    design = demand(4000, seed=42)
    assert mse(model, design) < mse(TwoStageLeastSquares(), design) / 5


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize(
    "model", [SpecIV(steps=60), DFIV(steps=3), KIV(50), TwoStageLeastSquares()], ids=repr
)
def test_a_useless_instrument_is_called_weak(model, covariates):
    w, z, u = np.random.default_rng(0).normal(size=(3, 2000))
    x = np.sin(3 * w) + 0.3 * u
    with pytest.warns(IVWarning) as caught:
        model.fit(x, x + u, z, w if covariates else None)
    assert caught[0].category is WeakInstrumentWarning
    assert "weak" in model.warnings_[0]


def test_predictions_that_spread_far_more_than_y_are_rejected():
    z, u = np.random.default_rng(0).normal(size=(2, 50_000))
    with pytest.warns(ImplausibleFitWarning):
        model = TwoStageLeastSquares().fit(z + 6 * u, z, z)
    assert not model.plausible_
    assert model.fit(z + 4 * u, z, z).plausible_
