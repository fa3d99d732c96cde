import numpy as np
import pytest
import torch
from sklearn.base import clone

from specope.npiv import DFIV, KIV, AugSpecIV, NaiveOutcomeAwareIV, SpecIV, TwoStageLeastSquares
from specope.npiv.features import draw
from specope.npiv.second_half import SecondHalf
from specope.npiv.weights import Weights

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

Z, U, W = np.random.default_rng(0).normal(size=(3, 1200))
X = Z + 0.3 * U
ODD = np.arange(1200) % 2 == 1
Y = np.where(ODD, X, -X) + 0.3 * U
SMALL = {"n_features": 3, "hidden": (8,), "steps": 3}
MODELS = [
    AugSpecIV(delta_grid=(0, 3), outcome_weights=(1, 1), **SMALL),
    SpecIV(**SMALL),
    NaiveOutcomeAwareIV(**SMALL),
    DFIV(**SMALL),
    KIV(100, ridge_1=1e-3, ridge_2=1e-3),  # Repeated rows would mislead its choice of them.
    TwoStageLeastSquares(),
]
GRID = np.linspace(-1, 1, 9)


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


def test_weights_act_as_repeated_rows_do(model):
    counts = np.where(ODD, 9, 1)
    weighted = model.fit(X, Y, Z, sample_weight=counts).predict(GRID)
    repeated = model.fit(*(each.repeat(counts) for each in (X, Y, Z))).predict(GRID)
    # All but linear 2SLS split the rows at random.
    tolerance = 1e-9 if isinstance(model, TwoStageLeastSquares) else 0.15
    np.testing.assert_allclose(weighted, repeated, atol=tolerance)
    assert np.polyfit(GRID, weighted, 1)[0] == pytest.approx(0.8, abs=0.2)


def test_equal_weights_change_nothing_and_a_weight_of_0_drops_the_row(model):
    weighted = model.fit(X, Y, Z, sample_weight=7 * ODD).predict(GRID)
    np.testing.assert_array_equal(weighted, model.fit(X[ODD], Y[ODD], Z[ODD]).predict(GRID))


def figures(model):
    names = "loss_", "alignment_", "ill_posedness_", "ridge_2_"
    return [*model.predict(GRID, GRID), *(getattr(model, name, 0) for name in names)]


def test_no_step_sees_rows_of_next_to_no_weight(model):
    weights = np.where(ODD, 1, 1e-30)
    # Kernel features take their landmarks from any row, so only y is spoilt for those.
    is_learned = isinstance(model, AugSpecIV | NaiveOutcomeAwareIV)
    spoilt = [np.where(ODD, each, each[ODD].std() * np.cos(each)) for each in (X, Y, Z, W)]
    spoilt = spoilt if is_learned else [X, spoilt[1], Z, W]
    expected = figures(model.fit(X, Y, Z, W, sample_weight=weights))
    strength = model.first_stage_f_
    found = figures(model.fit(*spoilt, sample_weight=weights))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
    # Its control for the covariates pairs each row with the z of other rows, of any weight.
    assert model.first_stage_f_ == pytest.approx(strength, rel=0.1)


def test_batches_are_drawn_by_weight():
    weights = Weights.of(np.array([5.0, 1, 3, 6]), 4)
    batches = draw(torch.tensor([1, 2, 3]), 3, torch.Generator().manual_seed(0), weights)
    counts = torch.cat([next(batches) for _ in range(1000)]).bincount()
    np.testing.assert_allclose(counts / 3000, [0, 0.1, 0.3, 0.6], atol=0.03)


def test_2sls_on_features_equals_the_weighted_formula():
    counts, ones = np.arange(1200) % 5 + 1.0, np.ones((1200, 1))
    phi, psi = (np.column_stack([ones, each, each**2]) for each in (X, Z))
    expected = np.linalg.solve(psi.T * counts @ phi, psi.T * counts @ Y)
    y, ones, left, right = map(torch.tensor, (Y, ones, phi, psi))
    rows = SecondHalf(y, ones[:, :0], ones[:, :0], ones, ones, Weights.of(counts, 1200))
    solution = rows.solve(left, right, 0.0, 0.0)
    found = left @ solution.weights + solution.control_weights
    np.testing.assert_allclose(found[:, 0], phi @ expected, atol=1e-8)


@pytest.mark.parametrize("model", [MODELS[1], KIV(20)], ids=repr)
def test_a_few_heavy_rows_do_not_make_an_instrument_strong(model):
    weights = np.where(np.arange(1200) % 40 == 0, 1e4, 1)
    assert "weak" in clone(model).fit(X, Y, W, sample_weight=weights).warnings_[0]


def test_bad_weights_are_named():
    for message, weights in {
        "Row 0 of `sample_weight` is -1": ODD - 1.0,
        "Row 0 of `sample_weight` is missing": np.where(ODD, 1, np.nan),
        "`sample_weight` has 1199": ODD[1:],
        "There are 5 rows": np.arange(1200) < 5,
    }.items():
        with pytest.raises(ValueError, match=message):
            KIV().fit(X, Y, Z, sample_weight=weights)
