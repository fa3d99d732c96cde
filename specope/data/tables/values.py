"""One array from a group of columns."""

import math

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables.cells import Cells, LabelsHint
from specope.data.tables.groups import Group
from specope.data.tables.spelling import is_text, restore_float32


def read_group(
    cells: Cells, group: Group, excused: Array, labels: LabelsHint, hint: str = ""
) -> tuple[Array, Array]:
    """The array of a group, and which of the `excused` rows lack a part of it.

    `hint` closes the error for any other row that does, and `labels` the one for a cell that is
    not a number.
    """
    values, lacking = cells.piecewise(
        group.columns, lambda part, rows: _read_rows(part, group, excused[rows], hint, labels)
    )
    sheet = cells.sheet
    from_text = sheet.from_text or all(is_text(sheet.columns[c]) for c in group.columns)
    if from_text and values.dtype.name != group.dtype:
        values = restore_float32(values)
    return values, lacking


def _read_rows(
    cells: Cells, group: Group, excused: Array, hint: str, labels: LabelsHint
) -> tuple[Array, Array]:
    sheet, n = cells.sheet, len(excused)
    parts, lacking = [], np.zeros(n, bool)
    for column in group.columns:
        values, missing = cells.numbers(column, labels)
        cells.require(column, missing & ~excused, hint)
        parts.append(values)
        lacking |= missing
    if lacking.all():
        return np.zeros(n), lacking
    if group.shape is None:
        values = parts[0]
    else:
        values = np.concatenate([part.reshape(n, -1) for part in _alike(parts)], axis=1)
        if group.shape != (-1,) and values.shape[1] != math.prod(group.shape):
            raise DataError(
                f"The columns {sheet.listing(group.columns)} hold {values.shape[1]} numbers a "
                f"row, which do not make the shape {group.shape}. Name the right columns."
            )
        values = values.reshape(n, *group.shape)
    if lacking.any():
        values = np.where(
            lacking.reshape(n, *[1] * (values.ndim - 1)), values.dtype.type(0), values
        )
    if group.dtype is not None:
        if values.dtype == group.dtype:
            return values, lacking
        with np.errstate(all="ignore"):
            recorded = values.astype(group.dtype)
            # Cells that were edited since the table was written keep their values.
            if np.allclose(recorded, values, rtol=1e-3, atol=1e-7) and (
                recorded.dtype.kind == "f" or np.array_equal(recorded, values)
            ):
                return recorded, lacking
    return values, lacking


def _alike(parts: list[Array]) -> list[Array]:
    """NumPy joins signed and unsigned 64-bit integers as floats, which would lose digits."""
    kinds = {part.dtype.name for part in parts}
    if kinds == {"int64", "uint64"} and all(part.min() >= 0 for part in parts):
        return [part.astype(np.uint64) for part in parts]
    return parts
