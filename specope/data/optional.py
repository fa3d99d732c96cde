"""The columns that a log may have besides its transitions: propensities, steps and times."""

from datetime import UTC
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError


def _column(value: Any, name: str, unused: Array) -> Array:
    if isinstance(value, str):
        raise DataError(
            f"`{name}` is {value!r:.60}, but this log has no such column. Pass an array."
        )
    column = arrays.column(arrays.to_numbers(value, name), name)
    arrays.check_finite(arrays.check_length(column, name, len(unused)), name, excused=unused)
    return column


def to_propensities(value: Any, unused: Array, *, is_density: bool) -> Array | None:
    """Checked probabilities or densities. Here as below, `unused` rows may hold any filler."""
    if value is None:
        return None
    column = _column(value, "propensities", unused)
    bad = ((column <= 0) | (column > (np.inf if is_density else 1 + 1e-6))) & ~unused
    if bad.any():
        allowed = "a density is above 0" if is_density else "a probability is above 0 and at most 1"
        raise DataError(
            f"`propensities` has {column[bad.argmax()]} in row {bad.argmax()}, but for an action "
            f"that was taken {allowed}. If these are logarithms, pass numpy.exp of them."
        )
    return arrays.cast(column, np.float64)


def to_steps(value: Any, unused: Array) -> Array | None:
    """Checked whole numbers."""
    if value is None:
        return None
    column = _column(value, "steps", unused)
    column = np.where(unused, 0, column) if column.dtype.kind == "f" else column
    if (row := arrays.first_fraction(column)) is not None:
        raise DataError(
            f"`steps` has {column[row]} in row {row}. Give whole numbers, or pass them as `times`."
        )
    return arrays.cast(column, np.int64)


def to_times(value: Any, unused: Array) -> Array | None:
    """Checked numbers. Dates and durations become seconds, and a date with no zone is in UTC."""
    if value is None:
        return None
    times: Any = value if isinstance(value, str) else arrays.to_numpy(value, "times")
    kind = getattr(times, "dtype", np.dtype(str)).kind
    if kind == "O" and times.size and hasattr(times.flat[0], "timestamp"):
        times = [_seconds(moment) for moment in times.flat]
    elif kind in "Mm":
        elapsed = times - np.datetime64(0, "s") if kind == "M" else times
        times = elapsed / np.timedelta64(1, "s")
    return arrays.cast(_column(times, "times", unused), np.float64)


def _seconds(moment: Any) -> float:
    if moment != moment or not hasattr(moment, "timestamp"):
        return np.nan
    return float((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
