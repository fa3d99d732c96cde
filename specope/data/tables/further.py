"""The columns of a table that hold `instruments` and `outcomes`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from specope.data import arrays, further
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.record import FURTHER_COLUMNS
from specope.data.tables.cells import Cells
from specope.data.tables.groups import Group, columns_of, named_group
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.data.tree import Tree
from specope.support.advice import Option


def name_columns(sheet: Sheet, options: TableOptions) -> TableOptions:
    """Arrays join the sheet, to be masked and sorted with it. The options then name them."""
    for option in FURTHER_COLUMNS:
        value = getattr(options, option)
        if value is None or value is False or further.column_names(value):
            continue
        added: dict[str, Any] = {}
        for name, part in further.parts_of(value, option).items():
            title = f"{option}/{name}".rstrip("/")
            numbers = arrays.check_length(arrays.to_numbers(part, title), title, len(sheet))
            if option == "outcomes":
                numbers = arrays.column(numbers, title)
            for place, column in enumerate(numbers.reshape(len(sheet), -1).T):
                column_name = f"{title} (given, {place})"
                sheet.add(column_name, pa.array(column.astype(np.float64)))
                added[name if option == "outcomes" else column_name] = column_name
        options = replace(options, **dict[str, Any]({option: added or None}))
    return options


def find_columns(sheet: Sheet, options: TableOptions) -> dict[str, dict[str, Group]]:
    """For each of the two options that names some, a column for each name."""
    found: dict[str, dict[str, Group]] = {}
    for option in FURTHER_COLUMNS:
        value = getattr(options, option)
        if not value:
            continue
        named = named_group(sheet, option, value)
        if isinstance(value, dict) and option == "outcomes":
            found[option] = {name: Group((*columns_of(named[name]),)) for name in value}
            if any(len(group.columns) > 1 for group in found[option].values()):
                raise DataError("Each of `%s` must name one column.", Option(option))
        else:
            parts = named.values() if isinstance(named, dict) else [named]
            columns = [column for part in parts for column in columns_of(part)]
            found[option] = {sheet.names[column]: Group((column,)) for column in columns}
    return found


def read_columns(cells: Cells, groups: Tree, rows: Array) -> dict[str, Tree]:
    """The keywords of `Dataset` for all the sheet's rows. Only `rows` need to have values."""
    used = np.zeros(len(cells.sheet), bool)
    used[rows] = True
    found: dict[str, Tree] = {}
    for option, named in groups.items():
        read = cells.scalars if option == "outcomes" else cells.numbers
        found[option] = {}
        for name, group in named.items():
            values, missing = read(group.columns[0])
            cells.require(group.columns[0], missing & used)
            found[option][name] = np.where(missing, np.nan, values.T).T
    return found
