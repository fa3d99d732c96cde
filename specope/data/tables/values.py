"""Arrays of observations and actions from groups of columns."""

import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data import actions as action_checks
from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables.cells import Cells
from specope.data.tables.groups import Group
from specope.data.tables.options import TableOptions
from specope.data.tables.spelling import is_text, mask, restore_float32, trimmed


def read_group(cells: Cells, group: Group, excused: Array) -> tuple[Array, Array]:
    """The array of a group, and which of the `excused` rows lack a part of it."""
    columns = [cells.sheet.columns[column] for column in group.columns]
    size = sum(column.nbytes for column in columns)
    if size <= arrays.SPILL_BYTES or any(map(is_text, columns)):
        return _read_rows(cells, group, excused)
    # A large array is built a piece at a time, in a temporary file.
    n, result, lacking = len(excused), None, np.zeros(len(excused), bool)
    step = max(1, arrays.CHUNK_BYTES * n // size)
    for rows in (slice(start, start + step) for start in range(0, n, step)):
        part = Cells(cells.sheet.part(rows), (), None)
        values, lacking[rows] = _read_rows(part, group, excused[rows])
        if lacking[rows].all():
            continue
        if result is None:
            result = arrays.allocate((n, *values.shape[1:]), values.dtype)
        if values.shape[1:] != result.shape[1:] or not np.can_cast(values.dtype, result.dtype):
            raise DataError(
                f"{part.sheet.cell(group.columns[0], 0)}, where the rows change in shape or type. "
                "Give every row one shape."
            )
        result[rows] = values
    result = np.zeros(n) if result is None else result
    result[lacking] = 0
    return result, lacking


def _read_rows(cells: Cells, group: Group, excused: Array) -> tuple[Array, Array]:
    sheet, n = cells.sheet, len(excused)
    parts, lacking = [], np.zeros(n, bool)
    for column in group.columns:
        values, missing = cells.numbers(column)
        cells.require(column, missing & ~excused)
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
    if all(is_text(sheet.columns[column]) for column in group.columns):
        values = restore_float32(values)
    return values, lacking


def _alike(parts: list[Array]) -> list[Array]:
    """NumPy joins signed and unsigned 64-bit integers as floats, which would lose digits."""
    kinds = {part.dtype.name for part in parts}
    if kinds == {"int64", "uint64"} and all(part.min() >= 0 for part in parts):
        return [part.astype(np.uint64) for part in parts]
    return parts


def read_actions(
    cells: Cells, group: Group, options: TableOptions, excused: Array
) -> tuple[Array, Array]:
    """Like `read_group`, with integers for discrete actions and floats for continuous ones."""
    if options.action_labels is not None:
        return _from_labels(cells, group, options.labels, excused)
    _refuse_words(cells, group)
    actions, lacking = read_group(cells, group, excused)
    if lacking.any():
        gaps = [cells.numbers(column)[1] for column in group.columns]
        for column, missing in zip(group.columns, gaps, strict=True):
            cells.require(column, missing & ~np.all(gaps, axis=0))
    discrete = options.discrete
    if discrete is None and options.action_space is not None:
        discrete = action_checks.is_discrete(actions, options.action_space)
    if discrete is False:
        return (actions if actions.dtype.kind == "f" else arrays.cast(actions, float)), lacking

    sheet, listing = cells.sheet, cells.sheet.listing(group.columns)
    flat, is_float = actions.reshape(len(actions), -1), actions.dtype.kind == "f"
    if flat.shape[1] > 1:
        one_hot = (rowwise.apply(_is_one_hot, flat) | lacking).all()
        if discrete and one_hot:
            return rowwise.apply(lambda part: part.argmax(axis=1), flat), lacking
        if discrete or one_hot or not is_float:
            raise DataError(
                f"The actions ({listing}) are several numbers a step, but a discrete action is "
                "one. If they are continuous, pass `discrete=False`; if one-hot, `discrete=True`. "
                "Otherwise number their combinations 0, 1, 2 ... in one column."
            )
        return actions, lacking
    invalid = ~rowwise.apply(_is_label, flat[:, 0])
    if invalid.any() and (discrete or not is_float):
        raise DataError(
            f"{sheet.cell(group.columns[0], invalid.argmax())}, but discrete actions are whole "
            f"numbers from 0 to {action_checks.MAX_ACTIONS - 1}. If they are continuous, pass "
            '`discrete=False`; if they are labels, list them, as in `action_labels="-1,0,1"`.'
        )
    if invalid.any():
        return actions, lacking
    if is_float and discrete is None:
        sheet.notes.append(
            f"The actions ({listing}) are all whole numbers, so they were read as discrete. If "
            "they are continuous, pass `discrete=False`."
        )
    return rowwise.apply(lambda part: part.astype(np.int64), flat[:, 0]), lacking


def _is_one_hot(rows: Array) -> Array:
    return np.asarray(((rows == 0) | (rows == 1)).all(axis=1) & (rows.sum(axis=1) == 1))


def _is_label(values: Array) -> Array:
    values = values.astype(np.float64)
    return np.asarray(
        (values >= 0) & (values < action_checks.MAX_ACTIONS) & (values == np.rint(values))
    )


def _refuse_words(cells: Cells, group: Group) -> None:
    column = cells.sheet.columns[group.columns[0]]
    if len(group.columns) > 1 or not is_text(column):
        return
    found = pc.unique(trimmed(column[:10_000])).to_pylist()
    found = sorted(text for text in found if text.lower() not in ("", "nan", "true", "false"))
    if found and not any(re.match(r"\W*\d|.*[\[(]", text) for text in found):
        raise DataError(
            f"{cells.sheet.cell(group.columns[0], 0)}, but actions are numbers. List the names "
            "in the order that the policy numbers them, as in "
            f'`action_labels="{",".join(found[:12]):.200}"`.'
        )


def _from_labels(
    cells: Cells, group: Group, texts: list[str], excused: Array
) -> tuple[Array, Array]:
    column = cells.sheet.whole(group.columns[0])
    if len(group.columns) > 1 or pa.types.is_nested(column.type) or len(set(texts)) < len(texts):
        raise DataError("`action_labels` needs one column of actions, and each name once.")
    text = trimmed(column)
    numbers = pc.index_in(text, pa.array(texts, text.type))
    unknown = mask(numbers.is_null())
    bad = unknown & ~(excused & mask(pc.equal(text, "")))
    if bad.any():
        raise DataError(
            f"{cells.sheet.cell(group.columns[0], bad.argmax())}, which is not among "
            f"`action_labels` {texts}. Correct the cell or the list."
        )
    return numbers.fill_null(0).to_numpy().astype(np.int64), unknown
