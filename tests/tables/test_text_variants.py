"""However the sample was saved, it reads to the same transitions."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from tables.sample import CSV, OBS, PARQUET, TEXT, assert_sample, frame

from specope.data import DataError, load_dataset

HEADER, *ROWS = TEXT.splitlines()
SEMICOLONS = TEXT.replace(",", ";")


def lines(*parts):
    return "\n".join(parts) + "\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def flags(true, false):
    return TEXT.replace("True", true).replace("False", false)


def saved(table, **style):
    return table.to_csv(**{"index": False} | style)


def with_ids(name):
    return saved(frame().assign(episode_id=lambda t: t.episode_id.map(name)))


VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 big-endian without a mark": TEXT.encode("utf-16-be"),
    "utf-16 without a mark, in another script": lines("Журнал", TEXT).encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "excel unicode text": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": saved(frame().assign(Größe="café")).encode("cp1252"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "doubled returns": TEXT.replace("\n", "\r\r\n"),
    "mac line ends": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "empty rows": lines("", HEADER, "", *ROWS[:5], "   ", ",,,,,,,,,", *ROWS[5:], ",,,", "", ""),
    "title": lines("Reward, action and state log,,", "Exported 2024-01-02", "", TEXT),
    "title with a quote": lines('The 5" pole', '"unclosed', TEXT),
    "title with numbers": lines("2024,03,01", "episodes: 6, steps: 110", TEXT),
    "remarks": lines("# made by a script", HEADER, *ROWS[:9], "# a pause, here", *ROWS[9:]),
    "code fence": lines("```csv", TEXT + "```"),
    "units": lines(HEADER, ",,m,m/s,rad,1/s,-,-,,", *ROWS),
    "totals": TEXT + "Total,1027,0.6,11.4,,-12.0,62,110.0,,\n",
    "repeated header": lines(HEADER, *ROWS[:40], HEADER, *ROWS[40:]),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas in some columns": SEMICOLONS.replace(".", ",").replace(";1,0;", ";1.0;"),
    "decimal commas in quotes": saved(frame(), decimal=","),
    "decimal commas under a title": "Lauf 1, März\n\n" + SEMICOLONS.replace(".", ","),
    "separator line": "sep=;\n" + SEMICOLONS,
    "pipes": TEXT.replace(",", "|"),
    "markdown": lines(
        *(f"| {r.replace(',', ' | ')} |" for r in (HEADER, ",".join("-" * 10), *ROWS))
    ),
    "spaces": "# " + TEXT.replace(",", "  "),
    "spaces after separators": TEXT.replace(",", ", "),
    "all quoted": saved(frame(), quoting=csv.QUOTE_ALL),
    "quoted after spaces": saved(frame(), quoting=csv.QUOTE_ALL).replace(",", ", "),
    "spare separators": TEXT.replace("\n", ",\n"),
    "spare separators in rows only": lines(HEADER, *(f"{row}," for row in ROWS)),
    "spare separator in the header only": lines(f"{HEADER},", *ROWS),
    "pandas index": saved(frame(), index=True),
    "remarks of several lines": saved(frame().assign(remark='fine,\nreally "fine"')),
    "reversed columns": saved(frame().iloc[:, ::-1]),
    "capitals": lines(HEADER.upper(), *ROWS),
    "words": lines(HEADER.replace("_", " ").title().replace("Reward", "Reward (points)"), *ROWS),
    "TRUE": flags("TRUE", "FALSE"),
    "yes": flags("Yes", "no"),
    "1": flags("1", "0"),
    "1.0": flags("1.0", "0.0"),
    "WAHR": flags("WAHR", "FALSCH"),
    "x or nothing": flags("x", ""),
    "whole numbers with a point": saved(
        frame().astype({"episode_id": float, "step": float, "action": float})
    ),
    "numpy exponents": saved(frame().astype(float), float_format="%.18e"),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "plus signs": re.sub(r",(?=\d\.)", ",+", TEXT),
    "negatives in brackets": re.sub(r"(?<=,)-([\d.]+)(?=,)", r"(\1)", TEXT),
    "numpy reprs": re.sub(r"(?<=,)(-?\d\.[\de-]+)", r"np.float32(\1)", TEXT),
    "numbered text ids": with_ids(lambda i: f"run-{i + 8}"),
    "names as ids": with_ids(dict(enumerate(["zoe", "bob", "NA", "amy", "total", "#7"]))),
    "shuffled": saved(frame().sample(frac=1, random_state=0)),
    "shuffled text ids": saved(
        frame().assign(episode_id=lambda t: "ep" + (t.episode_id + 8).astype(str))[::-1]
    ),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode("utf-16")),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": zipped(steps=TEXT),
}


@pytest.mark.parametrize("path", [CSV, PARQUET])
def test_sample_reads_to_the_environments_transitions(path):
    dataset = load_dataset(path)
    assert_sample(dataset)
    assert dataset.observations.dtype == np.float32
    assert dataset.notes == ()


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_reads_like_the_clean_file(read_text, name):
    assert_sample(read_text(VARIANTS[name]))


@pytest.mark.parametrize("name", ["log.CSV", "log.tsv", "log.txt", "log.csv.gz", "ü (2).csv"])
def test_load_dataset_finds_tables_by_any_usual_name(tmp_path, name):
    (tmp_path / name).write_bytes(VARIANTS["gzip"] if name.endswith("gz") else TEXT.encode())
    assert_sample(load_dataset(tmp_path / name))


@pytest.mark.parametrize("name", ["byte-order mark", "bzip2", "zip"])
def test_the_content_decides_how_a_file_is_unpacked(read_text, name):
    """A browser may unpack a download and leave its name."""
    assert_sample(read_text(VARIANTS[name], "log.csv.gz"))


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1252", "niño"), ("cp1252", "São João"), ("cp1252", "5 €"), ("utf-16-be", "😀")],
)
def test_a_rare_word_keeps_its_spelling(read_text, encoding, word):
    """The detector's first choice is wrong for each of these."""
    text = lines(f"{HEADER},ward", *(f"{row},{word}" for row in ROWS))
    log = read_text(text.encode(encoding), observations=[*OBS, "ward"], categories="ward")
    assert log.categories == {"ward": (word,)}


