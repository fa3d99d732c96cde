"""A table as it was found: named columns, before any has a meaning."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from specope.data.arrays import Array
from specope.support.text import listing


class Origin(NamedTuple):
    """Where a run of rows came from.

    Attributes:
        start: The first of the rows.
        file: The file's name, if the table is in several.
        lines: The line of each row in that file; None where rows are only counted from 0.
        rows: Which of the file's rows they are, if some were left out.
    """

    start: int = 0
    file: str = ""
    lines: Any = None
    rows: Any = None


@dataclass
class Sheet:
    """Columns, with what a message needs to point at a cell.

    Attributes:
        names: The header. Names may repeat or be empty.
        columns: A pyarrow array for each name, perhaps in chunks and mapped from a file.
        origins: The files that the rows came from, in order.
        delimiter: What separated the cells; None unless the source is delimited text.
        open_ended: The text stops without a line end, so its last cell may be incomplete.
        layout: The record that `write_table` left in the table, if any.
        notes: What was assumed or left out so far.
        first_row: The number of the first row, where the sheet is a piece of a table.
    """

    names: list[str]
    columns: list[Any]
    origins: list[Origin] = field(default_factory=lambda: [Origin()])
    delimiter: str | None = None
    open_ended: bool = False
    layout: str | bytes | None = None
    notes: list[str] = field(default_factory=list)
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def from_text(self) -> bool:
        """Whether the numbers were stored as digits, with no type of their own."""
        return self.origins[-1].lines is not None

    def place(self, row: Any) -> str:
        """A row as its reader would look it up."""
        row = self.first_row + int(row)
        origin = self.origins[bisect_right(self.origins, row, key=lambda found: found.start) - 1]
        row = row - origin.start if origin.rows is None else origin.rows[row - origin.start]
        line = "" if origin.lines is None else f" (line {origin.lines[row]})"
        return f"row {row}{line}" + (f" of {origin.file}" if origin.file else "")

    def whole(self, column: int) -> Any:
        """A column in one piece."""
        cells = self.columns[column]
        return cells.combine_chunks() if hasattr(cells, "combine_chunks") else cells

    def part(self, rows: slice) -> "Sheet":
        """A run of rows."""
        return replace(
            self,
            columns=[cells[rows] for cells in self.columns],
            open_ended=self.open_ended and rows.stop >= len(self),
            first_row=self.first_row + rows.start,
        )

    def add(self, name: str, cells: Any) -> int:
        """Append a column, and give its number."""
        self.names = [*self.names, name]
        self.columns.append(cells)
        return len(self.names) - 1

    def remove(self, unwanted: Sequence[str]) -> "Sheet":
        """Take out the columns with these names, and give them as a sheet of their own."""
        pairs = list(zip(self.names, self.columns, strict=True))
        self.names = [name for name in self.names if name not in unwanted]
        self.columns = [cells for name, cells in pairs if name not in unwanted]
        taken = [pair for pair in pairs if pair[0] in unwanted]
        return replace(self, names=[n for n, _ in taken], columns=[cells for _, cells in taken])

    def keep(self, kept: Array) -> None:
        """Leave out all rows but those marked. Messages still count rows as the file does."""
        origins, start = [], 0
        for origin, rows in zip(self.origins, self.files(), strict=True):
            if len(left := np.flatnonzero(kept[rows])):
                origins.append(origin._replace(start=start, rows=left))
                start += len(left)
        self.origins, self.open_ended = origins, self.open_ended and bool(kept[-1])
        self.columns = [cells.filter(pa.array(kept)) for cells in self.columns]

    def files(self) -> list[slice]:
        """The rows of each of `origins`."""
        bounds = [origin.start for origin in self.origins] + [len(self)]
        return [slice(*pair) for pair in pairwise(bounds)]

    def cell(self, column: int, row: Any) -> str:
        """The opening of a sentence about one cell."""
        value = self.columns[column][int(row)].as_py()
        found = "has no value (NaN)" if value in (None, "") else f"has {value!r:.60}"
        return f"Column {self.names[column]!r} {found} in {self.place(row)}"

    def listing(self, columns: Sequence[int]) -> str:
        """Quoted names, shortened if there are many."""
        return listing([self.names[column] for column in columns])
