"""Observations that are given as data frames: their names, and their text as categories."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from specope.data import arrays, names
from specope.data.arrays import Array
from specope.data.errors import DataError


def is_frame(value: Any) -> bool:
    """Whether it has named columns, as a pandas or polars frame has."""
    columns = getattr(value, "columns", None)
    return hasattr(value, "to_numpy") and columns is not None and len(columns) > 0


def names_of(value: Any) -> tuple[str, ...] | None:
    """A frame's column names, if they are text and no two are alike."""
    if not is_frame(value) or not all(isinstance(name, str) for name in value.columns):
        return None
    return tuple(value.columns) if len(set(value.columns)) == len(value.columns) else None


def texts_in(value: Any) -> set[str]:
    """The distinct texts in a column."""
    cells = arrays.to_numpy(value, "observations")
    if cells.dtype.kind not in "OUT":
        return set()
    return {cell for cell in cells.ravel().tolist() if isinstance(cell, str)}


def find_categories(columns: tuple[str, ...], *frames: Any) -> dict[str, names.Labels]:
    """The sorted labels of each column that holds text in any of the frames.

    True and False are labels too where they stand beside numbers, which they would else become.
    """
    kinds = {name: arrays.to_numpy(frames[0][name], name).dtype.kind for name in columns}
    flags = [name for name in columns if kinds[name] == "b" and set(kinds.values()) != {"b"}]
    found: dict[str, set[str]] = {name: set() for name in columns}
    for frame in frames:
        if names_of(frame) is not None and len(frame.columns) == len(columns):
            for name, frame_column in zip(columns, _matched(frame, columns), strict=True):
                found[name] |= texts_in(frame[frame_column])
    labels: dict[str, names.Labels] = dict.fromkeys(flags, (False, True))
    return labels | {name: tuple(sorted(texts)) for name, texts in found.items() if texts}


def _matched(frame: Any, columns: tuple[str, ...]) -> tuple[str, ...]:
    """By name if the frame has these names, and otherwise by position, as for `next_x`."""
    return columns if set(frame.columns) == set(columns) else tuple(frame.columns)


def to_array(
    frame: Any,
    name: str,
    columns: tuple[str, ...],
    categories: Mapping[str, names.Labels],
    excused: Array | None = None,
) -> Any:
    """A frame as numbers, with each label's position in place of text. Anything else is kept."""
    if names_of(frame) is None or len(frame.columns) != len(columns):
        return frame
    if excused is not None and len(frame) != len(excused):
        raise DataError(f"`{name}` has {len(frame)} rows but `rewards` has {len(excused)} rows.")
    if not categories and _matched(frame, columns) == tuple(frame.columns):
        return frame
    found = []
    for column, frame_column in zip(columns, _matched(frame, columns), strict=True):
        cells, path = frame[frame_column], f"{name}/{frame_column}"
        if column in categories and (texts_in(cells) or names.are_numbers(categories[column])):
            found.append(names.positions(cells, categories[column], path, excused).clip(0))
        else:
            found.append(arrays.to_numbers(cells, path))
    return np.stack(found, axis=1)
