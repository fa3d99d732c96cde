"""Local times repeat an hour when summer time ends, and sorting by them would shuffle that hour."""

import numpy as np

from specope.data import rowwise
from specope.data.arrays import Array

_HOUR, _DAY = 3600, 86_400
_AUTUMN = (3, 4, 9, 10, 11)  # In either hemisphere.


def undo(times: Array, keys: Array, ended: Array) -> tuple[Array, int] | None:
    """The times with an hour added after each clock change, and the row after the first change.

    It is None unless the rows of each of `keys` run forwards, or backwards, but for such changes.
    After a row that `ended` marks, time may begin anywhere.
    """
    is_near = rowwise.apply(_in_the_night, times)
    if not is_near.any():
        return None
    stored = rowwise.order(keys)
    for rows in (stored, stored[::-1]):
        now, goes_on = times[rows], (np.diff(keys[rows]) == 0) & ~ended[rows[:-1]]
        back = np.flatnonzero(goes_on & (np.diff(now) < 0))
        if not len(back):
            return None
        is_change = is_near[rows[back]] & is_near[rows[back + 1]]
        is_change &= now[back] - now[back + 1] < _HOUR
        nights = np.c_[keys[rows[back]], (now[back] + _HOUR) // _DAY]
        if is_change.all() and len(np.unique(nights, axis=0)) == len(back):
            changes = np.cumsum(np.isin(np.arange(len(rows)), back + 1))
            opens = np.r_[True, np.diff(keys[rows]) != 0]
            result = rowwise.empty(len(rows), times.dtype)
            result[rows] = now + _HOUR * (changes - changes[opens][np.cumsum(opens) - 1])
            return result, int(rows[back[0] + 1])
    return None


def _in_the_night(times: Array) -> Array:
    """Clocks go back between 23:00 on a Saturday and 4:00 on the Sunday."""
    days, seconds = np.divmod(times + _HOUR, _DAY)
    found: Array = (days % 7 == 3) & (seconds < 5 * _HOUR)  # Day 0 was a Thursday.
    months = days[found].astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)
    found[found] = np.isin(months % 12 + 1, _AUTUMN)
    return found
