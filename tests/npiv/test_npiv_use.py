import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted
from torch import nn

from specope import npiv
from specope.npiv import DFIV, KIV, AugSpecIV, NaiveOutcomeAwareIV, SpecIV, TwoStageLeastSquares

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

RNG = np.random.default_rng(0)
Z, W = RNG.normal(size=(300, 2)), RNG.normal(size=(300, 1))
X = Z + 0.5 * RNG.normal(size=(300, 2))
Y = X[:, 0] - 2 * X[:, 1] + W[:, 0]
SMALL = {"n_features": 4, "hidden": (8,), "steps": 3}
MODELS = [
    AugSpecIV(delta_grid=(0, 3), **SMALL),
    SpecIV(**SMALL),
    NaiveOutcomeAwareIV(**SMALL),
    DFIV(**SMALL),
    KIV(20),
    TwoStageLeastSquares(),
]


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


def test_scikit_learn_conventions(model):
    with pytest.raises(npiv.NotFittedError, match="fit"):
        model.predict(X)
    assert model.fit(X, Y, Z) is model
    check_is_fitted(model)
    predictions = model.predict(X)
    assert predictions.shape == (300,)
    twin = clone(model)
    assert twin.get_params() == model.get_params()
    np.testing.assert_array_equal(twin.fit(X, Y, Z).predict(X), predictions)
    with pytest.raises(ValueError, match="no setting 'colour'"):
        model.set_params(colour=1)


def test_frames_and_tensors_give_what_arrays_give(model):
    expected = model.fit(X, Y, Z, W).predict(X, W)
    tensors = [torch.tensor(a, requires_grad=True) for a in (X, Y[:, None], Z, W)]
    np.testing.assert_allclose(model.fit(*tensors).predict(tensors[0], tensors[3]), expected)
    frame = pd.DataFrame(np.column_stack([X, Y, Z, W]), columns=list("abyuvw"))
    model.fit(frame[["a", "b"]], frame["y"], frame[["u", "v"]], frame["w"])
    np.testing.assert_allclose(model.predict(frame[["b", "y", "a"]], frame), expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"fitted on \['a', 'b'\]"):
        model.predict(frame[["a", "u"]], frame["w"])
    with pytest.raises(ValueError, match="fitted with covariates"):
        model.predict(X)


def test_units_do_not_matter(model):
    expected = model.fit(X, Y, Z).predict(X)
    x = X * [2.0**100, 2.0**-100]
    scaled = model.fit(x, 1e6 * Y + 1e9, Z * 2.0**600).predict(x)
    np.testing.assert_allclose((scaled - 1e9) / 1e6, expected, atol=1e-3)


@pytest.mark.parametrize("model", MODELS[:-1], ids=repr)
def test_degenerate_columns_give_a_finite_fit(model):
    model = clone(model)
    np.testing.assert_allclose(model.fit(X, np.full(300, 7.0), Z).predict(X), 7)
    for x, z in [(X, np.ones(300)), (np.ones(300), Z)]:
        assert np.isfinite(model.fit(x, Y, z).predict(x)).all()
        assert "weak" in model.warnings_[0]
    binary = X[:, 0] > 0
    assert np.isfinite(model.fit(binary, Y, Z[:, 0] > 0, 0 * W).predict(binary, 0 * W)).all()
    assert not model.warnings_


@pytest.mark.parametrize("model", MODELS[:4], ids=lambda model: type(model).__name__)
def test_unstandardised_inputs_reach_the_networks_as_they_are(model):
    seen = []

    class Recorder(nn.Module):
        def forward(self, inputs):
            seen.extend(inputs.tolist())
            return inputs

    x, z = ((3 * each + 5).astype(np.float32) for each in (X, Z))
    networks = {"x_network": Recorder(), "z_network": Recorder()}
    clone(model).set_params(standardise=False, **networks).fit(x, Y, z).predict(x)
    assert set(map(tuple, seen)) - {(0, 0)} == set(map(tuple, [*x.tolist(), *z.tolist()]))


def test_unstandardised_kiv_keeps_the_distances_of_an_embedding():
    padding = 1e-7 * np.random.default_rng(1).normal(size=(300, 30))
    x, z = np.hstack([X, padding]), np.hstack([Z, padding[::-1]])
    model = KIV(20, ridge_1=1e-3, ridge_2=1e-3, standardise=False)
    expected = model.fit(X, Y, Z).predict(X)
    np.testing.assert_allclose(model.fit(x, Y, z).predict(x), expected, atol=0.01)
    assert np.std(model.set_params(standardise=True).fit(x, Y, z).predict(x) - expected) > 0.5


