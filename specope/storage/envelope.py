"""The envelope of a saved result: safetensors, with JSON, a version and a checksum on top."""

import json
import math
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.atomic import atomic_write
from specope.data.errors import DataError, MissingFileError
from specope.data.formats import native
from specope.data.formats.common import check_version

VERSION = 7
DAMAGED = "The file is cut off or damaged; copy or save it again."

# safetensors shuffles its metadata keys. With only one, the checksum has a fixed place, and a
# result always gives the same bytes.
_KEY = "specope.result"
_MAGIC = rb'{"__metadata__":{"specope.result":"{\"crc32\":\"'
_CHECKSUM = slice(8 + len(_MAGIC), 16 + len(_MAGIC))
_BLANK = "0" * 8

Arrays = dict[str, Array]


def write(path: str | os.PathLike[str], contents: dict[str, Any], arrays: Arrays) -> None:
    import safetensors.numpy

    record = {"crc32": _BLANK, "version": VERSION, **contents}
    text = json.dumps(_strict(record), separators=(",", ":"), allow_nan=False)
    in_order = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    data = bytearray(safetensors.numpy.save(in_order, {_KEY: text}))
    assert data.startswith(_MAGIC, 8), "safetensors no longer writes its metadata first."
    data[_CHECKSUM] = _checksum(data)
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The contents and the arrays. Memory follows the file's real size, whatever it declares."""
    import safetensors.numpy

    if not path.exists():
        raise MissingFileError("There is no such file; check the path.")
    if not path.is_file():
        raise DataError("It is not a file; give the file that `save` wrote.")
    with path.open("rb") as file:
        _check_kind(file.read(4096)[8:])
        file.seek(0)
        data = file.read()
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        contents = json.loads(header["__metadata__"][_KEY])
        check_version(contents["version"], VERSION)
        if data[_CHECKSUM] != _checksum(data):
            raise DataError(DAMAGED)
        arrays = safetensors.numpy.load(data)
    except DataError:
        raise
    except Exception as error:
        raise DataError(DAMAGED) from error
    return contents, {name: array.copy() for name, array in arrays.items()}


def _check_kind(head: bytes) -> None:
    if _MAGIC.startswith(head[: len(_MAGIC)]):
        return
    if head.startswith(native.MAGIC):
        raise DataError("It is a saved dataset, not a result; open it with `load_dataset`.")
    if b'"specope.npiv"' in head:
        raise DataError("It is an IV model, not a result; open it with `specope.npiv.load_model`.")
    raise DataError(
        "It is not a saved result, or its start is damaged; give the file that `save` wrote."
    )


def _checksum(data: bytes | bytearray) -> bytes:
    """The CRC-32 of the whole file, with the checksum's own place left blank."""
    head = zlib.crc32(data[: _CHECKSUM.start] + _BLANK.encode())
    return b"%08x" % zlib.crc32(memoryview(data)[_CHECKSUM.stop :], head)


def _strict(value: Any) -> Any:
    """JSON has no infinities or NaN, so they become the text that `float` reads."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def nested(folder: str, arrays: Arrays) -> Arrays:
    """The arrays, renamed to lie in `folder`."""
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def within(folder: str, arrays: Arrays) -> Arrays:
    """The inverse of `nested`: only the arrays in `folder`, under their short names."""
    prefix = f"{folder}/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
