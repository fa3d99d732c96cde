import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr

from specope import npiv
from specope.npiv import DFIV, KIV, AugSpecIV, NaiveOutcomeAwareIV, SpecIV, TwoStageLeastSquares

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

# h(x) = x, but the confounder hides it: x and y are uncorrelated.
Z, U, W = np.random.default_rng(0).normal(size=(3, 400, 1))
X = Z + U
Y = (X - 2 * U)[:, 0]
SMALL = {"n_features": 3, "hidden": (8,), "steps": 2}
MODELS = [
    AugSpecIV(delta=1.0, **SMALL),
    SpecIV(**SMALL),
    NaiveOutcomeAwareIV(**SMALL),
    DFIV(**SMALL),
    KIV(20),
    TwoStageLeastSquares(),
]


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def pipeline(model):
    return Pipeline([("scale", StandardScaler()), ("iv", model)])


def scores_by_hand(model, **columns):
    def of(rows):
        return {name: each[rows] for name, each in ({"x": X, "y": Y, "z": Z} | columns).items()}

    return [clone(model).fit(**of(a)).score(**of(b)) for a, b in KFold(2).split(X)]


def test_a_pipeline_passes_the_instruments_with_routing_or_without(model):
    expected = clone(model).fit(X, Y, Z)
    steps = pipeline(model).fit(X, Y, iv__z=Z)
    np.testing.assert_allclose(steps.predict(X), expected.predict(X), atol=1e-3)
    with sklearn.config_context(enable_metadata_routing=True):
        score = clone(steps).fit(X, Y, z=Z).score(X, Y, z=Z)
    assert score == pytest.approx(expected.score(X, Y, Z), abs=1e-3)
    assert type(model).__name__ in estimator_html_repr(steps)


def test_cross_validation_routes_every_column(model, routing):
    columns = {"covariates": W, "sample_weight": np.exp(W[:, 0] / 2)}
    scores = cross_val_score(model, X, Y, cv=2, params={"z": Z} | columns)
    np.testing.assert_allclose(scores, scores_by_hand(model, **columns))


@pytest.mark.parametrize("model", MODELS[:-1], ids=lambda model: type(model).__name__)
def test_a_search_picks_the_causal_fit_over_the_better_predictor(model, routing):
    search = GridSearchCV(model, {"ridge_2": [1e4, 1e-3]}, cv=2).fit(X, Y, z=Z)
    assert search.best_params_ == {"ridge_2": 1e-3}
    flat = clone(model).set_params(ridge_2=1e4).fit(X, Y, Z)
    assert np.mean((flat.predict(X) - Y) ** 2) < np.mean((search.predict(X) - Y) ** 2)
    assert np.mean((search.predict(X) - X[:, 0]) ** 2) < 0.5 * np.var(X)


def test_a_search_compares_estimators_in_a_pipeline(routing):
    rivals = [KIV(20, ridge_2=1e4), TwoStageLeastSquares()]
    frame, instruments = pd.DataFrame({"price": X[:, 0]}), pd.Series(Z[:, 0])
    search = GridSearchCV(pipeline(KIV()), {"iv": rivals}, cv=2).fit(frame, Y, z=instruments)
    assert search.best_index_ == 1


@pytest.mark.filterwarnings("error::UserWarning", "ignore::specope.npiv.IVWarning")
def test_without_routing_a_search_stops_and_names_the_remedy(model):
    remedy = "enable_metadata_routing=True"
    with pytest.raises(ValueError, match=remedy):
        GridSearchCV(model, {}, cv=2).fit(X, Y, z=Z)
    with pytest.raises(ValueError, match=remedy):
        GridSearchCV(pipeline(model), {}, cv=2).fit(X, Y, iv__z=Z)
    with pytest.raises(ValueError, match=remedy):
        cross_val_score(model, X, Y, cv=2, params={"z": Z})
    with pytest.raises(ValueError, match=remedy):
        model.fit(X, Y, Z).score(X, Y)


def test_requests_survive_cloning_fitting_and_saving(routing, tmp_path):
    model = KIV(20).set_fit_request(z="nudge").set_score_request(z="nudge")
    model.set_params(rank=10).fit(X, Y, Z).save(tmp_path / "model")
    copied = pickle.loads(pickle.dumps(model))
    scores = cross_val_score(copied, X, Y, cv=2, params={"nudge": Z})
    np.testing.assert_allclose(scores, scores_by_hand(npiv.load_model(tmp_path / "model")))
    with pytest.raises(TypeError, match="takes no 'clusters'"):
        model.set_fit_request(clusters=True)


def test_clusters_are_routed(routing):
    steps = pipeline(TwoStageLeastSquares()).fit(X, Y, z=Z, clusters=np.arange(400) // 10)
    assert steps["iv"].n_clusters_ == (40,)


def test_sparse_columns_from_an_encoder_are_taken():
    group = np.digitize(X, [0.0])
    steps = Pipeline([("code", OneHotEncoder(drop="first")), ("iv", TwoStageLeastSquares())])
    expected = TwoStageLeastSquares().fit(group, Y, Z).coef_
    np.testing.assert_allclose(steps.fit(group, Y, iv__z=Z)["iv"].coef_, expected)


@pytest.fixture(scope="module")
def exact():
    """A model whose h is x."""
    return TwoStageLeastSquares().fit(Z, Z, Z)


def test_score_is_minus_the_squared_conditional_mean_of_the_residual(exact):
    z, u = np.random.default_rng(1).uniform(-np.pi, np.pi, (2, 5000))
    x, y = z + u, z + 1.5 * u
    assert exact.score(x, y, z) == pytest.approx(0, abs=0.01)
    assert exact.score(x, y + 2, z) == pytest.approx(-4, rel=0.05)
    assert exact.score(x, y + np.cos(4 * z), z) == pytest.approx(-0.5, rel=0.1)
    assert exact.score(x, y + z, 1e9 * z + 7) == pytest.approx(exact.score(x, y + z, z), rel=1e-4)
    # A tenth of the weight falls on the half whose residual has mean 2.
    weights = np.where(z > 0, 1, 9)
    weighted = exact.score(x, y + 2 * (z > 0), z, sample_weight=weights)
    assert weighted == pytest.approx(-0.4, rel=0.15)


def test_noise_in_the_residual_costs_nothing_on_average(exact):
    draws = np.random.default_rng(2).normal(size=(200, 2, 40))
    scores = [exact.score(z, z + noise, z) for z, noise in draws]
    # Pairing each row with itself would give about -8 / 40.
    assert np.mean(scores) == pytest.approx(0, abs=0.03)


def test_score_sees_a_residual_that_depends_on_the_covariates():
    model = TwoStageLeastSquares().fit(Z, Z, Z, W)
    assert model.score(Z, Z + Z * W, Z, W) == pytest.approx(-np.mean((Z * W) ** 2), rel=0.5)


def test_score_names_bad_input(exact):
    for message, arguments in {
        "`z` has 399": (X, Y, Z[1:]),
        "one outcome": (X, np.hstack([X, X]), Z),
        "There are 3 rows": (X[:3], Y[:3], Z[:3]),
        "without covariates": (X, Y, Z, W),
    }.items():
        with pytest.raises(ValueError, match=message):
            exact.score(*arguments)
