"""Read an HDF5 file without following it anywhere else, and write one."""

import io
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.errors import DataError, require
from specope.data.formats.paths import Stored
from specope.data.limits import MAX_FIELDS, Budget, check_depth

MAGIC = b"\x89HDF\r\n\x1a\n"

# The filters that h5py ships with. Any other makes HDF5 load a plug-in from the disk.
_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


class Archive:
    """An open file. It refuses links and arrays that lead to other files."""

    def __init__(self, file: Any, path: Path) -> None:
        self._h5py = require("h5py", "Reading HDF5 files")
        self.root = file
        self.budget = Budget(path)

    def child(self, group: Any, key: str) -> Any:
        """A member of a group."""
        link = group.get(key, getlink=True)
        if link is None:
            raise DataError(f"`{group.name.rstrip('/')}/{key}` is missing; copy the file again.")
        if isinstance(link, self._h5py.SoftLink):
            # Resolved a step at a time, since its path could pass through an external link.
            node = self.root if link.path.startswith("/") else group
            for step in filter(None, link.path.split("/")):
                if not isinstance(node.get(step, getlink=True), self._h5py.HardLink):
                    raise DataError(f"`{key}` is a link that leads to no array in this file.")
                node = node[step]
            return node
        if not isinstance(link, self._h5py.HardLink):
            raise DataError(_elsewhere(key))
        return group[key]

    def walk(self, group: Any, key: str) -> dict[str, Any]:
        """The arrays at or under a member of a group, unread, by their paths from the group."""
        found = {}
        pending = [(key, self.child(group, key))]
        for name, node in pending:
            check_depth(name.count("/"), name)
            if len(pending) > MAX_FIELDS:
                raise DataError(f"`{key}` has more parts than the limit of {MAX_FIELDS:,}.")
            if isinstance(node, self._h5py.Group):
                pending += [(f"{name}/{part}", self.child(node, part)) for part in node]
            else:
                found[name] = node
        return found

    def groups(self, group: Any) -> dict[str, Any]:
        """The groups that a group holds itself, and not by a link."""
        held = (
            key for key in group if isinstance(group.get(key, getlink=True), self._h5py.HardLink)
        )
        return {
            key: group[key] for key in held if group.get(key, getclass=True) is self._h5py.Group
        }

    def stored(self, group: Any, choose: Callable[[list[str]], list[str]]) -> Stored:
        """The arrays under the members of a group that `choose` picks, and the others' names."""
        nodes: dict[str, Any] = {}
        chosen = choose(members := list(group))
        for key in members:
            nodes |= self.walk(group, key) if key in chosen else {key: None}
        return Stored(nodes, lambda path: self.load(nodes[path]))

    def load(self, node: Any) -> Any:
        """The contents of an array."""
        settings = node.id.get_create_plist()
        if settings.get_layout() == self._h5py.h5d.VIRTUAL or settings.get_external_count():
            raise DataError(_elsewhere(node.name))
        if any(settings.get_filter(i)[0] not in _FILTERS for i in range(settings.get_nfilters())):
            raise DataError(
                f"`{node.name}` is compressed with an HDF5 plug-in; store it with gzip or lzf."
            )
        shape, dtype = node.shape, node.dtype
        size = math.prod(shape) * dtype.itemsize
        self.budget.spend(size, "an array" if size < arrays.CHUNK_BYTES else node.name)
        if size <= arrays.SPILL_BYTES or dtype.hasobject:
            return np.asarray(node[()])
        array = arrays.allocate(shape, dtype)
        node.read_direct(array)
        return array

    def get(self, group: Any, key: str) -> Any:
        """The contents of the array `key` of a group."""
        return self.load(self.child(group, key))


def _elsewhere(name: str) -> str:
    return (
        f"`{name}` keeps its data in another file, which is not followed; copy the data into "
        "this file, or read it yourself and pass the arrays."
    )


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open a file for reading."""
    with require("h5py", "Reading HDF5 files").File(path, "r") as file:
        yield Archive(file, path)


class _Sink(io.FileIO):
    """A file that keeps a failure to itself: HDF5 crashes the process once a write has failed."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # Its frames hold HDF5's buffer.
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def write_arrays(named: Mapping[str, arrays.Array], path: Path) -> None:
    """Write arrays by their paths, with a checksum on every chunk."""
    h5py = require("h5py", "Writing HDF5 files")
    with _Sink(path, "w+") as sink:
        try:
            with h5py.File(sink, "w") as file:
                for name, array in named.items():
                    rows = max(1, min(len(array), (1 << 20) // max(1, array[:1].nbytes)))
                    layout = {"chunks": (rows, *array.shape[1:]), "fletcher32": True}
                    stored = file.create_dataset(
                        name, array.shape, array.dtype, **layout if array.size else {}
                    )
                    for part in arrays.chunks(array):
                        stored[part] = array[part]
                        sink.check()
        finally:
            sink.check()  # This is also the cause of whatever HDF5 raised after it.
