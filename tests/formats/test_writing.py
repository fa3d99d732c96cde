"""Round trips, the kept sample of each stored version, and writes that fail."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from formats.logs import DATA, assert_holds, assert_same, sample
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from specope.data import DataError, Dataset, arrays, load_dataset, tree, write_dataset
from specope.data.atomic import atomic_directory, atomic_write
from specope.data.formats import tfds_writer

OWN = ["log.specope", "log.npz", "log.hdf5", "log"]

_DTYPES = st.sampled_from(["f2", "f4", "f8", "i1", "i8", "u1", "u8", "?"])
_LEAVES = st.tuples(_DTYPES, st.sampled_from([(), (1,), (3,), (8, 8)])).map(list)
_TREES = st.recursive(
    _LEAVES,
    lambda part: st.tuples(part, part) | st.dictionaries(st.sampled_from("zé0"), part, min_size=1),
    max_leaves=4,
)


@st.composite
def datasets(draw, interleave):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    lengths = [2, *draw(st.lists(st.integers(1, 4), max_size=12))]
    ids = np.repeat(rng.permutation(len(lengths)), lengths)
    n, structure = len(ids), draw(_TREES)
    if interleave and draw(st.booleans()):
        ids = rng.permutation(ids)

    def states(rows):
        def leaf(spec):
            shape = (rows, *spec[1])
            if spec[0][0] == "f":
                return rng.normal(size=shape).astype(spec[0])
            return rng.integers(-(2**62), 2**62, shape).astype(spec[0])

        return tree.tree_map(leaf, structure)

    last = np.array([key not in ids[i + 1 :] for i, key in enumerate(ids)])
    kinds = [
        (rng.integers(3, size=n), None),
        (rng.integers(1, 3, size=n), spaces.Discrete(4, start=1)),
        (rng.normal(size=(n, 2)), spaces.Box(-np.inf, 9, (2,), np.float64)),
        (rng.integers(2, size=n).astype("f4"), None),
    ]
    actions, space = draw(st.sampled_from(kinds))
    return Dataset(
        states(n),
        actions,
        rng.normal(size=n) * 1e6,
        states(n) if draw(st.booleans()) else None,
        last & (rng.random(n) < 0.5),
        episode_id=ids,
        initial_observations=states(3) if draw(st.booleans()) else None,
        action_space=space,
        notes=["A doubt."],
    )


@pytest.mark.parametrize("name", OWN)
@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(data=st.data())
def test_any_log_comes_back_bit_for_bit(name, data):
    is_rlds = name == "log"  # It groups rows by episode, and cuts episodes where they jump.
    dataset = data.draw(datasets(interleave=not is_rlds))
    with tempfile.TemporaryDirectory() as directory:
        write_dataset(dataset, Path(directory, name))
        found = load_dataset(Path(directory, name))
    assert_same(found, dataset, numbering=not is_rlds)
    assert (found.action_space, found.notes) == (dataset.action_space, dataset.notes)


@pytest.mark.parametrize("name", [*OWN, "log.parquet", "log.csv", "log.tsv.gz"])
@pytest.mark.parametrize("source", ["cartpole", "dict-continuous", "catch"])
def test_the_samples_convert_to_every_format_and_over_themselves(source, name, tmp_path):
    write_dataset(DATA / source / "expected.npz", tmp_path / name)
    write_dataset(tmp_path / name, tmp_path / name)
    assert_holds(load_dataset(tmp_path / name), source)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_rlds_in_many_shards_keeps_their_order(tmp_path, monkeypatch):
    monkeypatch.setattr(tfds_writer, "SHARD_BYTES", 1)
    dataset = Dataset(np.arange(12), [0] * 12, [0] * 12, terminated=[1] * 12)
    dataset.to_rlds(tmp_path)
    assert len(list(tmp_path.glob("*-of-00012"))) == 12
    assert_same(load_dataset(tmp_path), dataset)


def test_rlds_brings_interleaved_episodes_together(tmp_path):
    Dataset([0, 5, 1, 6], [0] * 4, [0] * 4, [1, 6, 2, 7], episode_id=list("abab")).to_rlds(tmp_path)
    found = load_dataset(tmp_path)
    assert (found.observations.tolist(), found.n_episodes) == ([0, 1, 5, 6], 2)


@pytest.mark.parametrize("name", OWN)
def test_version_1_still_reads(name):
    dataset = load_dataset(DATA / "stored-v1" / name)
    assert_holds(dataset, "dict-continuous")
    assert dataset.action_space == spaces.Box(-2, 2, (1,))


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    data = (DATA / "stored-v1/log.specope").read_bytes()
    (tmp_path / "log").write_bytes(data.replace(b'"version":"1"', b'"version":"9"'))
    with pytest.raises(DataError, match=r"version 9.*upgrade"):
        load_dataset(tmp_path / "log")


def test_a_saved_file_is_safetensors_and_is_mapped_when_large(tmp_path, monkeypatch):
    dataset, path = load_dataset(DATA / "cartpole/d3rlpy"), tmp_path / "any name.npz"
    dataset.save(path)
    assert np.array_equal(safetensors.numpy.load_file(path)["observations"], dataset.observations)
    monkeypatch.setattr(arrays, "SPILL_BYTES", 100)
    found = load_dataset(path)
    assert arrays.is_mapped(found.observations)
    assert (vars(found).keys(), found.n_dropped) == (vars(dataset).keys(), 2)
    found.save(path)
    assert_same(pickle.loads(pickle.dumps(found)), dataset)  # As worker processes receive it.


@pytest.mark.parametrize("name", OWN)
def test_a_failed_write_leaves_the_old_log(name, tmp_path):
    write_dataset(sample(), tmp_path / name)
    unwritable = Dataset({("a", "b"): [0]}, [0], [0], terminated=[1])
    with pytest.raises(DataError, match="key"):
        write_dataset(unwritable, tmp_path / name)
    assert_holds(load_dataset(tmp_path / name), "cartpole")
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_interrupt_leaves_the_old_contents(tmp_path):
    def interrupted(writing, inside):
        with writing as temporary:
            (temporary / inside).write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "old").mkdir()
    (tmp_path / "old/file").write_text("old")
    for case in [
        (atomic_write(tmp_path / "old/file"), ""),
        (atomic_directory(tmp_path / "old"), "a"),
    ]:
        with pytest.raises(KeyboardInterrupt):
            interrupted(*case)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "old"]
    assert (tmp_path / "old/file").read_text() == "old"


def test_rlds_never_replaces_other_peoples_files(tmp_path):
    sample().to_rlds(tmp_path)
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(DataError, match="holds other files"):
        sample().to_rlds(tmp_path)
    with pytest.raises(DataError, match="is a file"):
        sample().to_rlds(tmp_path / "thesis.tex")
    with pytest.raises(DataError, match="is a directory"):
        sample().save(tmp_path)


@pytest.mark.parametrize(("name", "format"), [("a.xyz", None), ("a.npz.gz", None), ("a", "pickle")])
def test_an_unknown_format_lists_the_known_ones(name, format, tmp_path):
    with pytest.raises(DataError, match="native, rlds, npz"):
        write_dataset(sample(), tmp_path / name, format)


def test_a_file_that_the_system_will_not_replace_stays_and_the_error_says_why(
    tmp_path, monkeypatch
):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "log.specope").write_text("old")
    monkeypatch.setattr(type(path), "replace", refuse)
    with pytest.raises(PermissionError, match="another name"), atomic_write(path) as temporary:
        temporary.write_text("new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