@pytest.mark.parametrize(
    "spell",
    [
        lambda row: "[" + ", ".join(map(str, row)) + "]",
        lambda row: "[ " + "\n  ".join(map(str, row)) + "]",
        lambda row: "(" + ",".join(map(str, row)) + ")",
        lambda row: "array([" + ", ".join(map(str, row)) + "], dtype=float32)",
        lambda row: str(list(row)),
    ],
)
def test_vectors_printed_into_one_cell(read_text, spell):
    table = frame()
    table["state"] = [spell(row) for row in table[OBS].to_numpy()]
    assert_sample(read_text(saved(table.drop(columns=OBS))))


def test_printed_matrices_keep_their_shape(read_text):
    dataset = read_text('obs,action,reward,terminal\n"[[1 2 3]\n [4 5 6]]",0,1,1\n')
    assert dataset.observations.tolist() == [[[1, 2, 3], [4, 5, 6]]]


def rewards_table(cells, delimiter):
    rows = (delimiter.join(["0", "0", f'"{cell}"', "1"]) for cell in cells)
    return lines(delimiter.join(["state", "action", "reward", "terminal"]), *rows)


@pytest.mark.parametrize(
    ("cells", "delimiter", "wanted"),
    [
        (["1.234,5", "2.000", "0,25"], ";", [1234.5, 2000, 0.25]),
        (["1,234.5", "2,000", "0.25"], ",", [1234.5, 2000, 0.25]),
        (["1\u00a0234,5", "1,500"], ";", [1234.5, 1.5]),
        (["1'234.5", "3-"], ";", [1234.5, -3]),
        (["1.234", "2.500"], ",", [1.234, 2.5]),
        (["(1.0)", "(2.5)"], ",", [-1, -2.5]),
        (["1,5E-3", "2"], ";", [0.0015, 2]),
    ],
)
def test_thousands_and_decimals(read_text, cells, delimiter, wanted):
    assert read_text(rewards_table(cells, delimiter)).rewards.tolist() == wanted


@pytest.mark.parametrize(
    ("cell", "delimiter", "comma", "point"),
    [("1,234", ",", 1.234, 1234), ("1,234", ";", 1.234, 1234), ("1.234", ";", 1234, 1.234)],
)
def test_a_mark_that_may_mean_thousands_needs_the_option(read_text, cell, delimiter, comma, point):
    text = rewards_table(["7", cell], delimiter)
    with pytest.raises(DataError, match=r'line 3.*decimal=","'):
        read_text(text)
    assert read_text(text, decimal=",").rewards[1] == comma
    assert read_text(text, decimal=".").rewards[1] == point


@pytest.mark.parametrize("cells", [["0,5", "0.5"], ["1", "10²"], ["1", "5%"], ["1", "1 2"]])
def test_a_number_that_could_be_misread_is_refused(read_text, cells):
    with pytest.raises(DataError, match=r"'reward'.*line 3"):
        read_text(rewards_table(cells, ";"))


def test_only_numbers_written_from_float32_become_float32(read_text):
    table = frame()
    table[OBS] = np.random.default_rng(0).normal(size=(110, 4))
    for exact in (table, table.round(2), table.round(8)):
        found = read_text(saved(exact)).observations
        np.testing.assert_array_equal(found[:10], exact[OBS].to_numpy()[:10], strict=True)


def test_text_options_override_detection(read_text):
    text = saved(frame().rename(columns={"reward": "награда"}), sep="~").encode("cp1251")
    assert_sample(read_text(text, delimiter="~", encoding="cp1251", rewards="награда"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(a=TEXT, b=TEXT), "2 files"),
        (
            zipped(**{"[Content_Types].xml": "", "xl/workbook.xml": ""}),
            "workbook is cut off or damaged",
        ),
        (b"", "empty"),
        (HEADER, "no rows"),
        (lines(*ROWS), "no column for the observations"),
        (lines(HEADER, *(f"{row},5" for row in ROWS)), "more cells than the header"),
    ],
    ids=["archive", "workbook", "empty", "header only", "no header", "short header"],
)
def test_what_is_not_one_table_is_refused(read_text, content, message):
    with pytest.raises(DataError, match=message):
        read_text(content)
