"""Local times repeat an hour when summer time ends, and sorting by them would shuffle that hour."""

import numpy as np

from specope.data import rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables.sheet import Sheet

_HOUR, _DAY = 3600, 86_400
_AUTUMN = (3, 4, 9, 10, 11)  # In either hemisphere.
_CROWDED = 0.6  # Of the usual gap. Two hours laid over each other leave gaps of a half at most.


def undo(sheet: Sheet, times: Array, keys: Array, ended: Array) -> Array:
    """The times, with an hour added after each clock change.

    That needs the rows of each of `keys` to run forwards, or backwards, but for such changes. After
    a row that `ended` marks, time may begin anywhere.
    """
    is_near = rowwise.apply(_in_the_night, times)
    if not is_near.any():
        return times
    stored = rowwise.order(keys)
    for rows in (stored, stored[::-1]):
        now, goes_on = times[rows], (np.diff(keys[rows]) == 0) & ~ended[rows[:-1]]
        back = np.flatnonzero(goes_on & (np.diff(now) < 0))
        if not len(back):
            return times
        is_change = is_near[rows[back]] & is_near[rows[back + 1]]
        is_change &= now[back] - now[back + 1] < _HOUR
        nights = np.c_[keys[rows[back]], (now[back] + _HOUR) // _DAY]
        if is_change.all() and len(np.unique(nights, axis=0)) == len(back):
            changes = np.cumsum(np.isin(np.arange(len(rows)), back + 1))
            opens = np.r_[True, np.diff(keys[rows]) != 0]
            result = rowwise.empty(len(rows), times.dtype)
            result[rows] = now + _HOUR * (changes - changes[opens][np.cumsum(opens) - 1])
            sheet.notes.append(
                f"The time goes back in {sheet.place(rows[back[0] + 1])}, on a night when summer "
                "time may end. That was taken for a clock change: the table's order stands, and "
                "later times gained an hour."
            )
            return result
    _refuse_doubled_hour(sheet, times, keys, is_near)
    return times


def _refuse_doubled_hour(sheet: Sheet, times: Array, keys: Array, is_near: Array) -> None:
    """Once sorted, evenly spaced rows come twice as thick in that hour, and nowhere else."""
    rows = rowwise.order(keys, times)
    at = np.flatnonzero(np.diff(keys[rows]) == 0)
    gaps = times[rows[at + 1]] - times[rows[at]]
    usual = np.median(gaps)
    crowded = rows[at[gaps < _CROWDED * usual] + 1]
    if usual <= _HOUR and len(crowded) and is_near[crowded].all():
        raise DataError(
            f"The times repeat or crowd around {sheet.place(crowded[0])}, on a night when summer "
            "time may end. That looks like a clock change, and the table is not in order, so the "
            "rows of the repeated hour cannot be sorted. Give the times a zone, as in +01:00, or "
            "put the rows in the order in which they happened."
        )


def _in_the_night(times: Array) -> Array:
    """Clocks go back between 23:00 on a Saturday and 4:00 on the Sunday."""
    days, seconds = np.divmod(times + _HOUR, _DAY)
    found: Array = (days % 7 == 3) & (seconds < 5 * _HOUR)  # Day 0 was a Thursday.
    months = days[found].astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)
    found[found] = np.isin(months % 12 + 1, _AUTUMN)
    return found
