"""How numbers and flags are spelt in text. The functions work on whole pyarrow columns."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data import arrays, rowwise
from specope.data.arrays import Array

# The signs for a gap that mean nothing else, and all of them.
GAPS = ("", "nan", "nat", "n/a", "#n/a", "<na>", "null", "\\n")
MISSING = (*GAPS, "na", "none", "missing", "?", ".", "-", "--", "\u2013", "\u2014")
NUMBER = r"(?i)^-?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)$"
# What Python prints around a value, as in np.float32(0.5) or array([1, 2], dtype=int8).
WRAPPER = r"(?:np\.\w+|array|tensor)\(([^()]*?)(?:,\s*(?:dtype|device)=[^()]*)?\)"

_TRUE = ("true", "t", "yes", "y", "on", "x", "wahr", "ja", "vrai", "oui", "verdadero", "vero")
_FALSE = ("false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso")


def is_text(column: Any) -> bool:
    """Whether a column holds strings."""
    return str(column.type) in ("string", "large_string")


def is_number(column: Any) -> bool:
    """Whether a column holds one integer or one single or double precision float a row."""
    return pa.types.is_integer(column.type) or str(column.type) in ("float", "double")


def mask(column: Any) -> Array:
    """A pyarrow column of booleans in NumPy, false where it is null."""
    return np.asarray(column.fill_null(False))


def trimmed(column: Any) -> Any:
    """A column as text, with no nulls and no spaces at either end."""
    return pc.utf8_trim_whitespace(column.cast(pa.large_string())).fill_null("")


def among(text: Any, words: Sequence[str]) -> Array:
    """The cells that are one of the words, in any letter case."""
    return mask(pc.is_in(pc.utf8_lower(text), pa.array(words, text.type)))


def matches(text: Any, pattern: str) -> Array:
    """The cells in which a regular expression is found."""
    return mask(pc.match_substring_regex(text, pattern))


def look_up(column: Any, read: Callable[[Any], Any]) -> Array:
    """A number for each row, where `read` gives one for each of the column's distinct values."""
    distinct = pc.unique(column)
    found = np.asarray(read(distinct))
    if len(distinct) == 1:
        return rowwise.apply(lambda part: found[np.zeros(len(part), int)], column)
    return rowwise.apply(lambda part: found[np.asarray(pc.index_in(part, distinct), int)], column)


def flag(text: str) -> float:
    """1 or 0; NaN for an empty cell; any other number for what is not a flag."""
    word = re.sub(WRAPPER, r"\1", text).strip("[] ").casefold().removeprefix("np.").rstrip("_")
    if word in _TRUE or word in _FALSE:
        return float(word in _TRUE)
    try:
        return math.nan if word in MISSING else float(word.replace(",", "."))
    except ValueError:
        return -1.0


def _grouped(marks: str) -> str:
    """A pattern for the whole part of a number whose thousands are set off by one of `marks`."""
    return rf"^-?[1-9]\d{{0,2}}([{marks}]\d{{3}})+"


def decimal_mark(text: Any) -> str | None:
    """The mark of the numbers that can be read in one way only, as 1,234 cannot."""
    starts = [0, *range(100, len(text), 1 << 18), len(text)]
    for start, stop in itertools.pairwise(starts):
        part = pc.utf8_ltrim(trimmed(text[start:stop]), "+-\u2212")
        for mark in ",.":
            marked = matches(part, rf"^[\d., \x{{a0}}\x{{202f}}]*[{mark}]\d+([eE][-+]?\d+)?$")
            if marked.any() and (marked & ~matches(part, _grouped(mark) + "$")).any():
                return mark
    return None


def respell(text: Any, mark: str | None) -> tuple[Any, Array]:
    """Numbers as spreadsheets show them, spelt as programs read them; and the doubtful ones.

    `mark` is the decimal mark: None if unknown, and "" if a point is only assumed.
    """
    if not mask(pc.string_is_ascii(text)).all():
        # Superscripts are left alone, or a power of ten would turn into digits.
        pattern = re.compile(r"[^ -~\xb2\xb3\xb9\u2070-\u209f]")
        text = pa.array([pattern.sub(_to_ascii, cell) for cell in text.tolist()], text.type)
    if matches(text, r"^[(+]|-$|\d[ ']\d").any():
        for form, plain in ((r"^\((.*)\)$", r"-\1"), (r"^(.+)-$", r"-\1"), (r"^\+", "")):
            text = pc.replace_substring_regex(text, form, plain)
        text = _ungroup(text, " '", r"([.,]\d*)?$")
    if mark == ",":
        text = _ungroup(text, ".", r"(,\d*)?$")
        return pc.replace_substring(text, ",", "."), matches(text, r"^[-\d,]*\.(\d|$)")
    if mark == ".":
        text = _ungroup(text, ",", r"(\.\d*)?$")
    return text, matches(text, r"^-?\d+,\d+$" + (f"|{_grouped('.')}$" if mark is None else ""))


def _to_ascii(match: re.Match[str]) -> str:
    special = {"\u2212": "-", "\u2013": "-", "\u2019": "'"}
    return special.get(match[0]) or unicodedata.normalize("NFKC", match[0])


def _ungroup(text: Any, marks: str, tail: str) -> Any:
    grouped = pc.match_substring_regex(text, _grouped(marks) + tail)
    if not mask(grouped).any():
        return text
    return pc.if_else(grouped, pc.replace_substring_regex(text, f"[{marks}]", ""), text)


def restore_float32(values: Array) -> Array:
    """Numbers read from text as float32, if their digits show that they were written from it.

    They then equal, bit for bit, the same log saved in a binary format.
    """
    if values.dtype != np.float64:
        return values
    flat = values.reshape(-1)
    sample = flat[:: max(1, len(flat) // 997)]
    if len({x for x in sample.tolist() if float(f"{x:.7g}") != x}) < 4:
        return values  # Short decimals, which may as well have been typed.
    with np.errstate(over="ignore"):
        for part in (sample, *(flat[rows] for rows in arrays.chunks(flat))):
            shortest = pa.array(part.astype(np.float32)).cast(pa.large_string())
            if not np.array_equal(shortest.cast(pa.float64()).to_numpy(), part):
                return values
    return arrays.cast(values, np.float32)
