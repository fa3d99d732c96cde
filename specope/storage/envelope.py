"""The envelope of a saved result: safetensors, with JSON, a version and a checksum on top."""

import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.atomic import atomic_write
from specope.data.errors import DataError
from specope.data.formats.common import check_version
from specope.storage.kinds import RESULT, check_kind

VERSION = 9
DAMAGED = "The file is cut off or damaged; copy or save it again."
BLANK = "0" * 8  # In the place of a checksum, while that is computed.

# safetensors shuffles its metadata keys. With only one, the checksum has a fixed place, and a
# result always gives the same bytes.
_KEY = "specope.result"
_CHECKSUM = slice(8 + len(RESULT), 16 + len(RESULT))

Arrays = dict[str, Array]


def write(path: str | os.PathLike[str], contents: dict[str, Any], arrays: Arrays) -> None:
    data = encode(contents, arrays)
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)


def encode(contents: dict[str, Any], arrays: Arrays) -> bytearray:
    import safetensors.numpy

    record = {"crc32": BLANK, "version": VERSION, **contents}
    text = json.dumps(_strict(record), separators=(",", ":"), allow_nan=False)
    in_order = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    data = bytearray(safetensors.numpy.save(in_order, {_KEY: text}))
    assert data.startswith(RESULT, 8), "safetensors no longer writes its metadata first."
    data[_CHECKSUM] = _checksum(data)
    return data


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    check_kind(path, RESULT)
    return decode(path.read_bytes())


def decode(data: bytes) -> tuple[dict[str, Any], Arrays]:
    """The contents and the arrays. Memory follows the data's real size, whatever it declares."""
    import safetensors.numpy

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


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever a file's contents make go wrong becomes one sentence that names the file."""
    try:
        yield
    except DataError as error:
        error.args = (f"{path}: {error}",)
        raise
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"{path}: The file is damaged: its parts do not fit together.") from error


def _checksum(data: bytes | bytearray) -> bytes:
    """The CRC-32 of the whole file, with the checksum's own place left blank."""
    head = zlib.crc32(data[: _CHECKSUM.start] + BLANK.encode())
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
