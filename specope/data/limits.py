"""Limits that stop a damaged or hostile file quickly. All lie well above real use."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from specope.data.errors import DataError

MAX_DEPTH = 32
MAX_FIELDS = 100_000
MAX_METADATA_BYTES = 1 << 26
MAX_RECORD_BYTES = 1 << 31  # Protocol buffers cannot be larger.
FREE_BYTES = 1 << 30
MAX_EXPANSION = 700  # A file of nothing but zeros deflates about a thousandfold.


def check_depth(depth: int, name: str) -> None:
    """Refuse structures nested far past real use, which includes those that hold themselves."""
    if depth > MAX_DEPTH:
        raise DataError(f"`{name:.60}` is nested deeper than the limit of {MAX_DEPTH} levels.")


def memory_size() -> int:
    """How many bytes of memory the process may use at most."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *(cap for cap in caps if cap != resource.RLIM_INFINITY)])


class Budget:
    """How many bytes the given files may unpack to, spent before each is unpacked."""

    def __init__(self, *files: Path) -> None:
        self._left = max(FREE_BYTES, MAX_EXPANSION * sum(file.stat().st_size for file in files))

    def spend(self, size: int, name: str) -> None:
        """Refuse `size` more bytes for the field `name` if they do not fit."""
        self._left -= abs(size)
        if self._left < 0:
            raise DataError(
                f"`{name}` would unpack the data to over {MAX_EXPANSION} times its stored size, "
                "which is past the limit; if the file is sound, store it without compression."
            )


def read_json(path: Path) -> Any:
    """A metadata file of bounded size and depth."""
    if not path.is_file():
        raise DataError(f"{path.name} is missing; copy or download the dataset again.")
    if path.stat().st_size > MAX_METADATA_BYTES:
        raise DataError(f"{path.name} is over the limit of {MAX_METADATA_BYTES >> 20} MiB.")
    try:
        return json.loads(path.read_bytes())
    except RecursionError:
        raise DataError(f"{path.name} is nested deeper than the limit of {MAX_DEPTH}.") from None
    except ValueError as error:
        raise DataError(f"{path.name} is cut off or damaged; copy it again.") from error