def test_a_covariate_hidden_in_x_and_z_gets_a_warning():
    model = SpecIV(**SMALL).fit(np.hstack([X, W]), Y, np.hstack([W, Z]))
    assert "Column 2 of `x` is also in `z`" in model.warnings_[0]
    assert not model.fit(X, Y, X).warnings_


def with_gap(array, value):
    array = array.astype(object if value is None else float)
    array[17] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": with_gap(X, np.nan)}, "Row 17 of `x`"),
        ({"y": with_gap(Y, np.inf)}, "Row 17 of `y`"),
        ({"covariates": with_gap(W, None)}, "Row 17 of `covariates`"),
        ({"z": np.ma.masked_invalid(with_gap(Z, np.nan))}, "Row 17 of `z`"),
        ({"z": pd.DataFrame({"fuel": with_gap(Y, None)}, dtype="Float64")}, "17, column 'fuel'"),
        ({"z": Z[:-1]}, "`z` has 299"),
        ({"y": X}, "one outcome"),
        ({"x": ["a"] * 300}, "`x` must be a rectangular"),
        ({"x": X * 1j}, "`x` must be a rectangular"),
        ({"z": None}, "`z` has shape"),
        ({"x": X[:0]}, "`x` has shape"),
        ({"x": X[:5], "y": Y[:5], "z": Z[:5]}, "There are 5 rows"),
        ({"x": pd.DataFrame(X)[::-1], "y": pd.Series(Y)}, "different orders"),
    ],
)
def test_bad_input_is_named_and_the_last_fit_survives(change, message):
    model = KIV(10).fit(X, Y, Z)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"x": X, "y": Y, "z": Z} | change)
    np.testing.assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("delta", -1),
        ("delta", "best"),
        ("delta", np.nan),
        ("delta", []),
        ("delta", [1, -1]),
        ("standardise", "no"),
        ("delta_grid", ()),
        ("n_features", 1),
        ("n_features", 200),
        ("hidden", 64),
        ("steps", 2.5),
        ("loss", "other"),
        ("ridge_2", "cv"),
        ("feature_share", 1),
        ("seed", None),
        ("x_network", nn.Linear(3, 4)),
        ("z_network", np.sin),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        AugSpecIV(**{name: value}).fit(X, Y, Z)


def test_predict_refuses_other_widths():
    with pytest.raises(ValueError, match=r"fitted on rows of shape \(2,\)"):
        KIV(10).fit(X, Y, Z).predict(X[0])


def test_custom_network_on_images_is_copied_seeded_and_saved(tmp_path):
    def network():
        layers = nn.Conv2d(1, 3, 2), nn.BatchNorm2d(3), nn.Dropout(0.1), nn.Flatten()
        return nn.Sequential(*layers)

    images = np.tile(X, 8).reshape(300, 1, 4, 4).astype(np.float32)
    with torch.random.fork_rng():
        given, template = network(), network()
        before, state = given[0].weight.clone(), torch.get_rng_state()
        model = AugSpecIV(delta_grid=(0, 3), x_network=given, **SMALL).fit(images, Y, Z)
        assert torch.equal(state, torch.get_rng_state())
        assert torch.equal(before, given[0].weight)
        torch.manual_seed(5)
        expected = model.predict(images)
        np.testing.assert_array_equal(clone(model).fit(images, Y, Z).predict(images), expected)
    assert np.mean((expected - (Y - W[:, 0])) ** 2) < 0.2
    model.save(tmp_path / "model")
    loaded = AugSpecIV.load(tmp_path / "model", x_network=template)
    np.testing.assert_array_equal(loaded.predict(images), expected)
    with pytest.raises(ValueError, match="x_network"):
        npiv.load_model(tmp_path / "model")
    with pytest.raises(ValueError, match="networks that were passed"):
        npiv.load_model(tmp_path / "model", x_network=nn.Flatten())


def test_torch_modes_neither_matter_nor_change(model):
    expected = model.fit(X, Y, Z).predict(X)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            np.testing.assert_array_equal(model.fit(X, Y, Z).predict(X), expected)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_plots_show_the_fitted_figures():
    model = clone(MODELS[0]).fit(X, Y, Z)
    for plot, values in [
        (npiv.plot_spectrum, model.singular_values_),
        (npiv.plot_alignment, model.cumulative_alignment_),
        (npiv.plot_delta_path, model.path_.alignment),
    ]:
        np.testing.assert_array_equal(plot(model).axes[0].lines[0].get_ydata(), values)
    with pytest.raises(npiv.NotFittedError):
        npiv.plot_spectrum(SpecIV())


def test_importing_and_fitting_stay_light():
    code = """
import sys, numpy, specope.npiv
x = numpy.linspace(0, 1, 99)
specope.npiv.SpecIV(steps=1).fit(x, x, x)
print(sorted({"sklearn", "pandas", "matplotlib", "torch._dynamo"} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
