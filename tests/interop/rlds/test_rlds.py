"""RLDS both ways, with the real `rlds` package and tensorflow-datasets."""

import json

import h5py
import numpy as np
import pytest
import rlds
import tensorflow as tf
import tensorflow_datasets as tfds
from formats.logs import (
    DATA,
    assert_holds,
    assert_same,
    assert_trees_equal,
    episodes,
    rlds_steps,
    sample,
)
from rlds.tfds.episode_writer import EpisodeWriter
from tensorflow_datasets.d4rl.dataset_utils import generate_examples

from specope.data import DataError, Dataset, load_dataset, tree

Tensor, Image = tfds.features.Tensor, tfds.features.Image
IN_ORDER = tfds.ReadConfig(interleave_cycle_length=1, try_autocache=False)


def opened(path, split="train"):
    return tfds.builder_from_directory(str(path)).as_dataset(split=split, read_config=IN_ORDER)


def columns(episode):
    return tfds.as_numpy(next(iter(episode[rlds.STEPS].batch(10_000))))


def write(path, log, observation, *, action=np.int64, split="train", overwrite=True):
    config = tfds.rlds.rlds_base.DatasetConfig(
        name="made",
        observation_info=observation,
        action_info=action,
        reward_info=Tensor(shape=(), dtype=np.float64, encoding="bytes"),
        discount_info=np.float64,
    )
    writer = EpisodeWriter(str(path), config, 2, split, overwrite=overwrite)
    for steps in log:
        rows = [tree.take(steps, i) for i in range(len(steps["reward"]))]
        writer.add_episode(rlds.build_episode(rows, {}))
    writer.close()


@pytest.mark.parametrize("name", ["cartpole", "dict-continuous", "catch"])
def test_tfds_reads_an_export(name, tmp_path):
    sample(name).to_rlds(tmp_path)
    for found, episode in zip(opened(tmp_path), episodes(name), strict=True):
        wanted = rlds_steps(episode)
        wanted["discount"] = wanted["discount"].astype(np.float32)
        assert_trees_equal(columns(found), wanted)
    assert_holds(load_dataset(opened(tmp_path)), name)


def test_rlds_transformations_work_on_an_export(tmp_path):
    sample().to_rlds(tmp_path)
    lengths = opened(tmp_path).map(lambda e: rlds.transformations.episode_length(e[rlds.STEPS]))
    assert [int(length) for length in lengths] == [16, 26, 15, 14, 26, 19]


def test_tfds_reads_an_export_of_images_and_nested_parts(tmp_path):
    rng = np.random.default_rng(0)
    inner = (rng.normal(size=(6, 2)), rng.random(6) < 0.5, rng.integers(9, size=6, dtype="i2"))
    states = {"image": rng.integers(256, size=(6, 8, 8, 3), dtype="u1"), "inner": inner}
    dataset = Dataset(states, rng.normal(size=(6, 2)), rng.normal(size=6), None, [0, 0, 1, 0, 0, 0])
    dataset.to_rlds(tmp_path)
    assert_same(load_dataset(opened(tmp_path)), dataset)


