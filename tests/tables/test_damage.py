"""Damage gets a sentence that points at it, and never a partial dataset."""

import contextlib
import gzip
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables.sample import CSV, OBS, PARQUET, TEXT, assert_same, frame, with_next

from specope.data import DataError
from specope.data.tables import read_table, write_table

SEEDED = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    for name in ("own.csv", "own.tsv.gz", "own.csv.bz2", "own.csv.xz", "own.parquet"):
        write_table(read_table(CSV), folder / name)
    (folder / "other.parquet").write_bytes(PARQUET.read_bytes())
    return folder


def read_bytes(folder, name, data):
    (folder / f"damaged-{name}").write_bytes(data)
    return read_table(folder / f"damaged-{name}")


@pytest.mark.parametrize(
    "name", ["own.csv", "own.tsv.gz", "own.csv.bz2", "own.csv.xz", "own.parquet", "other.parquet"]
)
@SEEDED
@given(share=st.floats(0, 1))
def test_a_cut_off_file_is_refused(folder, name, share):
    data = (folder / name).read_bytes()
    with pytest.raises(DataError, match="damaged-"):
        read_bytes(folder, name, data[: int(share * (len(data) - 2))])


def test_own_text_cut_at_a_line_end_is_refused(folder):
    lines = (folder / "own.csv").read_bytes().splitlines(keepends=True)
    with pytest.raises(DataError, match="15 of the 110 rows"):
        read_bytes(folder, "own.csv", b"".join(lines[:16]))


@pytest.mark.parametrize("last", ["truncated", "obs_3"])
def test_any_cut_inside_a_line_is_refused(read_text, last):
    table = frame()
    text = table[[name for name in table if name != last] + [last]].to_csv(index=False)
    begin = len("".join(text.splitlines(keepends=True)[:31]))
    for end in range(begin + 1, text.index("\n", begin)):
        with pytest.raises(DataError, match="cut off"):
            read_text(text[:end])


def test_a_cut_at_a_line_end_is_noted(read_text):
    dataset = read_text("".join(TEXT.splitlines(keepends=True)[:31]))
    assert "may be cut off" in dataset.notes[0]


@pytest.mark.parametrize("name", ["own.csv", "own.tsv.gz", "own.parquet", "other.parquet"])
@SEEDED
@given(share=st.floats(0, 1), change=st.integers(1, 255))
def test_a_changed_byte_raises_nothing_but_a_data_error(folder, name, share, change):
    data = bytearray((folder / name).read_bytes())
    data[int(share * (len(data) - 1))] ^= change
    with contextlib.suppress(DataError):
        dataset = read_bytes(folder, name, data)
        assert len(dataset) + dataset.n_dropped >= 108
        if name == "own.tsv.gz":
            assert_same(dataset, read_table(CSV))


def test_own_parquet_has_checksums(folder):
    data = bytearray((folder / "own.parquet").read_bytes())
    data[data.index(frame()["obs_1"].to_numpy()[50].tobytes())] ^= 1
    with pytest.raises(DataError, match="damaged"):
        read_bytes(folder, "own.parquet", data)


@pytest.mark.parametrize("column", list(with_next()))
@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#DIV/0!"])
def test_a_bad_cell_is_named_with_its_row_and_line(read_text, column, cell):
    if column == "episode_id" and cell in ("inf", "#DIV/0!"):
        cell = "#N/A"
    table = with_next().astype(object)
    table.loc[17, column] = cell
    text = "A title\n\n" + table.to_csv(index=False).replace("\n", "\n\n", 1)
    with pytest.raises(DataError, match=rf"'{column}'.* row 17 \(line 22\)"):
        read_text(text)


@pytest.mark.parametrize("column", ["obs_2", "action", "reward", "step", "terminated"])
def test_nan_in_a_frame_is_named_with_its_row(column):
    table = frame().astype({column: float})
    table.loc[17, column] = np.nan
    with pytest.raises(DataError, match=f"'{column}'.*NaN.* row 17"):
        read_table(table)


@pytest.mark.parametrize("row", [14, 17])
@pytest.mark.parametrize("absent", [[], ["episode_id", "step"]])
def test_a_step_that_lost_its_action_and_reward_is_not_a_final_observation(row, absent):
    table = frame().drop(columns=absent).astype({"action": float})
    table.loc[row, ["action", "reward"]] = np.nan
    with pytest.raises(DataError, match=f"'action'.* row {row}"):
        read_table(table)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0,3,0.1,0.2,1,1.0,False,False,ok", "Line 5 .* has 9 cells"),
        ("0,3,0,1,0,2,0,3,0,4,1,1,False,False,ok", "Line 5 .* has 15 cells"),
        ('0,3,0.1,0.2,0.3,0.4,1,1.0,False,False,"5 inch', "quote opened in line 5"),
        ("\0\0\0\0", "zero bytes"),
    ],
)
def test_a_broken_line_is_refused(read_text, line, message):
    lines = frame().assign(remark="ok").to_csv(index=False).splitlines()
    lines[4], lines[9] = line, lines[9] + '"'
    with pytest.raises(DataError, match=message):
        read_text("\n".join(lines) + "\n")


def test_lines_are_counted_through_cells_of_several_lines(read_text):
    table = frame().assign(remark="two\nlines").astype({"reward": object})
    table.loc[3, "reward"] = "one"
    with pytest.raises(DataError, match=r"row 3 \(line 8\)"):
        read_text(table.to_csv(index=False))


@pytest.mark.parametrize("cell", [[1.0, 2.0], [], "[1. 2. ... 4.]"], ids=str)
def test_a_vector_of_another_length_is_refused(read_text, cell):
    cells = frame()[OBS].to_numpy().tolist()
    table = frame().drop(columns=OBS).assign(obs=[*cells[:9], cell, *cells[10:]])
    with pytest.raises(DataError, match=r"'obs'.* row 9"):
        read_table(table)
    with pytest.raises(DataError, match=r"'obs'.* row 9"):
        read_text(table.to_csv(index=False))


def test_limits_on_line_length_and_nesting(read_text):
    with pytest.raises(DataError, match="limit of 16 MiB"):
        read_text(gzip.compress(b"0" * (20 << 20), 1))
    with pytest.raises(DataError, match="nested at most 8"):
        read_text(f"obs,action,reward,terminal\n{'[' * 5000}1{']' * 5000},0,1,1\n")
    deep = 1.0
    for _ in range(40):
        deep = {"x": deep}
    table = {"obs": [deep], "action": [0], "reward": [1]}
    for source in (pa.table(table), pd.DataFrame(table)):
        with pytest.raises(DataError, match="limit of 32 levels"):
            read_table(source)


def test_a_missing_file_or_package_gets_one_sentence(tmp_path, monkeypatch):
    with pytest.raises(DataError, match=r"absent\.csv.*cannot be opened"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DataError, match=r"specope\[tables\]"):
        read_table(CSV)


@pytest.mark.parametrize("column", ["obs_0", "action", "terminated", "step", "specope_layout"])
@pytest.mark.parametrize("cell", [b"\xff", 1j, ["a"]], ids=str)
def test_cells_of_a_strange_type_raise_a_data_error(column, cell):
    table = frame().assign(**{column: [cell] * 110})
    with pytest.raises(DataError):
        read_table(table)
