"""The ids of a table's episodes, as numbers that sort them."""

import functools
import itertools
import math
import re
from typing import Any

import numpy as np
import pyarrow as pa

from specope.data import rowwise
from specope.data.arrays import Array
from specope.data.episodes import is_no_id
from specope.data.tables import names, spelling
from specope.data.tables.cells import Cells
from specope.data.tables.spelling import is_number, is_text, look_up, mask, trimmed


def rank_ids(cells: Cells, columns: list[int], steps: Array | None) -> Array:
    """A number for each row that sorts the distinct ids in `columns`."""
    if not columns:
        return np.broadcast_to(np.int64(0), len(cells.sheet))
    return functools.reduce(_rank_pairs, (_rank_column(cells, column, steps) for column in columns))


def _rank_pairs(major: Array, minor: Array) -> Array:
    major, minor = rowwise.ranks(major), rowwise.ranks(minor)
    base = minor.max() + 1
    return rowwise.ranks(rowwise.apply(lambda high, low: high * base + low, major, minor))


def _rank_column(cells: Cells, column: int, steps: Array | None) -> Array:
    ids = cells.sheet.columns[column]
    if is_number(ids) or pa.types.is_nested(ids.type):
        numbers, missing = cells.scalars(column)
        cells.require(column, missing)
        return numbers if numbers.dtype.kind == "i" else rowwise.ranks(numbers)
    if not is_text(ids):
        ids = cells.sheet.whole(column)
        ids = getattr(ids, "storage", ids)
        cells.require(column, mask(ids.is_null(nan_is_null=True)))
        return np.unique(ids.to_numpy(zero_copy_only=False), return_inverse=True)[1]
    number: dict[str, int] = {}

    def code(distinct: Any) -> list[int]:
        spelt = (re.sub(r"^(-?\d+)[.,]0*$", r"\1", text) for text in trimmed(distinct).to_pylist())
        return [number.setdefault(text, len(number)) for text in spelt]

    codes = look_up(ids, code)
    blank = np.array([is_no_id(text) for text in number])
    signs = np.array([text.lower() in spelling.MISSING for text in number])
    if all(map(_spells_number, itertools.compress(number, ~blank & ~signs))):
        blank |= signs  # "NA" and "-" are gaps among numbers.
    cells.require(column, blank[codes])

    key: Any = names.natural
    if all(map(_spells_number, number)):
        key = _by_value
    elif len({re.sub(r"\d+", "0", text) for text in number}) > 1:
        # Names or hashes have no order of their own, so an orderly table keeps the one it has.
        same = codes[1:] == codes[:-1]
        together = (codes[1:] >= codes[:-1]).all()
        if steps is None or (together and (steps[1:] > steps[:-1])[same].all()):
            return codes
    ranks = np.empty(len(number), np.int64)
    ranks[[number[text] for text in sorted(number, key=key)]] = np.arange(len(number))
    return rowwise.take(ranks, codes)


def _spells_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _by_value(text: str) -> tuple[float, str]:
    return float(text), text
