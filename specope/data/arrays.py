"""Turn what users bring into NumPy arrays, and work on them a chunk at a time."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from specope.data.errors import DataError

Array: TypeAlias = NDArray[Any]

CHUNK_BYTES = 1 << 23
SPILL_BYTES = 1 << 26


def chunks(array: Array) -> Iterator[slice]:
    """Slices of rows that each hold a few megabytes."""
    step = max(1, CHUNK_BYTES // max(1, array.itemsize * math.prod(array.shape[1:])))
    return (slice(start, start + step) for start in range(0, len(array), step))


def is_mapped(array: Any) -> bool:
    """Whether the array's memory is a mapped file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array.obj if isinstance(array, memoryview) else array, mmap.mmap)


def allocate(
    shape: tuple[int, ...], dtype: DTypeLike, *, beside: Array | None = None, limit: int = 0
) -> Array:
    """An empty array. A large one lives in a temporary file, unless `beside` is in memory.

    Large is over `limit` bytes, or else over `SPILL_BYTES`.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= (limit or SPILL_BYTES) or (beside is not None and not is_mapped(beside)):
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):
            # A full disk must raise now. Met through the mapping, it would kill the process.
            os.posix_fallocate(file.fileno(), 0, size)
        mapped = mmap.mmap(file.fileno(), size)
    with suppress(AttributeError, OSError):  # Where a system has large pages, they fill sooner.
        mapped.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, mapped)


def raw(array: Array) -> memoryview:
    """The bytes of an array, in row-major order."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def cast(array: Array, dtype: DTypeLike) -> Array:
    """The array in another dtype, or itself if it has that dtype already."""
    if array.dtype == dtype:
        return array
    result = allocate(array.shape, dtype, beside=array)
    result[...] = array
    return result


def gather(array: Array, rows: Array | slice) -> Array:
    """`array[rows]`, without bringing a mapped file into memory."""
    if isinstance(rows, slice):
        return array[rows]
    result = allocate((len(rows), *array.shape[1:]), array.dtype, beside=array)
    for part in chunks(result):
        result[part] = array[rows[part]]
    return result


def by_row(cells: Array) -> Array:
    """For each row of a mask of any rank, whether any cell is set."""
    if not cells.any():
        return np.zeros(len(cells), bool)
    return np.asarray(cells.reshape(len(cells), -1).any(axis=1))


def non_finite_rows(array: Array) -> Array:
    """A mask of the rows that hold NaN or an infinity."""
    bad = np.zeros(len(array), bool)
    for part in chunks(array) if array.dtype.kind == "f" else ():
        if not (finite := np.isfinite(array[part])).all():
            bad[part] = by_row(~finite)
    return bad


def check_finite(array: Array, name: str, *, excused: Array | None = None) -> Array:
    """Refuse NaN and infinities outside the `excused` rows; return the rows that hold any."""
    bad = non_finite_rows(array)
    refused = bad if excused is None else bad & ~excused
    if refused.any():
        row, count = int(refused.argmax()), int(refused.sum())
        cells = np.ravel(array[row])
        found = "NaN" if np.isnan(cells).any() else "an infinite value (inf)"
        others = f" ({count:,} rows are not finite)" if count > 1 else ""
        raise DataError(
            f"`{name}` has {found} in row {row}{others}. Fill in the missing or infinite "
            "values, or remove the episodes that hold them."
        )
    return bad


def first_fraction(array: Array) -> int | None:
    """The first row that is not made of whole numbers, if there is one."""
    if array.dtype.kind == "f":
        for part in chunks(array):
            bad = by_row(array[part] != np.rint(array[part]))
            if bad.any():
                return part.start + int(bad.argmax())
    return None


def to_numpy(value: Any, name: str) -> Array:
    """An array, tensor, series or nested list as an array of any dtype."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.memmap):
        return value
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        return (value.float() if "bfloat" in str(value.dtype) else value).numpy()
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        value = [to_numpy(row, name) for row in value]
    try:
        return np.asarray(value)
    except (ValueError, TypeError) as error:
        raise DataError(_ragged(value, name)) from error


def _ragged(rows: Any, name: str) -> str:
    found = "rows of different shapes"
    try:
        first = np.shape(rows[0])
        row = next(i for i, item in enumerate(rows) if np.shape(item) != first)
        found = f"shape {first} in row 0 but {np.shape(rows[row])} in row {row}"
    except (ValueError, TypeError, LookupError, StopIteration):
        pass
    return (
        f"`{name}` has {found}. Give one row a step, all of one shape; join episodes end to end "
        "and mark them with `episode_id`."
    )


def to_numbers(value: Any, name: str) -> Array:
    """Like `to_numpy`, for booleans, integers and real numbers only."""
    array = to_numpy(value, name)
    if array.dtype == object and array.ndim:
        array = to_numpy(array.tolist(), name)
        if array.dtype == object:
            array = _unbox(array, name)
    if array.dtype.kind not in "biuf":
        if not array.ndim:
            raise DataError(f"`{name}` must be an array with a row a step, not {value!r:.60}.")
        example = f", such as {array.ravel()[:1].tolist()[0]!r:.40} in row 0" if array.size else ""
        raise DataError(
            f"`{name}` holds values that are not real numbers (dtype {array.dtype}{example}). "
            "Encode them as numbers; categories become 0, 1, 2 ..."
        )
    return array if array.dtype.isnative else cast(array, array.dtype.newbyteorder("="))


def _unbox(array: Array, name: str) -> Array:
    """Python objects as floats, with NaN for None and for pandas' NA."""
    result = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        try:
            result[index] = np.nan if item is None or type(item).__name__ == "NAType" else item
        except (TypeError, ValueError, OverflowError):
            raise DataError(
                f"`{name}` has {item!r:.40} in row {index[0]}, which is not a number. "
                "Encode it as one."
            ) from None
    return result


def check_length(array: Array, name: str, n: int) -> Array:
    """Refuse an array that does not have `n` rows."""
    if not array.ndim or len(array) != n:
        found = f"has {len(array)} rows" if array.ndim else "is a single value"
        raise DataError(
            f"`{name}` {found} but `rewards` has {n} rows. Give every field the same length, "
            "one row a step."
        )
    return array


def column(array: Array, name: str) -> Array:
    """Shape (n,) from (n,) or (n, 1)."""
    if not array.ndim or math.prod(array.shape[1:]) != 1:
        raise DataError(
            f"`{name}` has shape {array.shape}, but needs one value a step: shape (n,) or (n, 1). "
            "Join episodes end to end and mark them with `episode_id`."
        )
    return array.reshape(len(array))


def to_flags(value: Any, name: str, n: int) -> Array:
    """A boolean column from booleans or zeros and ones; all false for None."""
    if value is None:
        return np.zeros(n, bool)
    array = check_length(column(to_numbers(value, name), name), name, n)
    if array.dtype == bool:
        return array
    flags = array == 1
    bad = ~flags & (array != 0)
    if bad.any():
        row = int(bad.argmax())
        found = "NaN" if np.isnan(array[row]) else array[row]
        raise DataError(f"`{name}` has {found} in row {row}. Use true and false, or 1 and 0.")
    return flags
