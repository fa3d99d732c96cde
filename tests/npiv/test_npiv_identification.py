import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from specope.npiv import (
    DFIV,
    KIV,
    AugSpecIV,
    IVWarning,
    NaiveOutcomeAwareIV,
    SpecIV,
    TwoStageLeastSquares,
    WeakInstrumentWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

SMALL = {"n_features": 4, "hidden": (8,), "steps": 3}
MODELS = [
    AugSpecIV(delta=1.0, **SMALL),
    SpecIV(**SMALL),
    NaiveOutcomeAwareIV(**SMALL),
    DFIV(**SMALL),
    KIV(20),
    TwoStageLeastSquares(),
]
RNG = np.random.default_rng(0)
Z, U, W = RNG.normal(size=(3, 1000, 3))
X = Z[:, 0] + U[:, 0]
Y = X + 2 * U[:, 0] + U[:, 2]
TIED = Z.sum(1, keepdims=True) + U[:, :2]
OWN, APART = "is also in `z`", "cannot be told apart"


def said(x, z, covariates=None, y=Y):
    return " ".join(KIV(20).fit(x, y, z, covariates).warnings_)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_every_estimator_warns(model):
    with pytest.warns(IVWarning, match="Column 0 of `x` is also in `z`"):
        clone(model).fit(X, Y, np.c_[Z[:, 0], 2.54 * X])
    with pytest.warns(WeakInstrumentWarning, match=f"columns 0 and 1 of `x` only .* {APART}"):
        clone(model).fit(TIED, 2 * TIED[:, 0] + U[:, :2].sum(1), Z)


@pytest.mark.parametrize(
    "z",
    [
        2.54 * X,
        np.c_[Z[:, 0], np.round(2.54 * X + 170, 1)],
        np.c_[Z[:, 0], np.exp(-X)],
        np.c_[Z[:, 1], X - Z[:, 1]],
    ],
    ids=["alone", "rounded", "monotone", "a mix"],
)
def test_a_regressor_in_disguise_is_found(z):
    assert OWN in said(X, z)


def test_columns_are_named():
    x = pd.DataFrame({"price": Z[:, 1] + U[:, 1], "dose": X, "age": U[:, 2]})
    assert "Column 'dose' of `x`" in said(x, np.c_[Z, X + W[:, 0]], W)
    assert "do not move column 'age' of `x`" in said(x, Z)


def test_columns_that_are_tied_exactly_or_by_a_curve_or_given_the_covariates():
    assert APART in said(np.c_[X, 2 * X], Z)
    assert APART in said(np.cos(2 * Z[:, :1]) + 0.3 * U[:, :2], Z[:, 0])
    assert APART in said(TIED + 3 * W[:, :2], Z, W)


@pytest.mark.parametrize(
    ("x", "z", "covariates"),
    [
        (X, X, None),
        (Z[:, 0] + 0.05 * U[:, 0], Z, None),
        (X + 1000 * W[:, 0], Z[:, 0] + 1000 * W[:, 0], W),
        (X, np.c_[Z, W], W),
        (np.c_[X, Z[:, 0] ** 2 + U[:, 1]], Z[:, 0], None),
        (np.c_[X, X * W[:, 0]], Z[:, 0], W),
        (np.c_[X, Z[:, 1] - X], Z, None),
        (np.eye(3)[np.digitize(X, [-0.7, 0.7])], Z[:, 0], None),
        (TIED + 0.3 * Z[:, :2], Z, None),
        (np.c_[X, np.ones(1000)], Z, None),
    ],
    ids=[
        "a plain regression",
        "a very strong instrument",
        "a covariate that drives both",
        "covariates repeated in z",
        "one instrument that moves two in different ways",
        "an interaction",
        "a sum that is an instrument",
        "indicators",
        "nearly tied",
        "a constant",
    ],
)
def test_sound_designs_raise_no_alarm(x, z, covariates):
    text = said(x, z, covariates)
    assert OWN not in text
    assert APART not in text


def test_training_features_alone_raises_no_alarm(recwarn):
    """The evaluator's loop does this, where s' often repeats a column of (s, a)."""
    x, z = np.c_[TIED, X], np.c_[Z, X]
    model = SpecIV(**SMALL).partial_fit(x, Y, z, solve=False)
    assert not recwarn.list
    text = " ".join(model.partial_fit(x, Y, z).warnings_)
    assert OWN in text
