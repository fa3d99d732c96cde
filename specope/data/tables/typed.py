"""Tables whose columns have types: Parquet, Arrow, and data frames."""

import errno
import mmap
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from specope.data import arrays
from specope.data.errors import DataError
from specope.data.limits import Budget, check_depth
from specope.data.tables.layout import LAYOUT_NAME
from specope.data.tables.sheet import Sheet

_BATCH_VALUES = 1 << 21
_BAND_COLUMNS = 16

_Band = tuple[Any, Iterator[Any]]
"""Some columns of a table: their schema, and their rows in batches."""


def read_columnar(path: Path, *, parquet: bool) -> Sheet:
    """A Parquet file, or an Arrow (Feather) file."""
    try:
        with pa.OSFile(str(path)) as file:
            schema, bands = _parquet_bands(file) if parquet else _arrow_bands(file)
            return from_arrow(_gather(schema, bands, Budget(path)))
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise DataError(
                "There is no room to unpack it; point TMPDIR at a larger disk."
            ) from None
        cause = str(error).strip().partition("\n")[0]
        raise DataError(
            f"The file is cut off or damaged ({cause:.200}). Copy or export it again."
        ) from error


def _parquet_bands(file: Any) -> tuple[Any, Iterator[_Band]]:
    """A few columns at a time, since the reader holds megabytes of pages for each open column."""
    source = pq.ParquetFile(
        file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
    )
    schema = source.schema_arrow

    def batches(names: list[str] | None) -> Iterator[Any]:
        rows = 0
        for number in range(source.num_row_groups):
            group = source.metadata.row_group(number)
            values = sum(group.column(i).num_values for i in stored(names))
            size = max(1, _BATCH_VALUES * group.num_rows // max(1, values))
            for batch in source.iter_batches(min(size, _BATCH_VALUES), [number], names):
                rows += len(batch)
                yield batch
        if rows != source.metadata.num_rows:
            raise OSError(f"it holds {rows} of its {source.metadata.num_rows} rows")

    def stored(names: list[str] | None) -> Iterable[int]:
        return range(len(paths)) if names is None else [i for name in names for i in under[name]]

    paths = source.reader.column_paths
    under = defaultdict(list)
    for index, path in enumerate(paths):
        under[path[0]].append(index)
    # Columns are chosen by name, and "a.b" also names the field b of a struct a.
    inner = {".".join(path[:end]) for path in paths for end in range(2, len(path) + 1)}
    if list(under) != schema.names or not inner.isdisjoint(under) or not under:
        return schema, iter([(schema, batches(None))])
    fields = list(schema)
    bands = (pa.schema(fields[i : i + _BAND_COLUMNS]) for i in range(0, len(fields), _BAND_COLUMNS))
    return schema, ((band, batches(band.names)) for band in bands)


def _arrow_bands(file: Any) -> tuple[Any, Iterator[_Band]]:
    source = pa.ipc.open_file(file)
    batches = map(source.get_batch, range(source.num_record_batches))
    return source.schema, iter([(source.schema, batches)])


def _gather(schema: Any, bands: Iterator[_Band], budget: Budget) -> Any:
    """The bands side by side."""

    def checked(batches: Iterator[Any], band: Any) -> Iterator[Any]:
        for batch in batches:
            batch.validate(full=True)
            budget.spend(batch.nbytes, "the table")
            yield pa.RecordBatch.from_arrays(batch.columns, schema=band)

    with closing(Shelf()) as shelf:
        for stored, batches in bands:
            band = _decoded(stored)
            shelf.add(band, checked(batches, band))
        columns = [column for table in shelf.tables() for column in table.columns]
    return pa.Table.from_arrays(columns, schema=_decoded(schema))


class Shelf:
    """Holds tables. Those that do not fit in memory are mapped from a temporary file."""

    def __init__(self) -> None:
        self._tables: list[Any] = []
        self._offsets: list[int] = []
        self._room = 2 * arrays.SPILL_BYTES
        self._file: IO[bytes] | None = None

    def add(self, schema: Any, batches: Iterator[Any]) -> None:
        """Take a table, a batch at a time."""
        held = []
        for batch in batches:
            held.append(batch)
            self._room -= batch.get_total_buffer_size()
            if self._room < 0:
                break
        if self._room >= 0:
            self._tables.append(pa.Table.from_batches(held, schema))
            return
        if self._file is None:  # Many small writes would cost the system twice the time.
            self._file = tempfile.TemporaryFile(buffering=arrays.CHUNK_BYTES)  # noqa: SIM115
        self._offsets.append(self._file.tell())
        with pa.ipc.new_stream(self._file, schema) as writer:
            while held:
                writer.write_batch(held.pop(0))
            for batch in batches:
                writer.write_batch(batch)

    def tables(self) -> list[Any]:
        """All the tables, in the order in which they came. They outlive `close`."""
        if self._file is None:
            return self._tables
        self._file.flush()
        mapped = pa.py_buffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))
        return self._tables + [pa.ipc.open_stream(mapped[at:]).read_all() for at in self._offsets]

    def close(self) -> None:
        """Let go of the temporary file."""
        if self._file is not None:
            self._file.close()


