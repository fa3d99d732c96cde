"""Logs as tables: CSV and its relatives, Parquet, Arrow, and data frames."""

import os
from pathlib import Path
from typing import Any

from specope.data.atomic import atomic_write
from specope.data.dataset import Dataset
from specope.data.errors import DataError, require
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet

__all__ = ["read_table", "write_table"]

_PARQUET = (".parquet", ".pq", ".parq")
_ARROW = (".arrow", ".feather")
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_COMPRESSIONS = (".gz", ".bz2", ".xz")


def read_table(source: Any, **options: Any) -> Dataset:
    """Read a table with a row for each step.

    Columns are found by their usual names, in any letter case. What was assumed or left out is in
    the dataset's `notes`.

    Args:
        source: The path of a CSV, TSV (both may be compressed), Parquet or Arrow file; a pandas
            data frame; or a pyarrow table.
        **options: For what the table does not say itself.

            - `observations`, `next_observations`, `actions`: a column, a pattern such as `"x_*"`,
              or a list of those. A dict of those gives dict observations.
            - `rewards`, `terminated`, `truncated`, `is_first`, `step`: a column.
            - `episode_id`: the column, or columns, that identify an episode.
            - `stream`: a column that identifies a series of episodes, such as one environment's.
            - `time_limit`: the number of steps after which an ending is a time-out.
            - `episodes_end`: `"terminated"` or `"truncated"`, where no column tells which.
            - `step_size`: what one step adds to the step column, or `"any"`.
            - `discrete`, `action_labels`: whether actions are labels, and their names in order.
            - `action_space`, `initial_observations`: as for `Dataset`.
            - `delimiter`, `decimal`, `encoding`: for text, instead of detecting them.

            `False` in place of a column says that the table has none for that purpose.

    Raises:
        DataError: The table is damaged or ambiguous.
    """
    parsed = TableOptions.parse(options)
    arrow = require("pyarrow", "Reading tables")
    from specope.data.tables.reader import to_dataset

    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    try:
        return to_dataset(
            _from_memory(source) if path is None else _from_file(path, parsed), parsed
        )
    except DataError as error:
        error.args = error.args if path is None else (f"{path}: {error}",)
        raise
    except (arrow.ArrowInvalid, arrow.ArrowNotImplementedError, arrow.ArrowTypeError) as error:
        raise DataError(
            f"{path or 'The table'} has a column of a type that cannot be read ({error!s:.200}). "
            "Remove it, or convert it to numbers or text."
        ) from error


def _from_file(path: Path, options: TableOptions) -> Sheet:
    from specope.data.tables.delimited import read_delimited
    from specope.data.tables.typed import read_columnar

    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}. Check the path.") from error
    if magic == b"ARROW1" or magic.startswith(b"PAR1") or path.suffix.lower() in _PARQUET + _ARROW:
        is_arrow = magic == b"ARROW1" or path.suffix.lower() in _ARROW
        return read_columnar(path, parquet=not is_arrow)
    return read_delimited(path, options)


def _from_memory(source: Any) -> Sheet:
    import pyarrow as pa

    from specope.data.tables.typed import from_arrow, from_pandas

    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return from_pandas(source)
    if isinstance(source, pa.Table):
        return from_arrow(source)
    if hasattr(source, "__arrow_c_stream__") and not hasattr(source, "iloc"):
        return from_arrow(pa.table(source))
    raise DataError(
        f"A {type(source).__name__} is not a table. Give a path, a data frame or a pyarrow table."
    )


def write_table(dataset: Dataset, path: str | os.PathLike[str], format: str | None = None) -> None:
    """Write a log as a table that `read_table` reads back unchanged.

    The file appears whole or not at all, and replaces any that was there.

    Args:
        dataset: The log.
        path: Where to write. After `.csv` or `.tsv` may come `.gz`, `.bz2` or `.xz`.
        format: `"csv"`, `"tsv"` or `"parquet"`, if the path does not end so.
    """
    path = Path(path).expanduser()
    compression = path.suffix.lower() if path.suffix.lower() in _COMPRESSIONS else ""
    kind = (
        f".{format}" if format else (path.with_suffix("") if compression else path).suffix.lower()
    )
    if kind not in _DELIMITERS and (kind not in _PARQUET or compression):
        raise DataError(
            f"Cannot write {path.name!r} as a table. End its name in .parquet, .csv or .tsv, the "
            "last two with .gz, .bz2 or .xz if you wish."
        )
    require("pyarrow", "Writing tables")
    from specope.data.tables.writer import write_delimited, write_parquet

    with atomic_write(path) as partial:
        if kind in _PARQUET:
            write_parquet(dataset, partial)
        else:
            write_delimited(dataset, partial, _DELIMITERS[kind], compression)
