"""JSON Lines and workbooks give the log that the CSV file gives, within stated limits."""

import contextlib
import datetime
import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from tables.sample import CLINIC, CSV, OBS, assert_all_same, assert_sample, clinic

from specope.data import DataError, load_dataset

TABLE = pd.read_csv(CSV)
ROWS = TABLE.to_dict("records")


def as_lines(rows, **style):
    return "".join(json.dumps(row, **style) + "\n" for row in rows)


def as_workbook(**pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def cells(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def rezipped(workbook, change):
    """The workbook, with the XML of its first sheet changed."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as old:
        members = {name: old.read(name) for name in old.namelist()}
    members["xl/worksheets/sheet1.xml"] = change(members["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in members.items():
            new.writestr(name, data)
    return file.getvalue()


def nested(row):
    return {k: v for k, v in row.items() if k not in OBS} | {"obs": [row[k] for k in OBS]}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("log.jsonl", as_lines(ROWS)),
        ("log.txt", as_lines(ROWS).replace("\n", "\r\n\r\n")),
        ("log.ndjson.gz", gzip.compress(as_lines(ROWS).encode())),
        ("log.jsonl", as_lines(ROWS).encode("utf-16")),
        ("log.jsonl", as_lines(map(nested, ROWS), indent=2)),
        ("log.jsonl", as_lines({k: v for k, v in row.items() if v is not False} for row in ROWS)),
        ("log.jsonl", as_lines({k: str(v) for k, v in row.items()} for row in ROWS)),
        ("log.json", json.dumps(ROWS)),
        ("log.xlsx", as_workbook(log=cells(TABLE))),
        ("log.xlsx", as_workbook(about=[["Made", "today"]], log=[["Title"], [], *cells(TABLE)])),
        ("log.xlsx", as_workbook(log=[[], [], *([None, *row] for row in cells(TABLE))], blank=[])),
    ],
    ids=lambda value: value[:12] if value[:3] == "log" else "",
)
def test_the_same_log_as_the_csv_file(tmp_path, name, content):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert_sample(load_dataset(tmp_path / name))


def test_a_clinics_table_in_each_format(read_text):
    options = CLINIC | {"missing": "carry"}
    wanted = load_dataset(clinic(), **options)
    table = clinic().assign(date=pd.to_datetime(clinic().date, dayfirst=True))
    for content, name in (
        (as_workbook(log=cells(table)), "log.xlsx"),
        (table.to_json(orient="records", lines=True, date_format="iso"), "log.jsonl"),
    ):
        assert_all_same(read_text(content, name, **options), wanted)


def test_two_sheets_that_could_be_the_log_need_a_name(read_text):
    content = as_workbook(march=cells(TABLE[:30]), april=cells(TABLE))
    with pytest.raises(DataError, match='sheet="march"'):
        read_text(content, "log.xlsx")
    with pytest.raises(DataError, match="the sheets are 'march', 'april'"):
        read_text(content, "log.xlsx", sheet="may")
    assert_sample(read_text(content, "log.xlsx", sheet="april"))


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!", datetime.date(2024, 1, 5)])
def test_a_bad_cell_is_named_by_its_row_in_excel(read_text, cell):
    """A formula that was never computed, an error, and a number that Excel made a date."""
    rows = [[], [], *cells(TABLE)]
    rows[20][list(TABLE).index("reward")] = cell
    with pytest.raises(DataError, match=r"'reward'.*line 21"):
        read_text(as_workbook(log=rows), "log.xlsx")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"step": 3, "obs_0": ', "not valid JSON"),
        ("[1, 2]", "Line 4 has"),
        ('{"step": 3}', r"line 4\)"),
        ('{"x":' * 40 + "1" + "}" * 40, "Line 4 is nested deeper than the limit of 32"),
        ('{"x":' + "[" * 100_000, "Line 4 is nested deeper than the limit of 32"),
        (json.dumps(dict.fromkeys(range(20_000), 0)), "past the limit"),
        (json.dumps(ROWS[3])[:-1] + ', "reward": 5}', "Line 4 has the key 'reward' twice"),
    ],
    ids=["cut", "list", "keys lost", "deep", "very deep", "wide", "key twice"],
)
def test_a_bad_line_of_json_is_refused(read_text, line, message):
    with pytest.raises(DataError, match=message):
        read_text(as_lines(ROWS[:3]) + line + "\n" + as_lines(ROWS[4:]), "log.jsonl")


CAPPED = """
import resource, sys
from specope.data import DataError, load_dataset
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
for path in sys.argv[1:]:
    try:
        load_dataset(path)
    except DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce the cap.")
def test_files_that_unpack_past_a_limit_are_refused_under_a_memory_cap(tmp_path):
    def far(corner):
        cell = f'<row r="1048576"><c r="{corner}1048576"><v>1</v></c></row></sheetData>'
        return rezipped(book, lambda xml: xml.replace(b"</sheetData>", cell.encode()))

    def five_gibibytes(head, line):
        """About 10 MB. gzip members may follow each other."""
        return gzip.compress(head) + gzip.compress(line * ((1 << 24) // len(line))) * 320

    book = as_workbook(log=cells(TABLE))
    files = {
        "a.csv.gz": five_gibibytes(b"state,action,reward\n", b"0,1,0.5\n"),
        "b.jsonl.gz": five_gibibytes(b"", b'{"state": 0, "action": 1, "reward": 0.5}\n'),
        "c.xlsx": far("XFD"),
        "d.xlsx": far("Z"),
        "e.xlsx": rezipped(book, lambda xml: xml + b" " * (1 << 25)),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    command = [sys.executable, "-c", CAPPED, *(str(tmp_path / name) for name in files)]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ["past the limit of" in line for line in said] == [True] * len(files), said


PIECES = [*'{}[]",:\\\n\t;|-.e0 ', "null", "NaN", "1e999", "9" * 30, "\\ud800", "é", "31/02/2024"]
PIECES += ["true", '""', "{}", "[]", "[[1]]", '{"a":1}', "0000-01-01", "9999-12-31", "24:61", "<c>"]


def mutated(data, rng):
    for _ in range(rng.integers(1, 4)):
        at, piece = rng.integers(len(data)), PIECES[rng.integers(len(PIECES))].encode()
        data = data[:at] + piece + data[at + rng.choice([0, 1, 4, 12]) :]
    return data


@pytest.mark.parametrize(("name", "runs"), [("a.csv", 60), ("a.jsonl", 60), ("a.xlsx", 9)])
@pytest.mark.parametrize("seed", [0])
def test_fuzzed_files_raise_nothing_but_a_data_error(read_text, name, runs, seed):
    rng, table, loaded = np.random.default_rng(seed), clinic(), 0
    text = table.to_csv() if name == "a.csv" else table.to_json(orient="records", lines=True)
    book = as_workbook(log=cells(table))
    for run in range(runs):
        if name != "a.xlsx":
            content = mutated(text.encode(), rng)
        else:
            content = (
                rezipped(book, lambda xml: mutated(xml, rng)) if run % 3 else mutated(book, rng)
            )
        with contextlib.suppress(DataError):
            loaded += len(read_text(content, name, **CLINIC, missing="carry")) > 0
    assert loaded < runs
    assert loaded or name == "a.xlsx"


@pytest.mark.parametrize(("seed", "runs"), [(0, 60)])
def test_fuzzed_cells_raise_nothing_but_a_data_error(seed, runs):
    """Values of any JSON type in any column, which reach further than damaged syntax does."""
    values = [None, "", "x", 0, -1, 0.5, 1e308, 10**30, True, [], [1], [[1, 2]], {"a": 1}, *PIECES]
    rng, loaded = np.random.default_rng(seed), 0
    for _ in range(runs):
        rows = clinic().to_dict("records")
        column, value = rng.choice(list(rows[0])), values[rng.integers(len(values))]
        for row in rng.choice(6, rng.choice([1, 3, 20])):
            rows[row][column] = value
        with contextlib.suppress(DataError):
            parts = [pd.DataFrame(part) for part in ([rows], [rows[:2], rows[2:]])[rng.integers(2)]]
            loaded += len(load_dataset(parts, **CLINIC, missing="carry")) > 0
    assert 0 < loaded < runs
