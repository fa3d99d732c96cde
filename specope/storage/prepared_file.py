"""The file of a prepared log: the log in its native format, an envelope, and the envelope's size.

The log comes first, so that it is written in chunks and memory-mapped as any saved dataset is. Its
header names another format, and its checksum covers the whole file.
"""

import os
import zlib
from pathlib import Path
from typing import Any

from specope.data import Dataset
from specope.data.atomic import atomic_write
from specope.data.errors import DataError
from specope.data.formats import native
from specope.data.formats.common import check_version
from specope.storage import envelope, kinds
from specope.storage.envelope import Arrays

VERSION = 1


def write(
    path: str | os.PathLike[str], dataset: Dataset, contents: dict[str, Any], arrays: Arrays
) -> None:
    rest = envelope.encode({"kind": "prepared", "prepared_version": VERSION, **contents}, arrays)
    with atomic_write(path) as temporary:
        native.write(dataset, temporary)
        with temporary.open("rb+") as file:
            file.seek(0, os.SEEK_END)
            file.write(rest + len(rest).to_bytes(8, "little"))
            file.seek(8)
            file.write(kinds.PREPARED + envelope.BLANK.encode())
            file.seek(0)
            checksum = 0
            while data := file.read(1 << 20):
                checksum = zlib.crc32(data, checksum)
            file.seek(8 + len(kinds.PREPARED))
            file.write(b"%08x" % checksum)


def read(path: Path) -> tuple[Dataset, dict[str, Any], Arrays]:
    """The log, and the envelope's contents and arrays."""
    kinds.check_kind(path, kinds.PREPARED)
    contents, arrays = envelope.decode(_envelope(path))
    dataset = object.__new__(Dataset)  # It was checked before it was saved.
    try:
        check_version(contents["prepared_version"], VERSION)
        vars(dataset).update(vars(native.read(path)))
    except (DataError, OSError, MemoryError):
        raise
    except Exception as error:
        raise DataError(envelope.DAMAGED) from error
    return dataset, contents, arrays


def _envelope(path: Path) -> bytes:
    """Its start is checked first, lest a damaged size should bring the whole log into memory."""
    with path.open("rb") as file:
        end = file.seek(max(path.stat().st_size - 8, 0))
        size = int.from_bytes(file.read(8), "little")
        file.seek(max(end - size, 0))
        head = file.read(8 + len(kinds.RESULT))
        if not len(head) < size < end or head[8:] != kinds.RESULT:
            raise DataError(envelope.DAMAGED)
        return head + file.read(size - len(head))
