import json
import os
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from specope import npiv
from specope.npiv.store import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")

SAMPLES = Path(__file__).parent / "saved-v1"
SMALL = {"n_features": 3, "hidden": (4, 4), "steps": 3}
SETTINGS = {
    "AugSpecIV": SMALL | {"delta_grid": np.array([0.0, 2.0])},
    "SpecIV": SMALL,
    "NaiveOutcomeAwareIV": SMALL,
    "DFIV": SMALL,
    "KIV": {"rank": 8},
    "TwoStageLeastSquares": {},
}
POINTS = np.linspace(-1, 1, 4), np.linspace(1, 0, 4)


def fitted(name):
    z, w, u = np.random.default_rng(0).normal(size=(3, 200))
    return getattr(npiv, name)(**SETTINGS[name]).fit(z + u, z + w + 2 * u, z, w)


@pytest.mark.parametrize("name", SETTINGS)
def test_round_trip_keeps_everything(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "first")
    loaded = type(model).load(tmp_path / "first")
    np.testing.assert_array_equal(loaded.predict(*POINTS), model.predict(*POINTS))
    assert vars(loaded).keys() == vars(model).keys()
    for key in (key for key in vars(model) if key.endswith("_")):
        assert repr(getattr(loaded, key)) == repr(getattr(model, key))


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("name", SETTINGS)
def test_samples_of_each_version_still_load(name, version):
    folder = SAMPLES.with_name(f"saved-v{version}")
    expected = json.loads((folder / "predictions.json").read_text())[name]
    model = npiv.load_model(folder / f"{name}.safetensors")
    np.testing.assert_allclose(model.predict(*POINTS), expected, atol=1e-3)
    if version == VERSION:  # If this fails, what is stored has changed: raise the version.
        assert vars(model).keys() == vars(fitted(name)).keys()
    if hasattr(model, "partial_fit"):
        z, w, u = np.random.default_rng(1).normal(size=(3, 200))
        model.partial_fit(z + u, 100 + z + u, z, w)
        np.testing.assert_allclose(model.predict(*POINTS), 100 + POINTS[0], atol=0.5)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    sample, path = SAMPLES / "KIV.safetensors", tmp_path / "model"
    content = sample.read_bytes()
    for broken in (b"", b"\x80\x04text", content[:50], content[:-1], content[:-2] + b"\x01\x02"):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match=r"cut off|damaged"):
            npiv.load_model(path)
    save_file({"a": np.zeros(1)}, path)
    with pytest.raises(ValueError, match="not a saved"):
        npiv.load_model(path)
    with safe_open(sample, "np") as file:
        header = {k: v.replace('"version": 1', '"version": 99') for k, v in file.metadata().items()}
    save_file(load_file(sample), path, header)
    with pytest.raises(ValueError, match="version 99"):
        npiv.load_model(path)
    with pytest.raises(ValueError, match="holds a KIV"):
        npiv.DFIV.load(sample)


def test_the_base_class_loads_any_estimator_and_a_subclass_is_not_saved(tmp_path):
    class KIV(npiv.KIV):
        pass

    assert type(npiv.IVEstimator.load(SAMPLES / "KIV.safetensors")) is npiv.KIV
    z, u = np.random.default_rng(0).normal(size=(2, 200))
    with pytest.raises(ValueError, match="not their subclasses"):
        KIV(rank=8).fit(z + u, z + 2 * u, z).save(tmp_path / "model")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fitted("KIV").save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
