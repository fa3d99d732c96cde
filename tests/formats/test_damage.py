"""Damaged and oversized files get one sentence, and never give part of a log."""

import json
import pickle
import shutil
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from formats.logs import DATA, assert_same, sample

from specope.data import DataError, Dataset, load_dataset
from specope.data.formats import tfrecord

# Each log with the file in it to damage, and whether checksums cover that file.
FILES = [
    ("cartpole/rlds", "cartpole-train.tfrecord-00001", True),
    ("cartpole/rlds", "features.json", False),
    ("cartpole/rlds", "dataset_info.json", False),
    ("catch/rl_unplugged", "0_full-00000-of-00001", True),
    ("cartpole/minari/cartpole-hdf5-v0", "data/main_data.hdf5", False),
    ("cartpole/minari/cartpole-arrow-v0", "data/5/part-0.arrow", False),
    ("cartpole/minari/cartpole-arrow-v0", "data/metadata.json", False),
    ("cartpole/d3rlpy/dataset.h5", "", False),
    ("cartpole/d4rl/with_next.hdf5", "", False),
    ("cartpole/table/steps.parquet", "", False),
    ("cartpole/expected.npz", "", True),
    ("stored-v1/log.specope", "", True),
]


def copied(log, directory):
    copy = shutil.copytree if (DATA / log).is_dir() else shutil.copyfile
    return copy(DATA / log, directory / (DATA / log).name)


def refusal(path, message=""):
    with pytest.raises(DataError, match=message or None) as caught:
        load_dataset(path)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("log", "file"), [case[:2] for case in FILES])
def test_a_cut_off_file_is_refused(log, file, tmp_path):
    path = copied(log, tmp_path)
    data = (path / file).read_bytes().rstrip(b"\n")
    for size in [
        0,
        1,
        8,
        12,
        len(data) - 1,
        *np.random.default_rng(0).integers(len(data), size=20),
    ]:
        (path / file).write_bytes(data[:size])
        refusal(path)


@pytest.mark.parametrize(("log", "file"), [case[:2] for case in FILES if case[2]])
def test_a_flipped_bit_is_refused_or_harmless(log, file, tmp_path):
    path = copied(log, tmp_path)
    data, whole = (path / file).read_bytes(), load_dataset(path)
    refused = 0
    for bit in np.random.default_rng(0).integers(8 * len(data), size=100):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        (path / file).write_bytes(damaged)
        try:
            assert_same(load_dataset(path), whole)
        except DataError:
            refused += 1
    assert refused > 60


def test_a_shard_cut_between_records_is_refused(tmp_path):
    path = copied("cartpole/rlds", tmp_path)
    shard = path / "cartpole-train.tfrecord-00000"
    data = shard.read_bytes()
    shard.write_bytes(data[: 16 + int.from_bytes(data[:8], "little")])
    refusal(path, "holds 1 episodes where dataset_info.json lists 4")


@pytest.mark.parametrize(("log", "file"), [case[:2] for case in FILES if case[1]])
def test_a_missing_file_is_refused(log, file, tmp_path):
    path = copied(log, tmp_path)
    (path / file).unlink()
    refusal(path, "missing|holds no log")


def test_a_missing_episode_is_refused(tmp_path):
    path = copied("cartpole/d3rlpy/dataset.h5", tmp_path)
    with h5py.File(path, "a") as file:
        del file["rewards_5"]
    refusal(path, "rewards_5` is missing")


@pytest.mark.parametrize(
    ("module", "log", "package"),
    [
        ("h5py", "cartpole/d3rlpy", "h5py"),
        ("pyarrow", "cartpole/minari/cartpole-arrow-v0", "pyarrow"),
        ("google_crc32c", "cartpole/rlds", "google-crc32c"),
    ],
)
def test_a_missing_package_is_named(module, log, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    refusal(DATA / log, f"pip install {package}")


class Marker:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickles_are_never_opened(tmp_path):
    marker = Marker(tmp_path / "ran")
    np.savez(tmp_path / "a.npz", observations=[marker], actions=[0], rewards=[0])
    for name in ("b.pkl", "c"):
        (tmp_path / name).write_bytes(pickle.dumps(marker))
    for name in ("a.npz", "b.pkl", "c"):
        refusal(tmp_path / name, "pickle")
    assert not marker.path.exists()


@pytest.mark.parametrize("kind", ["link", "soft", "virtual", "raw", "huge", "loop", "plug-in"])
def test_hdf5_that_leads_elsewhere_or_nowhere(kind, tmp_path):
    other = tmp_path / "other.h5"
    with h5py.File(other, "w") as file:
        file["x"] = np.zeros(2)
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["actions"], file["rewards"] = [0, 0], [0, 0]
        message = "another file"
        if kind == "link":
            file["observations"] = h5py.ExternalLink(other, "x")
        elif kind == "soft":
            file["out"], file["observations"] = (
                h5py.ExternalLink(other, "/"),
                h5py.SoftLink("/out/x"),
            )
            message = "no array in this file"
        elif kind == "virtual":
            layout = h5py.VirtualLayout((2,), "f8")
            layout[:] = h5py.VirtualSource(other, "x", (2,))
            file.create_virtual_dataset("observations", layout)
        elif kind == "raw":
            file.create_dataset("observations", (2,), "u1", external=[(other, 0, 2)])
        elif kind == "huge":
            file.create_dataset("observations", (10**12,), "f4", chunks=(1024,))
            message = "past the limit"
        elif kind == "loop":
            file["observations/again"] = file.create_group("observations")
            message = "nested deeper"
        else:
            file.create_dataset(
                "observations", (2,), "f4", compression=32015, allow_unknown_filter=True
            )
            message = "plug-in"
    refusal(tmp_path / "log.h5", message)


def test_an_npz_header_that_claims_terabytes(tmp_path):
    np.savez(tmp_path / "a.npz", actions=[0], rewards=[0])
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive, archive.open("obs.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    refusal(tmp_path / "a.npz", "past the limit")


def test_a_record_that_claims_terabytes(tmp_path):
    import google_crc32c

    length = (10**12).to_bytes(8, "little")
    (tmp_path / "a-00000-of-00001").write_bytes(length + tfrecord._checksum(google_crc32c, length))
    refusal(tmp_path, "over the limit of 2 GiB")


def test_a_zlib_field_is_not_unpacked_past_its_shape(tmp_path, monkeypatch):
    bomb = zlib.compress(bytes(10**6))
    monkeypatch.setattr(zlib, "compress", lambda data: bomb)
    Dataset(np.zeros((1, 64), "u1"), [0], [0], terminated=[1]).to_rlds(tmp_path)
    refusal(tmp_path, "does not have the size")


@pytest.mark.parametrize("depth", [40, 5000])
def test_features_nested_too_deep(depth, tmp_path):
    sample().to_rlds(tmp_path)
    opening = '{"featuresDict": {"features": {"steps": {"sequence": {"feature": '
    inner = '{"featuresDict": {"features": {"a": ' * depth + "{}" + "}}}" * depth
    (tmp_path / "features.json").write_text(opening + inner + "}}}}}")
    refusal(tmp_path, "nested deeper")


def test_a_shard_outside_the_dataset(tmp_path):
    path = copied("cartpole/rlds", tmp_path)
    info = json.loads((path / "dataset_info.json").read_text())
    info["splits"][0]["filepathTemplate"] = "../rlds/" + info["splits"][0]["filepathTemplate"]
    (path / "dataset_info.json").write_text(json.dumps(info))
    refusal(path, "outside the dataset")
