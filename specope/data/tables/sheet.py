"""A table as it was found: named columns, before any has a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from specope.data.arrays import Array


@dataclass
class Sheet:
    """Columns, with what a message needs to point at a cell.

    Attributes:
        names: The header. Names may repeat or be empty.
        columns: A pyarrow array for each name, perhaps in chunks and mapped from a file.
        lines: The line in the file of each row; None where rows are simply counted from 0.
        delimiter: What separated the cells; None unless the source is text.
        open_ended: The text stops without a line end, so its last cell may be incomplete.
        layout: The record that `write_table` left in the table, if any.
        notes: What was assumed or left out so far.
        first_row: The number of the first row, where the sheet is a part of a table.
    """

    names: list[str]
    columns: list[Any]
    lines: Array | None = None
    delimiter: str | None = None
    open_ended: bool = False
    layout: str | bytes | None = None
    notes: list[str] = field(default_factory=list)
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: Any) -> str:
        """A row as its reader would look it up."""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {self.first_row + row}{line}"

    def whole(self, column: int) -> Any:
        """A column in one piece."""
        cells = self.columns[column]
        return cells.combine_chunks() if hasattr(cells, "combine_chunks") else cells

    def part(self, rows: slice) -> "Sheet":
        """Some rows of a table that is not a text file."""
        return Sheet(self.names, [cells[rows] for cells in self.columns], first_row=rows.start)

    def cell(self, column: int, row: Any) -> str:
        """The opening of a sentence about one cell."""
        value = self.columns[column][int(row)].as_py()
        found = "has no value (NaN)" if value in (None, "") else f"has {value!r:.60}"
        return f"Column {self.names[column]!r} {found} in {self.place(row)}"

    def listing(self, columns: Sequence[int]) -> str:
        """Quoted names, shortened if there are many."""
        shown = ", ".join(f"{self.names[column]!r:.60}" for column in columns[:12])
        return shown + (f" and {len(columns) - 12} more" if len(columns) > 12 else "")
