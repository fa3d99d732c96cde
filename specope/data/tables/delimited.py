"""Delimited text as people save it: find the header, split the cells, drop what is not data."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables import names
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Origin, Sheet
from specope.data.tables.text import MAX_LINE_BYTES
from specope.support.advice import Option

MAX_PREAMBLE_LINES = 200
MAX_COLUMNS = 1 << 18

_MOST_SEARCHED = 1000  # Lines, for a header that is past the limit.
_DELIMITERS = (",", ";", "\t", "|", " ")
_REMARK = r"^(```|# |#$|##)"
_VOWPAL_WABBIT = re.compile(rb"(shared *|(\d+:-?[\d.]+:[\d.]+ +)+\S*)\|\S* \S")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|gesamt|average|mean)s?:?", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    line: int
    end: int  # The offset of the line below.
    known: int  # How many of the names have a known meaning.


class NoRowsError(DataError):
    """A table has a header and nothing else."""

    def __init__(
        self, text: str = "The table is empty: it has no rows. Give a row a step."
    ) -> None:
        super().__init__(text)


def read_delimited(data: bytes, options: TableOptions, delimiter: str | None) -> Sheet:
    """The cells of UTF-8 text, trimmed. With no `delimiter`, it is detected."""
    if _VOWPAL_WABBIT.match(data):
        raise DataError(
            "It is in Vowpal Wabbit's text format, which is not read. Write a table with a column "
            "for each feature, the `action` counted from 0, the cost with its sign turned as "
            "`reward`, and the probability as `propensity`. Then pass `%s`.",
            Option("one_step", True),
        )
    header = _find_header(data, options, delimiter)
    body = data[header.end :]
    del data
    open_ended = bool(body[body.rfind(b"\n") + 1 :].strip())
    if header.delimiter == " ":
        body = re.sub(rb"(?m)^ +| +$|(?<= ) +", b"", body)
    elif header.delimiter != "\t" and b' "' in body:
        # A quote opens a cell only if it comes first.
        mark = header.delimiter.encode()
        body = re.sub(
            re.escape(mark) + b' +"(?!"[^' + re.escape(mark) + b"\n])", lambda _: mark + b'"', body
        )
    sheet = _split(body, header)
    sheet.open_ended = open_ended
    _drop_other_rows(sheet)
    return sheet


def count_known_names(data: bytes, options: TableOptions, delimiter: str) -> int:
    """How many names in the header have a usual meaning, or one that the options give them."""
    return _find_header(data, options, delimiter).known


def _lines(data: bytes) -> Iterator[tuple[str, int]]:
    for match in re.finditer(rb"[^\n]*\n|[^\n]+", data):
        yield match[0].decode().strip("\n"), match.end()


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except (csv.Error, ValueError):
        cells = line.split(delimiter)
    return [cell.strip().strip("\ufeff") for cell in cells]


def _named_in(value: Any) -> list[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [name for item in value for name in _named_in(item)]
    return value.split(",") if isinstance(value, str) else []


def _find_header(data: bytes, options: TableOptions, chosen: str | None) -> _Header:
    """The line, and the delimiter, that give the most columns with a known meaning."""
    fields = (options.observations, options.actions, options.rewards, options.episode_id)
    given = {names.key(name) for name in _named_in(fields)}
    delimiters = (chosen,) if chosen else _DELIMITERS
    best, best_score = None, (0, False, 0, False, 0)
    headed = set[tuple[str, int]]()  # The delimiter and width of each line that is all names.
    for number, (line, end) in enumerate(islice(_lines(data), _MOST_SEARCHED), start=1):
        if number == 1 and (hint := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t ]*', line, re.I)):
            delimiters = (chosen or hint[1],)
            continue
        if best_score[0] >= 3 and re.match(r'[\s",;|(\[-]*\d+(\.\d+)?"?\s*[,;\t|]\W*\d', line):
            break
        is_late = number > MAX_PREAMBLE_LINES + 1
        if is_late and (best_score[0] or end > _MOST_SEARCHED << 8):
            break
        for delimiter in delimiters:
            cells = _cells(line.lstrip("#"), delimiter)
            if len(cells) > MAX_COLUMNS:
                raise DataError(f"Line {number} has more than the limit of {MAX_COLUMNS} columns.")
            # A sentence splits at spaces too, so spaces count only where nothing else does.
            is_marked = delimiter != " "
            if not is_marked and len(delimiters) > 1 and re.search(r"[,;\t|]", line):
                continue
            texts = {cell for cell in cells if cell and cell[0] not in "-.0123456789"}
            # A column of row numbers may have no name, and spare separators may follow.
            width = max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
            if is_all_names := len(texts) >= max(3, width - (cells[:1] == [""])):
                headed.add((delimiter, len(cells)))
            elif (delimiter, len(cells)) in headed and _has_number(cells):
                continue  # A row of that line's table, whatever words its cells hold.
            meant = {names.key(cell) for cell in texts} & given
            known = len(meant | {role for cell in texts if (role := names.role(cell))})
            if is_late and known > 1:
                raise DataError(
                    f"The header seems to be in line {number}, which is past the limit of "
                    f"{MAX_PREAMBLE_LINES} lines above it. Remove those lines."
                )
            # One known word may as well be in a title.
            sure = known if known > 1 else 0
            score = (sure, is_all_names and is_marked, known, is_marked, len(texts) * is_marked)
            if width and not is_late and (best is None or score > best_score):
                best, best_score = _Header(cells, delimiter, number, end, known), score
    if best is None:
        raise DataError("The file is empty. A table needs a header and a row for each step.")
    return best


def _split(body: bytes, header: _Header) -> Sheet:
    if not body.strip():
        raise NoRowsError
    delimiter, titles = header.delimiter, list(header.names)
    # Either the header or the rows may end in spare separators.
    sample = [_cells(line, delimiter) for line, _ in islice(_lines(body), 20)]
    widths = [len(cells) for cells in sample if any(cells)] or [len(titles)]
    width = max(widths, key=widths.count)
    if not any(titles[width:]):
        titles = (titles + [""] * width)[:width]

    skipped, refused = [], []

    def judge(row: Any) -> str:
        text = row.text.strip(f' \t"{delimiter}')
        if not text or re.match(_REMARK, text):
            skipped.append(row.number)
            return "skip"
        refused.append(row)
        return "error"

    # A closing line of its own shows whether the last row left a quote open.
    body += (b"" if body.endswith(b"\n") else b"\n") + b"\n"
    labels = [str(i) for i in range(len(titles))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(
                column_names=labels, use_threads=False, block_size=2 * MAX_LINE_BYTES
            ),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=b'"' in body,
                ignore_empty_lines=False,
                invalid_row_handler=judge,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(labels, pa.large_string())),
        )
    except pa.ArrowInvalid as error:
        if not refused:
            raise DataError(f"The file is damaged ({error!s:.200}). Export it again.") from error
        raise DataError(_wrong_width(refused[0], header, body)) from None

    rows = np.arange(1, len(table) + len(skipped) + 1)
    lines = header.line + np.delete(rows, np.array(skipped, int) - 1)
    columns = [column.combine_chunks() for column in table.columns]
    if b'"' in body and body.count(b"\n") != len(rows):
        lines = _count_inner_lines(columns, lines, delimiter)
    cells = [pc.utf8_trim_whitespace(column) for column in columns]
    return Sheet(titles, cells, [Origin(lines=lines)], delimiter)


def _wrong_width(row: Any, header: _Header, body: bytes) -> str:
    found = (
        f"Line {header.line + row.number} ({row.text.strip()!r:.50}) has {row.actual_columns} "
        f"cells where the table has {row.expected_columns} columns"
    )
    if row.actual_columns > row.expected_columns:
        return f"{found}. Put quotes around cells that hold {header.delimiter!r}, or mend the line."
    if body.rstrip().endswith(row.text.rstrip().encode()):
        return f"{found}, so the file seems cut off. Export it again, or remove that line."
    return f"{found}. Mend or remove that line."


def _count_inner_lines(columns: list[Any], lines: Array, delimiter: str) -> Array:
    """Allow for quoted cells of several lines, and refuse a stray quote that swallowed rows."""
    inner: Any = sum(pc.count_substring(column, "\n").to_numpy() for column in columns)
    lines = lines + np.cumsum(inner) - inner
    swallowed = np.zeros(len(lines), bool)
    swallowed[-1] = inner[-1] > 0
    mark = f"\\x{ord(delimiter):02x}"
    whole_row = f"\\n[^\\n\\[\\]{mark}]*({mark}[^\\n\\[\\]{mark}]*){{{min(len(columns) - 1, 500)}}}"
    for column in columns:
        swallowed |= pc.match_substring_regex(column, whole_row).to_numpy(zero_copy_only=False)
    if swallowed.any():
        raise DataError(
            f"A quote opened in line {lines[swallowed.argmax()]} is not closed there, so the file "
            "is cut off or holds a stray quote. Export it again, or mend that line."
        )
    return lines


def _drop_other_rows(sheet: Sheet) -> None:
    """Remove empty rows, remarks, repeated headers, a row of units and a row of totals."""
    filled: Any = sum(pc.binary_length(c).to_numpy() > 0 for c in sheet.columns)
    keep, lines = filled > 0, sheet.origins[0].lines

    def cells(row: Any) -> list[str]:
        return [column[int(row)].as_py() for column in sheet.columns]

    for row in np.flatnonzero(filled == 1):
        keep[row] = not re.match(_REMARK, cells(row)[0])
    named = next((i for i, name in enumerate(sheet.names) if name), 0)
    for row in pc.indices_nonzero(pc.ends_with(sheet.columns[named], sheet.names[named])):
        keep[row.as_py()] &= [c.lstrip("#\ufeff ") for c in cells(row.as_py())] != sheet.names
    rows = np.flatnonzero(keep)
    if len(rows) > 1:
        if not _has_number(cells(rows[0])) and _has_number(cells(rows[1])):
            keep[rows[0]] = False
            sheet.notes.append(f"Line {lines[rows[0]]} holds no number and was taken for units.")
        last = cells(rows[-1])
        column, label = next((i, cell) for i, cell in enumerate(last) if cell)
        if _TOTAL.fullmatch(label) and cells(rows[-2])[column] != label:
            keep[rows[-1]] = False
            sheet.notes.append(f"Line {lines[rows[-1]]} ({label!r}) was left out as a summary.")
    if not keep.any():
        raise NoRowsError
    sheet.open_ended &= len(keep) > 1 and bool(keep[-2])
    kept = int(keep.sum())
    mask = None if keep[:kept].all() else pa.array(keep)
    sheet.columns = [c[:kept] if mask is None else c.filter(mask) for c in sheet.columns]
    lines = lines[keep]
    is_run = lines[-1] - lines[0] == kept - 1
    sheet.origins = [Origin(lines=range(lines[0], lines[-1] + 1) if is_run else lines)]


def _has_number(cells: list[str]) -> bool:
    return any(re.match(r"\W*\d[\d\W]*(e\W?\d+)?$", cell, re.IGNORECASE) for cell in cells)
