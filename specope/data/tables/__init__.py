"""Logs as tables: CSV and its relatives, JSON Lines, Excel, Parquet, Arrow, and data frames."""

import os
from pathlib import Path
from typing import Any

from specope.data import detection
from specope.data.atomic import atomic_write
from specope.data.dataset import Dataset
from specope.data.errors import DataError, require
from specope.data.tables.options import TableOptions

__all__ = ["read_table", "write_table"]

_PARQUET = (".parquet", ".pq", ".parq")
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_COMPRESSIONS = (".gz", ".bz2", ".xz")


def read_table(source: Any, **options: Any) -> Dataset:
    """Read a table with a row for each step.

    Columns are found by their usual names, in any letter case. What was assumed or left out is in
    the dataset's `notes`.

    Args:
        source: The path of a CSV, TSV or JSON Lines file (these may be compressed), or of an Excel,
            Parquet or Arrow file; a pandas data frame; a pyarrow table; or a folder, a pattern or
            a list of those, which make one table.
        **options: For what the table does not say itself.

            - `observations`, `next_observations`, `actions`: a column, a pattern such as `"x_*"`,
              or a list of those. A dict of those gives dict observations.
            - `rewards`, `terminated`, `truncated`, `is_first`, `step`, `propensities`: a column.
            - `instruments`, `outcomes`: columns, as for `observations`, or arrays as for `Dataset`.
            - `episode_id`: the column, or columns, that identify an episode.
            - `stream`: a column that identifies a series of episodes, such as one environment's.
            - `mask`: a column or an array that is true on real steps, and false on padding.
            - `lengths`, `n_envs`: as for `Dataset`.
            - `one_step`: whether each row is a whole episode, as in a bandit's log.
            - `episodes_span_files`: whether an id means the same episode in every file.
            - `time_limit`: the number of steps after which an ending is a time-out.
            - `episodes_end`: `"terminated"` or `"truncated"`, where no column tells which.
            - `step_size`: what one step adds to the step column, or `"any"`.
            - `day_first`: whether 03/02/2024 is in February.
            - `missing`: `"carry"` fills a gap in an observation with its last known value.
            - `categories`: columns that hold labels, or a dict of each one's labels in order.
            - `discrete`, `action_labels`: whether actions are labels, and their names in order.
            - `action_space`, `initial_observations`, `observation_names`, `action_name`,
              `action_features`: as for `Dataset`.
            - `delimiter`, `decimal`, `encoding`: for text, instead of detecting them.
            - `sheet`: the name of a workbook's sheet.

            `False` in place of a column says that the table has none for that purpose.

    Raises:
        DataError: The table is damaged or ambiguous.
    """
    parsed = TableOptions.parse(options)
    require("pyarrow", "Reading tables")
    from specope.data.tables import sources

    found = detection.parts(source)
    return sources.read_one(source, parsed) if found is None else sources.read_all(found, parsed)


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
