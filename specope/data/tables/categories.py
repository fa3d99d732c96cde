"""Columns of text as categories: which columns they are, and the position of each label."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data.arrays import Array
from specope.data.episodes import SHEET_ERROR
from specope.data.errors import DataError
from specope.data.names import Labels
from specope.data.tables import dates, spelling
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import GAPS, is_text, look_up, matches, trimmed
from specope.support.text import listing

# Flags, vectors in brackets or without, and what Python prints for other numbers.
_VALUE = (
    r"(?i)^(true|false|inf|-inf)$|^[\[({]\W*(\d|nan|true|false)|^\W*(np\.\w+|array|tensor)\("
    r"|^[\d[:punct:] ]*\d\.\d[\d[:punct:] ]*$|^[-\d.]+(?-i:j)$"
)
_NUMBER = (
    r"^[-+(\x{2212}\x{2013}]?[.,]?[\d\x{ff10}-\x{ff19}]"
    r"[\d\x{ff0e}-\x{ff19}.,'\x{2019}\pZ]*([eE][-+]?\d+)?[-)]?$"
)
_MEASUREMENT = r"^[[:punct:] €£¥≤≥±]{0,3}\d[\d.,]*[^\d]*$"


def holds_labels(cells: Any) -> bool:
    """Whether a column is text with no number in it.

    One with numbers and words, or with measurements such as "2.1 mg", is more likely damaged.
    """
    if not is_text(cells):
        return False
    for sample in (cells[:100], cells)[len(cells) <= 100 :]:
        text = trimmed(pc.unique(sample))
        text = text.filter(pa.array(~spelling.among(text, GAPS)))
        if matches(text, f"{_NUMBER}|{_VALUE}").any():
            return False
    measured = matches(text, _MEASUREMENT)
    if measured.sum() > len(text) / 2 and (len(text) > 20 or matches(text, r"\d[.,]\d").any()):
        return False
    return len(text) > 0 and not dates.holds_dates(text)


def signs_for_gaps(sheet: Sheet, numeric: Sequence[int]) -> list[str]:
    """How the gaps in columns of numbers are written. "NA" is a label unless it is among them."""
    found: set[str] = set()
    for cells in filter(is_text, (sheet.columns[column] for column in numeric)):
        for chunk in getattr(cells, "chunks", [cells]):
            text = chunk.filter(pc.less(pc.binary_length(chunk), 8))
            text = trimmed(pc.unique(text))
            found.update(text.filter(pa.array(spelling.among(text, spelling.MISSING))).to_pylist())
    return sorted({sign.lower() for sign in found} - {*GAPS, "none"})


def blank(sheet: Sheet, column: int, rows: Array) -> None:
    """Empty some cells of a column of text."""
    if rows.any():
        sheet.columns[column] = pc.if_else(pa.array(rows), None, sheet.columns[column])


def tidy(cell: Any) -> str:
    """A label in one spelling, without the differences that no reader can see."""
    return " ".join(unicodedata.normalize("NFC", str(cell)).split())


def _is_gap(cell: Any) -> bool:
    return (
        cell is None
        or (text := tidy(cell).lower()) in GAPS
        or bool(re.fullmatch(SHEET_ERROR, text))
    )


def find_labels(sheet: Sheet, columns: Sequence[int], remedy: str | None) -> Labels:
    """The distinct values of some columns, sorted.

    Unless `remedy` is None, labels that look like slips for each other are refused with it.
    """
    found: set[Any] = set()
    for column in columns:
        if pa.types.is_nested(sheet.columns[column].type):
            raise DataError(f"{sheet.cell(column, 0)}, but a label is one number or one text.")
        found.update(cell for cell in pc.unique(sheet.columns[column]).to_pylist())
    found = {cell for cell in found if not _is_gap(cell)}
    if not found:
        raise DataError(f"Column {sheet.names[columns[0]]!r} is empty. Leave it out.")
    if all(isinstance(cell, int | float) for cell in found):
        return tuple(sorted(int(c) if type(c) is float and c.is_integer() else c for c in found))
    texts = sorted({tidy(cell) for cell in found})
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0)?", text) for text in texts):
        return tuple(sorted({int(text.removesuffix(".0")) for text in texts}))
    seen: dict[str, str] = {}
    for text in texts if remedy is not None else ():
        other = seen.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
        if other != text:
            raise DataError(
                f"Column {sheet.names[columns[0]]!r} has both {other!r:.40} and {text!r:.40}. If "
                f"they mean the same, spell them alike. If not, {remedy}.",
                quoting=remedy,
            )
    return tuple(texts)


def encode(sheet: Sheet, column: int, labels: Labels, option: str) -> Array:
    """The position of each row's label, or -1 for a gap."""
    place: dict[Any, int] = {tidy(label): at for at, label in enumerate(labels)}
    place |= {label: at for at, label in enumerate(labels) if isinstance(label, str)}
    numbers = {_number(label): at for at, label in enumerate(labels)}
    numbers.pop(None, None)

    def position(cell: Any) -> int:
        if cell is not None and (at := place.get(cell, place.get(tidy(cell)))) is not None:
            return at
        return -1 if _is_gap(cell) else numbers.get(_number(cell), -2)

    if pa.types.is_nested(sheet.columns[column].type):
        raise DataError(f"{sheet.cell(column, 0)}, but a label is one number or one text.")
    positions = look_up(sheet.columns[column], lambda cells: [*map(position, cells.to_pylist())])
    if (unknown := positions == -2).any():
        raise DataError(
            f"{sheet.cell(column, unknown.argmax())}, which is not among `{option}` "
            f"({listing(labels)}). Correct the cell or the list."
        )
    return positions


def _number(value: Any) -> float | None:
    """A number in single precision, in which a typed column may hold it."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if number.is_integer() or abs(number) > 1e30 else float(np.float32(number))