def test_tfds_reads_an_export_with_actions_in_parts_and_unfollowed_steps(tmp_path):
    actions = {"drug": np.arange(6) % 3, "dose": np.linspace(0, 1, 6)}
    more = {"episode_id": np.arange(6) // 3, "propensities": np.full(6, 0.1)}
    Dataset(np.arange(6.0), actions, np.ones(6), **more).to_rlds(tmp_path)
    found = columns(list(opened(tmp_path))[1])
    assert found["action"]["dose"][:-1].tolist() == actions["dose"][3:5].tolist()
    assert found["propensity"][:-1].tolist() == [0.1, 0.1]


@pytest.mark.parametrize("has_next", [True, False])
def test_what_tfds_makes_of_a_d4rl_log(has_next, tmp_path):
    states = (
        np.tile(np.arange(1, 9, dtype=np.float32), 3)[:, None] + np.linspace(0, 0.1, 24)[:, None]
    )
    goal = np.isin(np.arange(24) % 8, [] if has_next else [4, 5, 6])
    log = {"observations": states, "actions": states, "rewards": goal * 1.0, "terminals": goal}
    log |= {"next_observations": states + 1} if has_next else {}
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        file.update(log | {"timeouts": np.arange(24) % 8 == 7})
    dataset = load_dataset(e for _, e in generate_examples(str(tmp_path / "log.hdf5")))
    if has_next:
        assert dataset.next_observations == pytest.approx(dataset.observations + 1, abs=0.01)
    assert len(dataset) == 21
    assert ("last transition" if has_next else "`initial_observations`") in dataset.notes[0]


@pytest.mark.parametrize("name", ["cartpole", "dict-continuous"])
def test_a_tf_dataset_in_memory(name):
    found = opened(DATA / name / "rlds")
    for source in (
        found,
        tfds.as_numpy(found),
        {"train": found},
        found.flat_map(lambda e: e["steps"]),
    ):
        assert_holds(load_dataset(source), name, single_precision=True)


def test_a_builder():
    dataset = load_dataset(tfds.builder_from_directory(str(DATA / "dict-continuous/rlds")))
    assert_holds(dataset, "dict-continuous", single_precision=True)


def test_steps_shifted_by_rlds():
    def shifted(episode):
        filler = rlds.transformations.zero_dataset_like(episode[rlds.STEPS])
        steps = rlds.transformations.concatenate(filler, episode[rlds.STEPS])
        steps = rlds.transformations.shift_keys(steps, [rlds.REWARD, rlds.DISCOUNT], -1, 64)
        kind = rlds.transformations.AlignmentType.RSA
        return {
            rlds.STEPS: steps.map(lambda s: rlds.transformations.add_alignment_to_step(s, kind))
        }

    dataset = load_dataset(opened(DATA / "dict-continuous/rlds").map(shifted))
    assert_holds(dataset, "dict-continuous", single_precision=True)


@pytest.mark.parametrize("encoding", ["none", "bytes", "zlib"])
def test_what_rlds_writes_in_each_encoding(encoding, tmp_path):
    def tensor(size):
        return Tensor(shape=(size,), dtype=np.float32, encoding=encoding)

    log = map(rlds_steps, episodes("dict-continuous"))
    write(tmp_path, log, {"angle": tensor(2), "velocity": tensor(1)}, action=tensor(1))
    assert_holds(load_dataset(tmp_path), "dict-continuous")


def test_splits(tmp_path):
    log, box = list(map(rlds_steps, episodes())), Tensor(shape=(4,), dtype=np.float32)
    write(tmp_path, log[:5], box)
    write(tmp_path, log[5:], box, split="test", overwrite=False)
    assert_holds(load_dataset(tmp_path, split="train+test"), "cartpole")
    assert len(load_dataset(tmp_path, split="all")) == 110
    assert_same(load_dataset(tmp_path, split="test"), load_dataset(opened(tmp_path, "test")))
    default = load_dataset(tmp_path)
    assert (len(default), 'split "train"' in default.notes[0]) == (92, True)
    next(tmp_path.glob("*train*00001*")).unlink()
    with pytest.raises(DataError, match="00001 is missing"):
        load_dataset(tmp_path)


def test_every_kind_of_feature_reads_as_tfds_reads_it(tmp_path):
    rng, steps = np.random.default_rng(0), rlds_steps(next(episodes()))
    n = len(steps["reward"])

    def pixels(channels, dtype="u1"):
        return rng.integers(np.iinfo(dtype).max, size=(n, 6, 8, channels), dtype=dtype)

    smooth = np.broadcast_to(np.arange(n, dtype="u1")[:, None, None, None] * 9, (n, 16, 16, 3))
    kinds = {
        "rgb": (Image(shape=(6, 8, 3), encoding_format="png"), pixels(3)),
        "rgba": (Image(shape=(6, 8, 4)), pixels(4)),
        "grey": (Image(shape=(6, 8, 1)), pixels(1)),
        "unsized": (Image(), pixels(3)),
        "deep": (Image(shape=(6, 8, 1), dtype=np.uint16), pixels(1, "u2")),
        "depth": (Image(shape=(6, 8, 1), dtype=np.float32), rng.random((n, 6, 8, 1), "f4")),
        "jpeg": (Image(shape=(16, 16, 3), encoding_format="jpeg"), smooth),
        "label": (tfds.features.ClassLabel(num_classes=3), rng.integers(3, size=n)),
        "scalar": (tfds.features.Scalar(np.int32), rng.integers(-9, 9, n, "i4")),
        "flags": (Tensor(shape=(2,), dtype=np.bool_, encoding="zlib"), rng.random((n, 2)) < 0.5),
        "huge": (Tensor(shape=(), dtype=np.uint64), np.full(n, 2**63 + 1, "u8")),
        "words": (tfds.features.Text(), np.array(["go"] * n, object)),
    }
    features, values = ({key: kind[i] for key, kind in kinds.items()} for i in (0, 1))
    write(tmp_path, [steps | {"observation": {"outer": values}}], {"outer": features})
    dataset = load_dataset(tmp_path)
    assert_same(dataset, load_dataset(opened(tmp_path)))
    del values["words"]
    assert_trees_equal(dataset.observations["outer"], tree.take(values, slice(-1)))
    assert "observation/outer/words" in dataset.notes[0]


def test_a_sequence_of_fixed_length_within_a_step(tmp_path):
    write(tmp_path, map(rlds_steps, episodes()), tfds.features.Sequence(np.float32, length=4))
    assert_holds(load_dataset(tmp_path), "cartpole")


def test_the_older_layout_of_features_json(tmp_path):
    def node(kind, content):
        return {"type": f"tensorflow_datasets.core.features.{kind}", "content": content}

    def older(new):
        if "tensor" in new:
            shape = [int(size) for size in new["tensor"]["shape"]["dimensions"]]
            return node("tensor_feature.Tensor", new["tensor"] | {"shape": shape})
        if "sequence" in new:
            inner = older(new["sequence"]["feature"])
            return node("dataset_feature.Dataset", {"feature": inner, "length": None})
        parts = new["featuresDict"]["features"]
        return node("features_dict.FeaturesDict", {key: older(parts[key]) for key in parts})

    sample().to_rlds(tmp_path)
    path = tmp_path / "features.json"
    path.write_text(json.dumps(older(json.loads(path.read_text()))))
    assert_holds(load_dataset(opened(tmp_path)), "cartpole")
    assert_holds(load_dataset(tmp_path), "cartpole")


def test_rl_unplugged_records_from_tensorflow_without_compression(tmp_path):
    shard = str(DATA / "catch/rl_unplugged/0_full-00000-of-00001")
    with tf.io.TFRecordWriter(str(tmp_path / "catch.tfrecord")) as writer:
        for record in tf.data.TFRecordDataset(shard, compression_type="GZIP"):
            writer.write(record.numpy())
    assert_holds(load_dataset(tmp_path / "catch.tfrecord"), "catch")
