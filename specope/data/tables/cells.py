"""The values in a column: numbers, vectors, flags, times and ids."""

import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data import arrays, rowwise
from specope.data.arrays import Array, by_row
from specope.data.errors import DataError
from specope.data.tables import spelling
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import among, is_number, is_text, look_up, mask, matches, trimmed
from specope.support.advice import Option

MAX_RANK = 8

LabelsHint = Callable[[str], str]
"""From the name of a column that holds words, to how to have them read as labels."""


class _NotANumberError(DataError):
    """A cell of text spells no number."""


class Cells:
    """Reads the columns of one sheet.

    Args:
        sheet: The table.
        numeric: The columns that may show the decimal mark of one that does not show its own.
        decimal: "." or ","; None to detect it.
    """

    def __init__(self, sheet: Sheet, numeric: Sequence[int], decimal: str | None) -> None:
        self.sheet = sheet
        self._numeric = numeric
        self._decimal = decimal
        self._marks: dict[int, str | None] = {}
        self._whole = self

    def part(self, rows: slice) -> "Cells":
        """A run of rows, read with the decimal marks that the whole table shows."""
        part = Cells(self.sheet.part(rows), self._numeric, self._decimal)
        part._whole = self._whole
        return part

    def piecewise(
        self, columns: Sequence[int], read: Callable[["Cells", slice], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """The values and missing rows that `read` finds. Large ones go to a temporary file."""
        n = len(self.sheet)
        size = sum(self.sheet.columns[column].nbytes for column in columns)
        if size <= arrays.SPILL_BYTES or self._whole is not self:
            return read(self, slice(0, n))
        result, missing = None, rowwise.empty(n, bool)
        step = max(1, arrays.CHUNK_BYTES * n // size)
        for rows in (slice(start, start + step) for start in range(0, n, step)):
            values, missing[rows] = read(self.part(rows), rows)
            if missing[rows].all():
                if result is not None:
                    result[rows] = 0
                continue
            if result is None:
                result = arrays.allocate((n, *values.shape[1:]), values.dtype)
                result[: rows.start] = 0
            if values.shape[1:] != result.shape[1:]:
                raise DataError(
                    f"{self.sheet.cell(columns[0], rows.start)}, where the rows change in shape. "
                    "Give every row one shape."
                )
            if not np.can_cast(values.dtype, result.dtype):
                wider = arrays.allocate(result.shape, np.result_type(values, result))
                wider[: rows.start] = result[: rows.start]
                result = wider
            result[rows] = values
        return np.zeros(n) if result is None else result, missing

    def _column_mark(self, column: int) -> str | None:
        if column not in self._marks:
            cells = self.sheet.columns[column]
            self._marks[column] = spelling.decimal_mark(cells) if is_text(cells) else None
        return self._marks[column]

    def _mark(self, column: int) -> str | None:
        """The decimal mark: None if in doubt, and "" if a point is merely the default."""
        if mark := self._decimal or self._column_mark(column):
            return mark
        marks = set(map(self._column_mark, self._numeric)) - {None}
        if len(marks) == 1:
            return marks.pop()
        return None if marks or self.sheet.delimiter == ";" else ""

    def numbers(self, column: int, labels: LabelsHint = lambda _: "") -> tuple[Array, Array]:
        """Values of shape (n, ...), and the rows that have none (where the values are filler)."""
        cells = self.sheet.columns[column]
        if is_number(cells) and rowwise.is_long(cells) and cells.null_count < len(cells):
            values = rowwise.apply(lambda part: np.asarray(part.fill_null(0)), cells)
            missing = mask(cells.is_null())
        elif not is_text(cells):
            values, missing = self._from_typed(self.sheet.whole(column), column)
        else:
            try:
                values, missing = self.piecewise([column], lambda part, _: part._from_text(column))
            except _NotANumberError as error:
                hint = labels(self.sheet.names[column])
                raise DataError(f"{error} {hint}".strip(), quoting=hint) from None
        if values.dtype.kind == "f":
            missing = missing | by_row(~np.isfinite(values))
        return values, rowwise.shelve(missing)

    def flags(self, column: int, excused: Array) -> Array:
        """True and false in any usual spelling. The `excused` rows may be empty."""
        cells = self.sheet.columns[column]
        if pa.types.is_boolean(cells.type) and not cells.null_count:
            return rowwise.apply(mask, cells)
        if is_text(cells):
            values = look_up(cells, lambda texts: [*map(spelling.flag, trimmed(texts).to_pylist())])
            missing = np.isnan(values)
        else:
            values, missing = self.scalars(column)
        # A column that never says false marks the true rows and leaves the others empty.
        if (values[~missing] == 1).all() and missing.mean() >= 0.3:
            excused = np.ones(len(values), bool)
            if missing.all():
                name = self.sheet.names[column]
                self.sheet.notes.append(f"Column {name!r} is empty and was read as never set.")
        bad = np.where(missing, ~excused, (values != 0) & (values != 1))
        if bad.any():
            raise DataError(
                f"{self.sheet.cell(column, bad.argmax())}, but a flag is true or false, yes or "
                f"no, or 1 or 0. {self._remedy(column, bad)}"
            )
        return rowwise.apply(lambda part, gaps: ~gaps & (part == 1), values, missing)

    def scalars(self, column: int) -> tuple[Array, Array]:
        """Like `numbers`, for a column with one number a row."""
        values, missing = self.numbers(column)
        if values.size != len(values):
            raise DataError(f"{self.sheet.cell(column, missing.argmin())}, but needs one number.")
        return values.reshape(-1), missing

    def require(self, column: int, missing: Array, hint: str = "") -> None:
        """Refuse the first of the rows that lack a value."""
        if missing.any():
            raise DataError(
                f"{self.sheet.cell(column, missing.argmax())}, but needs a finite value. "
                f"{self._remedy(column, missing)} {hint}".strip(),
                quoting=hint,
            )

    def _remedy(self, column: int, bad: Array) -> str:
        if self.sheet.open_ended and bad.argmax() == len(bad) - 1:
            return "The file stops in that line, so it may be cut off: export it again."
        count = f" ({bad.sum():,} rows are like it)" if bad.sum() > 1 else ""
        return f"Correct the cell{count}, or remove its episode."

    def _from_typed(self, cells: Any, column: int) -> tuple[Array, Array]:
        missing = mask(cells.is_null())
        shape = list(getattr(cells.type, "shape", ()))
        cells = getattr(cells, "storage", cells).drop_null()
        rows, sizes = np.flatnonzero(~missing), list[int]()
        while hasattr(cells.type, "value_type") and len(cells) and len(sizes) < MAX_RANK:
            lengths = pc.list_value_length(cells).fill_null(-1).to_numpy()
            self._check_sizes(column, lengths, rows, math.prod(sizes))
            sizes.append(int(lengths[0]))
            cells = cells.flatten()
        if not len(cells):
            return np.zeros(len(missing)), np.ones(len(missing), bool)
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string()).cast(pa.float64())
        if not re.match(r"bool|u?int\d|halffloat|float|double", str(cells.type)):
            raise DataError(
                f"{self.sheet.cell(column, rows[0])}, which is not a number or a list of numbers "
                f"nested at most {MAX_RANK} deep. Encode it as numbers, or choose other columns."
            )
        cells = cells.cast(pa.float64()) if cells.null_count else cells
        values = cells.to_numpy(zero_copy_only=False).reshape(len(rows), *(shape or sizes))
        return _fill_with_zeros(values, missing), missing

    def _check_sizes(self, column: int, sizes: Array, rows: Array, per_row: int) -> None:
        differs = (sizes != sizes[0]) | (sizes < 1)
        if differs.any():
            raise DataError(
                f"{self.sheet.cell(column, rows[differs.argmax() // per_row])}, which is empty or "
                f"of another length than in {self.sheet.place(rows[0])}. Give every row one shape."
            )

    def _from_text(self, column: int) -> tuple[Array, Array]:
        text = trimmed(self.sheet.whole(column))
        values = _parse(text)
        if values is not None and values.dtype.kind != "f":
            return values, np.zeros(len(text), bool)
        mark = self._whole._mark(column)
        if values is not None and mark in (".", ""):
            return values, np.zeros(len(text), bool)
        missing = among(text, spelling.MISSING)
        rows = np.flatnonzero(~missing)
        if not len(rows):
            return np.zeros(len(text)), missing
        text = text.filter(pa.array(~missing))
        if mask(pc.match_substring(text, "(")).any():
            text = pc.replace_substring_regex(text, spelling.WRAPPER, r"\1")
        first = text[0].as_py()
        # In brackets, (1, 2) is a vector but (1,2) may be an accountant's -1.2.
        if re.match(r"\[|\(.*,[ )]" + ("" if mark == "," else r"|\(.*,"), first):
            values = self._vectors(text, column, rows)
        else:
            values = self._parse_all(self._tidy(text, mark, column, rows), column, rows, 1)
        return _fill_with_zeros(values, missing), missing

    def _vectors(self, text: Any, column: int, rows: Array) -> Array:
        bare = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\[\](),\s]+", " "))
        items = pc.split_pattern(bare, " ")
        self._check_sizes(column, pc.list_value_length(items).to_numpy(), rows, 1)
        self._refuse(column, ~matches(text, r"[\])]$"), rows, 1)
        size = len(items[0])
        values = self._parse_all(items.flatten(), column, rows, size)
        try:
            outline = re.sub(r"[^\[\](),\s]+", "0", text[0].as_py())
            outline = re.sub(r"[,\s]", "", outline).replace("(", "[").replace(")", "]")
            if "[" * (MAX_RANK + 1) in outline:
                raise ValueError(outline)
            shape = np.shape(json.loads(re.sub(r"(?<=[0\]])(?=[0\[])", ",", outline)))
        except (ValueError, RecursionError):
            raise DataError(
                f"{self.sheet.cell(column, rows[0])}, which is not a regular array nested at most "
                f"{MAX_RANK} deep. Give its parts columns of their own."
            ) from None
        return values.reshape(len(rows), *shape)

    def _tidy(self, text: Any, mark: str | None, column: int, rows: Array) -> Any:
        text, doubtful = spelling.respell(text, mark)
        if doubtful.any():
            raise DataError(
                f"{self.sheet.cell(column, rows[doubtful.argmax()])}, whose decimal mark is "
                "unclear or unlike the others. Correct it, or name the mark: `%s` or `%s`.",
                Option("decimal", ","),
                Option("decimal", "."),
            )
        return text

    def _parse_all(self, text: Any, column: int, rows: Array, per_row: int) -> Array:
        values = _parse(text)
        if values is None:
            true, false = among(text, ("true",)), among(text, ("false",))
            if (true | false).all():
                return true
            text = pc.if_else(true, "1", pc.if_else(false, "0", text.cast(pa.string())))
            self._refuse(column, ~matches(text, spelling.NUMBER), rows, per_row)
            values = _parse(text)
        assert values is not None
        return values

    def _refuse(self, column: int, bad: Array, rows: Array, per_row: int) -> None:
        if bad.any():
            wrong = np.zeros(len(self.sheet), bool)
            wrong[rows[np.flatnonzero(bad) // per_row]] = True
            raise _NotANumberError(
                f"{self.sheet.cell(column, wrong.argmax())}, which is not a number. "
                + self._remedy(column, wrong)
            )


def _try_cast(cells: Any, kind: Any) -> Any:
    try:
        cells[:20].cast(kind)  # A cast that fails is slow, so fail early where possible.
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _parse(text: Any) -> Array | None:
    """Integers if all are written as such, else floats; None if any is not a plain number."""
    for kind in (pa.int64(), pa.uint64(), pa.float64()):
        if (cells := _try_cast(text, kind)) is not None:
            return cells.to_numpy()
    return None


def _fill_with_zeros(values: Array, missing: Array) -> Array:
    """The values of the rows that have one, with zeros for the others."""
    if not missing.any():
        return values
    result = np.zeros((len(missing), *values.shape[1:]), values.dtype)
    result[~missing] = values
    return result
