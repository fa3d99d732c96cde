"""Dates and times in their usual spellings, as seconds since 1970."""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data import rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.tables import spelling
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import is_text, look_up, mask, matches, trimmed
from specope.support.advice import Option

_TIME_OF_DAY = r"(?i)^\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?$"
_DAY = 86_400
_SERIAL_OF_1970 = 25_569
_SEPARATOR = r" ?[-./] ?"
_YEAR_FIRST = rf"^(\d{{4}}){_SEPARATOR}(\d\d?){_SEPARATOR}(\d\d?)(\D|$)"
_YEAR_LAST = (
    rf"^(?P<a>\d\d?){_SEPARATOR}(?P<b>\d\d?){_SEPARATOR}(?P<y>\d{{4}}|\d\d)(?P<time>\D.*|)$"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IN_WORDS = rf"(?i)\d(st|nd|rd|th)?\W*{_MONTH}\W*\d\d|{_MONTH}\W*\d\d?\D+\d\d|^{_MONTH}\W*\d{{4}}$"
_DATE = rf"{_YEAR_FIRST}|{_YEAR_LAST}|^\d{{4}}-\d\d$|^\d{{8}}T\d|{_IN_WORDS}"
_ZONED = r"(?i):\d\d([.,]\d+)?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d(:?\d\d)?)$"
# pandas knows no zone by its letters. Only differences matter, so a namesake does no harm.
_OFFSETS: dict[str, float] = {"UTC": 0, "GMT": 0, "Z": 0, "AKST": -9, "AKDT": -8}
_OFFSETS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_OFFSETS |= {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_OFFSETS |= {"AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13}
_ZONE_NAME = r":\d\d(?:[.,]\d+)? ?(?:[APap][Mm])? (?P<zone>[A-Z]{3,5}|Z)$"


def holds_dates(cells: Any) -> bool:
    """Whether a column has the type of dates or durations, or most of its text reads as dates."""
    if not is_text(cells):
        return pa.types.is_temporal(cells.type) and not pa.types.is_time(cells.type)
    text = _plain(cells[:1000])
    filled = ~spelling.among(text, spelling.MISSING)
    return bool(matches(text, _DATE).sum() > filled.sum() / 2)


def _plain(cells: Any) -> Any:
    """With plain spaces, the zone last, and without the marks that some languages add."""
    text = trimmed(cells)
    for form, plain in (
        (r"[\s\pZ]+", " "),
        (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
        (r"^(\d\d?\W?[A-Za-z]{3}\W?\d{2,4}):", r"\1 "),  # SAS
        (r"(\d)(\[[\w/]+\]| \(\D+\))$", r"\1"),  # Java and JavaScript name the zone again.
        (r" (\d\d?:\d\d:\d\d( [AP]M)?( [A-Z]+| [-+]\d+)?) (\d{4})$", r" \4 \1"),  # Unix's `date`
        (r"(UTC|GMT) ?([-+])(\d)$", r"\1\20\3"),
        (r"(UTC|GMT) ?([-+])", r"\2"),
    ):
        text = pc.replace_substring_regex(text, form, plain)
    return trimmed(text)


def is_local(cells: Any) -> bool:
    """Whether a column holds dates or times that state no zone."""
    if not is_text(cells):
        return pa.types.is_timestamp(cells.type) and cells.type.tz is None
    return holds_dates(cells) and not matches(_plain(cells[:9]), f"{_ZONE_NAME}|{_ZONED}").any()


def holds_times_of_day(cells: Any) -> bool:
    """Whether a column holds times such as 14:05, with no date."""
    return pa.types.is_time(cells.type) or (
        is_text(cells) and bool(matches(trimmed(cells[:1000]), _TIME_OF_DAY).mean() > 0.5)
    )


def read_times_of_day(sheet: Sheet, column: int) -> Array:
    """The seconds since midnight of a column that `holds_times_of_day`."""

    def read(cells: Any) -> Array:
        text = trimmed(cells)
        text = pc.if_else(pa.array(matches(text, _TIME_OF_DAY)), text, None)
        return _parse(pc.replace_substring_regex(text, r"^(.)", r"1970-01-01 \1"))

    return _checked(sheet, column, look_up(sheet.columns[column], read))


def read_dates(sheet: Sheet, column: int, day_first: bool | None) -> Array:
    """The seconds of a column that `holds_dates`. A date with no zone is taken as UTC."""
    cells = sheet.columns[column]
    if is_text(cells):
        try:
            seconds = rowwise.apply(_from_iso, cells)
        except pa.ArrowInvalid:
            seconds = look_up(cells, lambda texts: _from_text(sheet, column, texts, day_first))
    else:
        seconds = rowwise.apply(_from_typed, cells)
    return _checked(sheet, column, seconds)


def _checked(sheet: Sheet, column: int, seconds: Array) -> Array:
    if (bad := np.isnan(seconds)).any():
        raise DataError(
            f"{sheet.cell(column, bad.argmax())}, which is not a date or a time. Correct the cell, "
            "or pass `%s` to take the rows in the table's order.",
            Option("step", False),
        )
    return seconds


def from_numbers(values: Array) -> Array:
    """In a column of dates, a spreadsheet's serial numbers and the likes of 20240203 as seconds."""
    low, high = values.min(), values.max()
    if low >= 10_000 and high < 100_000:
        return rowwise.apply(lambda days: np.rint((days - float(_SERIAL_OF_1970)) * _DAY), values)
    if low >= 1900_01_01 and high <= 2199_12_31:
        text = pa.array(np.unique(values.astype(np.int64))).cast(pa.string())
        days = pc.strptime(text, "%Y%m%d", "s", error_is_null=True)
        if not days.null_count:
            return rowwise.take(_from_typed(days), rowwise.ranks(values))
    return values


def _from_typed(cells: Any) -> Array:
    moments = np.asarray(cells.cast(pa.timestamp("ms")) if pa.types.is_date(cells.type) else cells)
    since = moments - np.datetime64(0, "s") if moments.dtype.kind == "M" else moments
    return np.asarray(since / np.timedelta64(1, "s"))


def _from_iso(text: Any) -> Array:
    text[:20].cast(pa.timestamp("us"))  # A cast that fails is slow, so fail early where possible.
    return _from_typed(text.cast(pa.timestamp("us")))


def _from_text(sheet: Sheet, column: int, distinct: Any, day_first: bool | None) -> Array:
    """The seconds of each distinct text, NaN for one that is not a date."""

    def cell(among: Array) -> str:
        found = pc.index_in(sheet.columns[column], distinct.filter(pa.array(among)))
        return sheet.cell(column, mask(found.is_valid()).argmax())

    text = _plain(distinct)
    is_date = matches(text, _DATE)
    if (year_last := matches(text, _YEAR_LAST)).any():
        parts = pc.extract_regex(text, _YEAR_LAST)
        first, second, year = (_field(parts, name) for name in "aby")
        short = year_last & (year < 100)
        if len(np.unique(year[short])) > max(2, len(np.unique(first[short]))):
            raise DataError(
                f"{cell(short)}, whose year could be the first number or the last. Write years "
                "with four digits."
            )
        if day_first is None:
            if (first > 12).any() and (second > 12).any():
                raise DataError(
                    f"{cell(first > 12)}, with the day first. {cell(second > 12)}, with the month "
                    "first. Write all dates in one way."
                )
            if not ((first > 12) | (second > 12)).any() and (first != second).any():
                raise DataError(
                    f"{cell(first != second)}, and no date shows whether the day or the month "
                    "comes first. Pass `%s` or `%s`.",
                    Option("day_first", True),
                    Option("day_first", False),
                )
            day_first = bool((first > 12).any())
        elif (wrong := (second if day_first else first) > 12).any():
            raise DataError(
                f"{cell(wrong)}, which does not fit `%s`.", Option("day_first", day_first)
            )
        for short_year, century in ((r"[0-6]\d", "20"), (r"[7-9]\d", "19")):
            form = rf"^(\d\d?{_SEPARATOR}\d\d?{_SEPARATOR})({short_year})(\D|$)"
            text = pc.replace_substring_regex(text, form, rf"\1{century}\2\3")
        order = r"\3-\2-\1\4" if day_first else r"\3-\1-\2\4"
        text = pc.replace_substring_regex(text, _YEAR_LAST, order)
    text = pc.replace_substring_regex(text, _YEAR_FIRST, r"\1-\2-\3\4")
    named = pc.struct_field(pc.extract_regex(text, _ZONE_NAME), "zone")
    for zone in pc.unique(named).drop_null().to_pylist():
        has_zone, offset = mask(pc.equal(named, zone)), ""
        if zone in _OFFSETS:
            hours, part = divmod(_OFFSETS[zone], 1)
            offset = f" {hours:+03.0f}:{60 * part:02.0f}"
        elif (is_date & ~has_zone).any():
            raise DataError(
                f"{cell(has_zone)}, whose time zone {zone} has no known offset, and other rows "
                "have another. Write offsets, as in +05:30."
            )
        else:
            sheet.notes.append(f"The time zone {zone} has no known offset, and was taken as UTC.")
        text = pc.replace_substring_regex(text, f" {zone}$", offset)
    zoned = matches(text, _ZONED)
    if zoned.any() and (plain := is_date & ~zoned & matches(text, r"\d:\d\d")).any():
        raise DataError(
            f"{cell(plain)}, with no time zone, though other rows have one. Give all times a zone."
        )
    return _parse(pc.if_else(pa.array(is_date), text, None))


def _field(parts: Any, name: str) -> Array:
    """One number of each date, 0 where the pattern did not match."""
    return np.asarray(pc.struct_field(parts, name).cast(pa.int64()).fill_null(0))


def _parse(text: Any) -> Array:
    pandas = require("pandas", "Reading dates")
    with warnings.catch_warnings(action="ignore"):
        moments = pandas.to_datetime(text.to_pandas(), format="mixed", utc=True, errors="coerce")
    return _from_typed(pa.array(moments))
