"""Write a log in a format chosen by name or by the path's suffix."""

import os
from pathlib import Path
from typing import Any

from specope.data.atomic import atomic_write
from specope.data.errors import DataError
from specope.data.formats import d4rl, native, npz, tfds_writer
from specope.data.loading import as_dataset
from specope.data.tables import write_table

FORMATS = ("native", "rlds", "npz", "d4rl", "csv", "tsv", "parquet")

_FILE_WRITERS = {"native": native.write, "npz": npz.write, "d4rl": d4rl.write}
_ALIASES = {
    "specope": "native",
    "safetensors": "native",
    "tfds": "rlds",
    "h5": "d4rl",
    "hdf5": "d4rl",
    "pq": "parquet",
}


def _choose(path: Path, format: str | None) -> str:
    suffix = path.suffix.lower()
    is_compressed = suffix in (".gz", ".bz2", ".xz")
    if is_compressed:
        suffix = path.with_suffix("").suffix.lower() or suffix
    name = (format or suffix[1:] or "rlds").lower()
    name = _ALIASES.get(name, name)
    if name not in FORMATS or (is_compressed and not format and name not in ("csv", "tsv")):
        raise DataError(
            f"Cannot write the format {format or path.name!r}. Choose one of {', '.join(FORMATS)}, "
            "or end the path in .specope, .npz, .hdf5, .csv, .tsv or .parquet."
        )
    return name


def write_dataset(dataset: Any, path: str | os.PathLike[str], format: str | None = None) -> str:
    """Write a log so that `load_dataset` reads the same transitions and start states back.

    If writing fails, whatever was at `path` is still there.

    Args:
        dataset: A `Dataset`, or whatever `load_dataset` takes.
        path: A file, which is replaced; for RLDS, a new directory or an earlier export.
        format: One of `FORMATS`. By default the suffix decides: .specope (native), .npz, .hdf5 or
            .h5 (d4rl), .csv, .tsv, .parquet, or none (rlds).

    Returns:
        The name of the format.
    """
    path = Path(path).expanduser()
    format = _choose(path, format)
    dataset = as_dataset(dataset)
    if format in _FILE_WRITERS:
        with atomic_write(path) as temporary:
            _FILE_WRITERS[format](dataset, temporary)
    elif format == "rlds":
        tfds_writer.export(dataset, path)
    else:
        write_table(dataset, path, format)
    return format
