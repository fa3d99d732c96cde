"""Results as rows, for pandas and for spreadsheets."""

import csv
import os
from typing import Any

from specope.data.atomic import atomic_write
from specope.data.errors import require

# A spreadsheet takes a cell that begins with one of these for a formula. Some read the wide forms.
_FORMULA = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


class Exportable:
    """A subclass gives its rows, and which of their columns name them."""

    _index: tuple[str, ...] = ()

    def _rows(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def to_frame(self) -> Any:
        """A pandas data frame, with a row for each value."""
        frame = require("pandas", "`to_frame`").DataFrame(self._rows())
        return frame.set_index(list(self._index)) if self._index else frame

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows of `to_frame` for a spreadsheet, in which a name such as =1+1 stays text.

        Such a name gets an apostrophe in front.
        """
        rows = self._rows()
        header = list(dict.fromkeys(name for row in rows for name in row))
        # The mark at the start tells Excel the encoding.
        with atomic_write(path) as temporary, temporary.open("w", -1, "utf-8-sig", newline="") as f:
            writer = csv.writer(f, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(map(_cell, header))
            writer.writerows([_cell(row.get(name)) for name in header] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, int | float | None):
        return value
    text = str(getattr(value, "name", value)).encode(errors="backslashreplace").decode()
    is_risky = text.lstrip().startswith(_FORMULA) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if is_risky else text
