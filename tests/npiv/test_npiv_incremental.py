import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

from specope import npiv
from specope.learn.networks import FeatureNetwork
from specope.npiv import DFIV, AugSpecIV, SpecIV, StackedFeatures

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

Z, U, W = np.random.default_rng(0).normal(size=(3, 600, 2))
X = Z + 0.5 * U
H = X[:, 0] - X[:, 1]
Y = H + 0.5 * U[:, 0]
SMALL = {"n_features": 3, "hidden": (8,), "steps": 3}


@pytest.fixture
def model():
    return AugSpecIV(delta=1.0, **SMALL)


class Stacked(StackedFeatures):
    def __init__(self, n_fits=2):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.network = FeatureNetwork(2, 3, hidden=(5,), n_fits=n_fits, generator=generator)

    def forward(self, pair):
        return self.network(pair[0])

    def basis(self, pair):
        return self.network.hidden(pair[0])


def stacked(**settings):
    network = Stacked()
    return AugSpecIV(3, [5.0, 1.0], x_network=network, z_network=network, **settings)


def explained(features, target):
    return 1 - np.var(target - features @ np.linalg.lstsq(features, target)[0]) / np.var(target)


def test_calls_add_up_and_follow_a_changing_outcome():
    model = AugSpecIV(2, 10.0, hidden=(16,), learning_rate=0.02)
    for column, other in (Z.T, Z.T[::-1]):
        for _ in range(20):
            model.partial_fit(X, column, Z, steps=5, solve=False)
        features = model.instrument_features(Z)
        assert explained(features, column) > 0.9 > 0.1 > explained(features, other)


def test_several_outcomes_train_and_the_first_is_solved_for(model):
    for y in (Y, np.column_stack([Y, H, Y**2]), np.column_stack([10 - 3 * Y, Y])):
        model.partial_fit(X, y, Z)
    assert np.mean((model.predict(X) - (10 - 3 * H)) ** 2) < 0.15 * np.var(3 * H)


def test_a_step_after_fit_does_not_ruin_the_features():
    x, z = X[:, 0], Z[:, 0]
    model = SpecIV(4, steps=60).fit(x, Y, z)
    before, loss = model.predict(x), model.loss_
    np.testing.assert_allclose(
        model.partial_fit(x, Y, z, learning_rate=0, steps=1).predict(x), before, atol=1e-3
    )
    assert model.partial_fit(x, Y, z, steps=3).loss_ == pytest.approx(loss, rel=0.1)
    assert model.training_loss_ < 0.7 * loss


def test_without_2sls_there_are_features_but_no_stale_solution():
    model = AugSpecIV(delta=np.array([3.0, 0.0, 3.0]), **SMALL)
    for use in (lambda: model.instrument_features(Z), lambda: model.networks_):
        with pytest.raises(npiv.NotFittedError, match="no features yet"):
            use()
    assert model.fit(X, Y, Z).path_.deltas.tolist() == [0, 3, 3]
    assert model.instrument_features(Z).shape == (600, 3)
    features = model.partial_fit(X, Y, Z, solve=False).instrument_features(Z)
    assert features.shape == (600, 9)
    assert (features[:, ::3] == 1).all()
    assert not hasattr(model, "delta_")
    with pytest.raises(npiv.NotFittedError, match="solve=False"):
        model.predict(X)


def test_fit_and_set_params_start_again(model):
    expected = clone(model).partial_fit(X, Y, Z).predict(X)
    model.partial_fit(Z, H, X).set_params(steps=3)
    np.testing.assert_array_equal(model.partial_fit(X, Y, Z).predict(X), expected)
    assert vars(model.fit(X, Y, Z)).keys() == vars(clone(model).fit(X, Y, Z)).keys()


@pytest.mark.parametrize("solve", [False, True])
def test_training_goes_on_after_loading(model, solve, tmp_path):
    model.partial_fit(X, Y, Z, W, solve=solve).save(tmp_path / "model")
    loaded = AugSpecIV.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.instrument_features(Z, W), model.instrument_features(Z, W))
    # Another number of outcomes starts a new optimiser, as loading does.
    ours, theirs = (each.partial_fit(X, X, Z, W).predict(X, W) for each in (model, loaded))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("standardise", [True, False])
def test_frames_lists_and_tensors_give_what_arrays_give(model, standardise):
    def twice(first, second):
        fresh = clone(model).set_params(standardise=standardise)
        return fresh.partial_fit(*first, solve=False).partial_fit(*second)

    arrays = X, Y[::-1].copy()[::-1], Z[:, 0], W[:, 0]
    expected = twice(arrays, arrays)
    tensors = [torch.tensor(each.copy(), requires_grad=True) for each in arrays]
    frame = pd.DataFrame(np.column_stack(arrays), columns=list("abyzw"))
    columns = frame["y"], frame["z"], frame[["w"]]
    for other in (
        twice([each.tolist() for each in arrays], tensors),
        twice((frame[["a", "b"]], *columns), (frame[["b", "y", "a"]], *columns)),
    ):
        np.testing.assert_allclose(
            other.predict(X, W[:, 0]), expected.predict(X, W[:, 0]), atol=1e-3
        )
    features = expected.instrument_features(*tensors[2:])
    assert isinstance(features, torch.Tensor)
    np.testing.assert_allclose(features, expected.instrument_features(*arrays[2:]), atol=1e-4)


