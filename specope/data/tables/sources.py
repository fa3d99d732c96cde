"""Open a file or a frame, or several of them, as a sheet."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.joining import join_datasets
from specope.data.tables import parts
from specope.data.tables.delimited import NoRowsError, read_delimited
from specope.data.tables.json_lines import is_json, read_json_lines
from specope.data.tables.layout import is_whole_log
from specope.data.tables.options import TableOptions
from specope.data.tables.reader import to_dataset
from specope.data.tables.sheet import Sheet
from specope.data.tables.text import read_text
from specope.data.tables.typed import from_arrow, from_pandas, read_columnar
from specope.data.tables.workbook import is_workbook, read_workbook
from specope.support.advice import Advice
from specope.support.text import listing

_PARQUET = (".parquet", ".pq", ".parq")
_ARROW = (".arrow", ".feather")
_JSON = {".json", ".jsonl", ".ndjson"}


class _WholeLogError(Exception):
    """A part is a log that `write_table` wrote, with ids and start states of its own."""


def read_one(source: Any, options: TableOptions) -> Dataset:
    """The log in one file or frame."""
    with _blaming(_path(source)):
        return to_dataset(_open(source, options), options)


def read_all(sources: list[Any], options: TableOptions) -> Dataset:
    """The log in several files or frames, each read in turn and then let go of."""
    paths = [_path(source) for source in sources]
    folders = {os.path.dirname(os.path.abspath(path)) for path in paths if path is not None}
    root = os.path.commonpath([*folders]) if folders else None
    titles = [
        f"table {number}" if path is None else os.path.relpath(path, root)
        for number, path in enumerate(paths)
    ]

    def sheets() -> Iterator[tuple[str, Sheet]]:
        for source, path, name in zip(sources, paths, titles, strict=True):
            with _blaming(path or name):
                try:
                    is_empty = path is not None and path.is_file() and not path.stat().st_size
                    sheet = Sheet([], []) if is_empty else _open(source, options)
                except NoRowsError:
                    sheet = Sheet([], [])
                if is_whole_log(sheet):
                    raise _WholeLogError
            if len(sheet):
                _add_partition(sheet, Path(name).parent)
                yield name, sheet
            else:
                empty.append(name)

    empty: list[str] = []
    try:
        sheet = parts.join(sheets())
    except _WholeLogError:
        return join_datasets([read_one(source, options) for source in sources], titles)
    if empty:
        sheet.notes.append(f"These have no rows: {listing(empty)}.")
    with _blaming(root):
        return to_dataset(sheet, options)


def _add_partition(sheet: Sheet, folder: Path) -> None:
    """Spark and pyarrow move a column that parts a table into folder names, as in `patient=7`."""
    for name, is_pair, value in (part.partition("=") for part in folder.parts):
        if is_pair and name not in sheet.names:
            sheet.add(name, pa.repeat(unquote(value), len(sheet)))


def _path(source: Any) -> Path | None:
    return Path(source).expanduser() if isinstance(source, str | os.PathLike) else None


@contextmanager
def _blaming(name: Any) -> Iterator[None]:
    """Errors name the file, and those of pyarrow become ours."""
    try:
        yield
    except DataError as error:
        error.args = error.args if name is None else (Advice(f"{name}: {error}", quoting=error),)
        raise
    except MemoryError:
        raise DataError(
            f"{name or 'The table'} does not fit in memory. Split it into several files, or store "
            "it as Parquet."
        ) from None
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError, UnicodeError) as error:
        raise DataError(
            f"{name or 'The table'} has a column of a type that cannot be read ({error!s:.200}). "
            "Remove it, or convert it to numbers or text."
        ) from error


def _open(source: Any, options: TableOptions) -> Sheet:
    if (path := _path(source)) is not None:
        return _from_file(path, options)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return from_pandas(source)
    if hasattr(source, "__arrow_c_stream__") and not hasattr(source, "iloc"):
        return from_arrow(source if isinstance(source, pa.Table) else pa.table(source))
    raise DataError(
        f"A {type(source).__name__} is not a table. Give a path, a data frame or a pyarrow table."
    )


def _from_file(path: Path, options: TableOptions) -> Sheet:
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}. Check the path.") from error
    suffix = path.suffix.lower()
    if magic == b"ARROW1" or magic.startswith(b"PAR1") or suffix in _PARQUET + _ARROW:
        return read_columnar(path, parquet=magic != b"ARROW1" and suffix not in _ARROW)
    if is_workbook(path, magic):
        return read_workbook(path, options)
    notes: list[str] = []
    data = [read_text(path, options.encoding, notes)]  # In a list, so that its reader can free it.
    if suffix in _JSON or (suffix not in (".csv", ".tsv") and is_json(data[0])):
        sheet = read_json_lines(data.pop())
    else:
        sheet = read_delimited(data.pop(), options, options.delimiter)
    sheet.notes[:0] = notes
    return sheet