def stack(pieces: list[Any], name: str, files: Sequence[str] = ()) -> Any:
    """The pieces of one column, end to end, in a type that holds them all."""
    kinds = list(dict.fromkeys(piece.type for piece in pieces if piece.null_count < len(piece)))
    kind = kinds[0] if kinds else pieces[0].type
    if len(kinds) > 1:
        schemas = [pa.schema({name: other}) for other in kinds]
        try:
            kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            kind = pa.large_string()  # Mixed cells are read as a CSV file's are.
    chunks: list[Any] = []
    for number, piece in enumerate(pieces):
        try:
            if piece.type != kind:
                is_empty = piece.null_count == len(piece)
                piece = pa.nulls(len(piece), kind) if is_empty else piece.cast(kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if files:
                raise DataError(
                    f"Column {name!r} holds {piece.type!s:.60} in {files[number]}, unlike in other "
                    "files. Give it one type in all."
                ) from None
            return pa.chunked_array([_as_text(piece.to_pylist()) for piece in pieces])
        chunks += getattr(piece, "chunks", [piece])
    return pa.chunked_array(chunks, kind)


def _decoded(schema: Any) -> Any:
    """The schema with categories spelt out, which would take memory if left until the end."""
    fields = (
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in schema
    )
    return pa.schema(fields, schema.metadata)


def from_arrow(table: Any) -> Sheet:
    """A pyarrow table, with each struct column split into its fields."""
    pairs = zip(table.column_names, table.columns, strict=True)
    sheet = _sheet([flat for name, column in pairs for flat in _flatten(name, column, 0)])
    sheet.layout = (table.schema.metadata or {}).get(LAYOUT_NAME.encode())
    return sheet


def from_pandas(frame: Any) -> Sheet:
    """A data frame. The named levels of its index count as columns."""
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    pairs = [(name, frame.index.get_level_values(name)) for name in levels] + list(frame.items())
    columns = []
    for label, series in pairs:
        parts = label if isinstance(label, tuple) else (label,)
        name = "/".join(str(part) for part in parts if part != "")
        is_object = series.dtype == object
        columns += _objects(name, list(series), 0) if is_object else _plain(name, series)
    return _sheet(columns)


def _sheet(columns: list[tuple[str, Any]]) -> Sheet:
    return Sheet([name.strip() for name, _ in columns], [column for _, column in columns])


def _flatten(name: str, column: Any, depth: int) -> Iterator[tuple[str, Any]]:
    check_depth(depth, name)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if str(column.type) == "string_view":
        column = column.cast(pa.large_string())
    if pa.types.is_struct(column.type):
        for field, part in zip(column.type, column.flatten(), strict=True):
            yield from _flatten(f"{name}/{field.name}", part, depth + 1)
    else:
        yield name, column


def _plain(name: str, values: Any) -> list[tuple[str, Any]]:
    return list(_flatten(name, to_column(values), 0))


def to_column(values: Any) -> Any:
    """Python values as a pyarrow array."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        # Mixed cells are read as a CSV file's are, which also finds the one that is wrong.
        return _as_text(values)


def _as_text(values: Any) -> Any:
    cells = [None if _is_missing(cell) else str(cell).encode(errors="replace") for cell in values]
    return pa.array(cells, pa.large_string())


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or (type(cell) is float and cell != cell)


def _objects(name: str, cells: list[Any], depth: int) -> list[tuple[str, Any]]:
    """A column of Python objects: dicts, arrays of any rank, tensors, or plain values."""
    check_depth(depth, name)
    first = next((cell for cell in cells if not _is_missing(cell)), None)
    if isinstance(first, Mapping):
        rows = [cell if isinstance(cell, Mapping) else {} for cell in cells]
        keys = dict.fromkeys(key for row in rows for key in row)
        parts = {f"{name}/{key}": [row.get(key) for row in rows] for key in keys}
        return [flat for part in parts for flat in _objects(part, parts[part], depth + 1)]
    if not (isinstance(first, list | tuple | np.ndarray) or hasattr(first, "detach")):
        return _plain(name, cells)
    missing = np.array([_is_missing(cell) for cell in cells])
    try:
        block = arrays.to_numbers([first if _is_missing(cell) else cell for cell in cells], name)
    except DataError:
        return _plain(name, cells)
    if not block.size:
        return _plain(name, cells)
    column = pa.array(block.reshape(-1))
    for size in reversed(block.shape[1:]):
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return [(name, column.take(pa.array(np.arange(len(cells)), mask=missing)))]
