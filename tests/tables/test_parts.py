"""Several tables as one log."""

import itertools

import numpy as np
import pandas as pd
import pytest
from tables.sample import CSV, assert_same, assert_sample, frame

from specope.data import DataError, arrays, load_dataset, write_dataset
from specope.data.tables import read_table


def save(folder, tables, suffix="parquet"):
    paths = [folder / f"part-{number}.{suffix}" for number in range(len(tables))]
    for path, table in zip(paths, tables, strict=True):
        table.to_csv(path, index=False) if suffix == "csv" else table.to_parquet(path, index=False)
    return paths


def cut(table, size):
    return [table[start : start + size] for start in range(0, len(table), size)]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("absent", [[], ["step"], ["episode_id"], ["episode_id", "step"]])
def test_episodes_go_on_from_part_to_part(tmp_path, suffix, absent):
    paths = save(tmp_path, cut(frame().drop(columns=absent), 9), suffix)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README.txt").write_text("Exported on Monday.")
    for source in (tmp_path, f"{tmp_path}/part-*", paths):
        assert_sample(load_dataset(source))


def test_a_list_may_mix_formats_and_orders_of_columns(tmp_path):
    first, second, third = cut(frame(), 40)
    first.to_parquet(tmp_path / "a.parquet")
    second.iloc[:, ::-1].to_parquet(tmp_path / "b.parquet")
    (tmp_path / "empty.csv").write_text(CSV.read_text().partition("\n")[0])
    paths = [tmp_path / name for name in ("a.parquet", "empty.csv", "b.parquet")]
    log = load_dataset([*paths, third])
    assert_sample(log)
    assert "'empty.csv'" in log.notes[0]


def test_text_beside_typed_columns(tmp_path):
    first, second = cut(frame(), 60)
    first.to_csv(tmp_path / "a.csv", index=False)
    assert_sample(load_dataset([tmp_path / "a.csv", second]))


def test_a_column_in_the_names_of_folders(tmp_path):
    frame().to_parquet(tmp_path / "log", partition_cols=["episode_id"], index=False)
    assert_sample(load_dataset(tmp_path / "log"))


def draw_parts(rng, how):
    """Parts, and the state after each state. A state tells its episode and its step."""
    episodes = []
    for number in range(24):
        step = np.arange(rng.integers(2, 9))
        columns = {"episode": number, "step": step, "state": 100 * number + step}
        table = pd.DataFrame(columns | {"action": 0, "reward": 0})
        begins = rng.integers(3) + (40 * (number // 8) if how == "afresh" else 0)
        table["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(begins + step, "D")
        episodes.append(table.assign(terminated=(step == step[-1]) & (rng.random() < 0.7)))
    whole = pd.concat(episodes)
    links = {(state - 1, state) for state in whole.state if state % 100}
    if how == "afresh":
        parts = [t.assign(episode=t.episode % 8) for _, t in whole.groupby(whole.episode // 8)]
    elif how == "daily":
        parts = [table for _, table in whole.groupby("date")]
    else:
        parts = cut(whole, rng.integers(7, 50))
    return parts, links


@pytest.mark.parametrize("how", ["afresh", "daily", "cut"])
@pytest.mark.parametrize("seed", range(3))
def test_ids_are_read_right_or_the_option_is_named(how, seed):
    parts, links = draw_parts(np.random.default_rng(seed), how)
    optional = ("step", "date", "terminated")
    for absent in itertools.chain(*(itertools.combinations(optional, n) for n in range(4))):
        tables = [table.drop(columns=list(absent)) for table in parts]
        if len(absent) == 3 and how != "cut":
            with pytest.raises(DataError, match="episodes_span_files=True"):
                read_table(tables)
            log = read_table(tables, episodes_span_files=how == "daily")
        elif absent == ("step", "terminated") and how == "afresh":
            with pytest.raises(DataError, match="episodes_span_files=False"):
                read_table(tables)
            log = read_table(tables, episodes_span_files=False)
        else:
            log = read_table(tables)
        pairs = np.c_[log.observations, log.next_observations][~log.terminated]
        assert set(map(tuple, pairs.tolist())) == links, absent
        assert sorted(log.initial_observations) == list(range(0, 2400, 100)), absent


def test_columns_that_differ_are_refused_by_file_and_name(tmp_path):
    tables = cut(frame(), 40)
    tables[2] = tables[2].rename(columns={"obs_3": "angle"})
    save(tmp_path, tables)
    with pytest.raises(DataError, match=r"part-2.parquet lacks 'obs_3' and has 'angle'"):
        load_dataset(tmp_path)


def test_a_bad_cell_or_part_is_named_by_its_file(tmp_path):
    table = frame()
    table.loc[45, "reward"] = np.nan
    paths = save(tmp_path, cut(table, 40), "csv")
    with pytest.raises(DataError, match=r"row 5 \(line 7\) of part-1.csv"):
        load_dataset(tmp_path)
    paths[1].write_text(paths[1].read_text()[:-20])
    with pytest.raises(DataError, match=r"part-1.csv.*cut off"):
        load_dataset(tmp_path)


def test_a_file_listed_twice_or_a_pattern_with_no_match_is_refused(tmp_path):
    with pytest.raises(DataError, match="listed twice"):
        load_dataset([CSV, CSV])
    with pytest.raises(FileNotFoundError, match="No file matches"):
        load_dataset(f"{tmp_path}/*.csv")


def test_labels_are_shared_between_parts():
    tables = [
        pd.DataFrame({"state": wards, "action": drugs, "reward": 0})
        for wards, drugs in ((["b", "c"], ["y", "y"]), (["a", "b"], ["x", "y"]))
    ]
    log = load_dataset(tables, one_step=True)
    assert (log.observations.tolist(), log.actions.tolist()) == ([1, 2, 0, 1], [1, 1, 0, 1])


def test_written_logs_are_joined_with_their_own_labels(tmp_path):
    for name, wards in (("a.parquet", ["b", "c"]), ("b.parquet", ["a", "b"])):
        table = pd.DataFrame({"state": wards, "action": 0, "reward": 0})
        write_dataset(load_dataset(table, one_step=True), tmp_path / name)
    log = load_dataset(tmp_path)
    assert np.array(log.categories["state"])[log.observations].tolist() == ["b", "c", "a", "b"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_parts_that_outgrow_memory_are_mapped_from_disk(tmp_path, monkeypatch, suffix):
    save(tmp_path, cut(frame(), 20), suffix)
    wanted = load_dataset(tmp_path)
    monkeypatch.setattr(arrays, "SPILL_BYTES", 500)
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 400)
    found = load_dataset(tmp_path)
    assert arrays.is_mapped(found.observations)
    assert_same(found, wanted)