def test_weights_reach_the_two_stages(model):
    odd = np.arange(600) % 2 == 1
    y = np.where(odd, Y, -Y)
    dropped = clone(model).partial_fit(X, y, Z, sample_weight=odd).predict(X)
    np.testing.assert_array_equal(
        dropped, clone(model).partial_fit(X[odd], y[odd], Z[odd]).predict(X)
    )
    light = model.partial_fit(X, y, Z, sample_weight=odd + 1e-3).predict(X)
    assert np.mean((light - H) ** 2) < 0.15 * np.var(H)


def test_a_column_that_was_constant_in_a_small_first_call_counts_later(model):
    model.partial_fit(X[:2] * [1, 0], Y[:2], Z[:2] * [1, 0], solve=False)
    assert np.mean((model.partial_fit(X, Y, Z).predict(X) - H) ** 2) < 0.15 * np.var(H)


def spoilt(array):
    tensor = torch.tensor(array)
    tensor[17] = torch.nan
    return tensor


BAD_CALLS = {
    "Row 17 of `x`": {"x": spoilt(X), "solve": False},
    "Row 17 of `y`": {"y": spoilt(Y), "solve": False},
    "`z` has shape": {"z": None},
    "`x` has 599": {"x": torch.tensor(X[1:]), "solve": False},
    r"\[n\] or \[n, K\]": {"y": np.ones((600, 2, 2)), "solve": False},
    "There are 1 rows": {"x": X[:1], "y": Y[:1], "z": Z[:1], "solve": False},
    "There are 12 rows": {"x": X[:12], "y": Y[:12], "z": Z[:12]},
    "not all 0": {"sample_weight": 0 * Y},
    "`steps` is 0": {"steps": 0},
    "each of the 3 steps": {"learning_rate": [0.1, 0.1]},
    "`learning_rate` is inf": {"learning_rate": np.inf},
    "`learning_rate` is 'fast'": {"learning_rate": "fast"},
    "diverged": {"learning_rate": 1e30},
}


@pytest.mark.parametrize("before", ["nothing", "features", "solution"])
def test_a_failed_call_is_named_and_leaves_the_model_whole(before):
    model, twin = (AugSpecIV(delta=1.0, standardise=False, **SMALL) for _ in range(2))
    calls = dict(BAD_CALLS)
    if before != "nothing":
        calls |= {"rows of shape": {"z": Z[:, :1]}, "without covariates": {"covariates": W}}
        for each in (model, twin):
            each.partial_fit(X, Y, Z, solve=before == "solution")
    for message, change in calls.items():
        with pytest.raises(ValueError, match=message):
            model.partial_fit(**{"x": X, "y": Y, "z": Z} | change)
    assert vars(model).keys() == vars(twin).keys()
    np.testing.assert_array_equal(*(each.partial_fit(X, Y, Z).predict(X) for each in (model, twin)))


@pytest.mark.parametrize("covariates", [None, W], ids=["alone", "covariates"])
def test_stacked_features_are_copied_trained_and_saved(covariates, tmp_path):
    model, z = stacked(standardise=False, steps=3), torch.tensor(Z).float()
    phi, psi = model.partial_fit(X, Y, z, covariates, solve=False).networks_
    assert phi is psi
    features = model.instrument_features(z, covariates)
    torch.testing.assert_close(features, torch.cat(list(psi.basis((z, None))), 1))
    assert not torch.equal(psi.basis((z, None)), model.z_network.basis((z, None)))
    model.save(tmp_path / "model")
    loaded = npiv.load_model(tmp_path / "model", x_network=Stacked(), z_network=Stacked())
    assert torch.equal(loaded.instrument_features(z, covariates), features)


def test_stacked_features_are_refused_where_they_cannot_work():
    for call in (
        stacked().fit,
        stacked().partial_fit,
        DFIV(x_network=Stacked()).fit,
        lambda *data: SpecIV(z_network=Stacked()).partial_fit(*data, solve=False),
    ):
        with pytest.raises(ValueError, match="give features only"):
            call(X, Y, Z)
    with pytest.raises(ValueError, match=r"must give \(6, 2, 3\)"):
        stacked().set_params(delta="auto").partial_fit(X, Y, Z, solve=False)


def test_each_fit_can_have_outcomes_of_its_own():
    z = np.random.default_rng(0).normal(size=(2000, 2))
    model, y = AugSpecIV(2, [30.0, 30.0]), np.abs(z)
    features = model.partial_fit(z, y, z, steps=150, solve=False, by_fit=True).instrument_features(
        z
    )
    correlations = np.corrcoef(features[:, 1::2].T, y.T)[:2, 2:]
    np.testing.assert_allclose(np.abs(correlations), np.eye(2), atol=0.1)
    with pytest.raises(ValueError, match="as many columns"):
        model.partial_fit(z, y[:, :1], z, solve=False, by_fit=True)
