"""What `write_table` writes, `read_table` reads back unchanged."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from tables.sample import CLINIC, CSV, PARQUET, assert_all_same, assert_same, assert_sample, clinic

from specope.data import DataError, Dataset, arrays
from specope.data.tables import read_table, typed, write_table, writer
from specope.data.tree import take

SAMPLES = Path(__file__).parent / "samples"

ARRAYS = st.tuples(
    st.sampled_from(["bool", "uint8", "int64", "uint64", "float16", "float32", "float64"]),
    st.sampled_from([(), (1,), (3,), (11,), (2, 3), (5, 7, 2)]),
).map(list)
KEYS = st.sampled_from(
    ["a", "a_0", "A", "a[0]", "b/c", "=1+1", 'x,"y"\n', "é", "next", "reward", 3]
)
STRUCTURES = st.recursive(
    ARRAYS,
    lambda parts: st.dictionaries(KEYS, parts, min_size=1, max_size=3) | st.tuples(parts, parts),
    max_leaves=3,
)


def draw_tree(structure, n, rng):
    if isinstance(structure, dict):
        return {key: draw_tree(part, n, rng) for key, part in structure.items()}
    if isinstance(structure, tuple):
        return tuple(draw_tree(part, n, rng) for part in structure)
    dtype, shape = np.dtype(structure[0]), (n, *structure[1])
    if dtype.kind == "f":
        widest = np.finfo(dtype).maxexp // 4 - 1
        return (rng.normal(size=shape) * 10.0 ** rng.integers(-widest, widest, shape)).astype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)


def draw_dataset(structure, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 20))
    observations = draw_tree(structure, n + 1, rng)
    actions, space = [
        (rng.integers(0, 3, n), None),
        (rng.integers(2, 4, n), spaces.Discrete(4, start=2)),
        (rng.integers(0, 3, (n, 1)).astype(float), None),
        (rng.uniform(-1, 1, (n, 2)).astype("f"), spaces.Box(-np.inf, 1, (2,))),
        (rng.integers(-1, 2, n), spaces.Discrete(3, start=-1)),
        (rng.integers(0, 2, (n, 3)), spaces.MultiDiscrete([2, 3, 2])),
        (rng.integers(0, 2, (n, 9)), spaces.MultiBinary(9)),
        ({"on": rng.integers(0, 2, n), "dose": rng.random(n)}, None),
        (rng.choice(["nan, really", "up", "=1"], n), None),
    ][rng.integers(9)]
    terminated = (rng.random(n) < 0.2) | (np.arange(n) == n - 1)
    extra = [
        {},
        {"episode_id": rng.integers(0, 3, n), "is_first": np.arange(n) % 4 == 0},
        {"initial_observations": draw_tree(structure, 3, rng)},
        {"is_first": np.arange(n) % 5 == 1, "notes": ['A "note", with\ntwo lines.']},
    ][rng.integers(4)]
    optional = {"propensities": 1 - rng.random(n), "times": rng.random(n), "steps": np.arange(n)}
    extra |= {name: column for name, column in optional.items() if rng.random() < 0.4}
    following = take(observations, slice(1, None)) if rng.random() < 0.5 else None
    columns = (actions, rng.normal(size=n), following, terminated, rng.random(n) < 0.3)
    return Dataset(take(observations, slice(n)), *columns, action_space=space, **extra)


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@settings(max_examples=35, derandomize=True, deadline=None, database=None)
@given(structure=STRUCTURES, seed=st.integers(0, 10_000))
def test_round_trip_is_lossless(tmp_path_factory, name, structure, seed):
    path = tmp_path_factory.getbasetemp() / name
    dataset = draw_dataset(structure, seed)
    write_table(dataset, path)
    assert_all_same(read_table(path), dataset)


@pytest.mark.parametrize("name", ["log.csv", "log.tsv.gz", "log.parquet"])
def test_a_log_written_in_several_pieces(tmp_path, monkeypatch, name):
    monkeypatch.setattr(writer, "BATCH_BYTES", 2000)
    write_table(read_table(CSV), tmp_path / name)
    assert_same(read_table(tmp_path / name), read_table(CSV))


@pytest.mark.parametrize("read", [pd.read_csv, pd.read_parquet])
def test_written_tables_can_be_edited_in_pandas(tmp_path, read):
    dataset = read_table(CSV)
    write_table(dataset, tmp_path / "log", "csv" if read is pd.read_csv else "parquet")
    table = read(tmp_path / "log")
    assert list(table)[:7] == ["episode_id", "step", "obs_0", "obs_1", "obs_2", "obs_3", "action"]
    part = read_table(table[table.episode_id < 2])
    np.testing.assert_array_equal(part.observations, dataset.observations[:39], strict=True)
    assert part.n_dropped == len(part.unfollowed.rewards) == 1
    assert read_table(table.drop(columns=["obs_3", "next_obs_3"])).observations.shape == (108, 3)


def version_1():
    observations = {"cell": np.uint8([3, 4, 5]), "arm": (np.float32([[0.1, 2], [3, 4], [5, 6]]),)}
    flags = {"terminated": [0, 0, 1], "truncated": [1, 0, 0]}
    return Dataset(observations, [1, 0, 1], [0, 0.5, 1], **flags, action_space=spaces.Discrete(3))


@pytest.mark.parametrize("name", ["version_1.csv", "version_1.parquet"])
def test_version_1_stays_readable(name):
    assert_same(read_table(SAMPLES / name), version_1())


def version_2():
    options = CLINIC | {"missing": "carry", "propensities": "p"}
    return read_table(clinic().assign(p=0.5), **options)


@pytest.mark.parametrize("name", ["version_2.csv", "version_2.parquet"])
def test_version_2_stays_readable(name):
    found, wanted = read_table(SAMPLES / name), version_2()
    wanted.notes = found.notes  # Their wording may change.
    wanted.unfollowed.times[:] = np.nan  # That version did not keep these.
    assert_all_same(found, wanted)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('""version"": 1', '""version"": 99', "upgrade specope"), ("uint8", "object", "damaged")],
)
def test_a_later_or_damaged_layout_is_refused(read_text, old, new, message):
    with pytest.raises(DataError, match=message):
        read_text((SAMPLES / "version_1.csv").read_text().replace(old, new))


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch, name):
    def interrupted(*args):
        record, batches = tabulate(*args)
        return record, (batch or signal() for batch in (next(batches), None))

    def signal():
        raise KeyboardInterrupt

    tabulate = writer._tabulate
    monkeypatch.setattr(writer, "_tabulate", interrupted)
    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(version_1(), tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"\.parquet, \.csv or \.tsv"):
        write_table(version_1(), tmp_path / "log.xlsx")


@pytest.mark.parametrize("width", [4, 70])
def test_a_large_parquet_log_is_mapped_from_disk(tmp_path, monkeypatch, width):
    rng = np.random.default_rng(0)
    observations = rng.normal(size=(400, width))
    columns = (observations, rng.integers(0, 2, 400), rng.normal(size=400))
    dataset = Dataset(*columns, truncated=rng.random(400) < 0.1, initial_observations=observations)
    write_table(dataset, tmp_path / "log.parquet")
    monkeypatch.setattr(arrays, "SPILL_BYTES", 8000)
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 3000)
    monkeypatch.setattr(typed, "_BATCH_VALUES", 500)
    found = read_table(tmp_path / "log.parquet")
    assert arrays.is_mapped(found.observations)
    assert arrays.is_mapped(found.next_observations)
    assert_same(found, dataset)
    observations[333, 1] = np.nan
    with pytest.raises(DataError, match="row 333"):
        read_table(pd.DataFrame({"obs": list(observations), "action": 0, "reward": 0}))


@pytest.mark.parametrize("room", [1, 3000, 1 << 26])
@pytest.mark.parametrize("extra", [["note", "info.x"], ["info", "info.x"], ["note", "note"]])
def test_parquet_is_read_a_few_columns_at_a_time(tmp_path, monkeypatch, room, extra):
    """Whether the columns stay in memory, go to disk, or cannot be told apart by name."""
    table = pq.read_table(PARQUET)
    table = table.add_column(0, extra[0], pa.array([{"x": 1}] * len(table)))
    table = table.append_column(extra[1], pa.array(["a"] * len(table)).dictionary_encode())
    pq.write_table(table, tmp_path / "log.parquet", row_group_size=40)
    monkeypatch.setattr(arrays, "SPILL_BYTES", room)
    monkeypatch.setattr(typed, "_BAND_COLUMNS", 2)
    assert_sample(read_table(tmp_path / "log.parquet"))


def test_a_large_column_of_categories_stays_on_disk(tmp_path, monkeypatch):
    names = pa.array(["a long name for a policy"] * 50_000).dictionary_encode()
    pq.write_table(pa.table({"policy": names}), tmp_path / "log.parquet")
    monkeypatch.setattr(arrays, "SPILL_BYTES", 1000)
    before = pa.total_allocated_bytes()
    (column,) = typed.read_columnar(tmp_path / "log.parquet", parquet=True).columns
    assert pa.total_allocated_bytes() - before < len(names)
    assert column.to_pylist() == names.to_pylist()
