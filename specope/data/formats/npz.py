"""NumPy archives, read without pickle and a chunk at a time."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats import flat, imitation
from specope.data.formats.paths import Layout, Stored
from specope.data.limits import Budget
from specope.data.record import TransitionRecord
from specope.data.spool import Fields


def _read_member(file: IO[bytes], name: str, budget: Budget) -> Array:
    layout: Any = np.lib.format
    is_old = layout.read_magic(file) == (1, 0)
    read_header = layout.read_array_header_1_0 if is_old else layout.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise DataError(
            f"`{name}` holds Python objects, which only pickle can read, and pickle can run "
            "code; save plain arrays, with the parts of a dict named like `observations/goal`."
        )
    budget.spend(math.prod(shape) * dtype.itemsize, name)
    array = arrays.allocate(shape[::-1] if is_fortran else shape, dtype)
    data = array.reshape(-1).view(np.uint8)
    for part in arrays.chunks(data):
        data[part] = np.frombuffer(file.read(len(data[part])), np.uint8).reshape(len(data[part]))
    if file.read(1):  # Reaching the end is also what makes zipfile compare its checksum.
        raise DataError(f"`{name}` is damaged: it is longer than its header says.")
    return array.T if is_fortran else array


def read(path: Path, layout: Layout) -> Fields:
    """Read the known arrays of an archive, compressed or not."""
    budget = Budget(path)
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if any(name.endswith(".pkl") for name in members):
            raise DataError(
                "It holds a pickle, which can run code; if you trust it, load it yourself and "
                "pass the object."
            )
        for member in members.values():
            # Compares each name with its second copy, so that no flag is lost to a damaged name.
            archive.open(member).close()
            if b"PK\x01\x02" in member.comment + member.extra:
                raise DataError("Its list of arrays is damaged; copy or save it again.")

        def load(name: str) -> Array:
            with archive.open(members[name]) as file:
                return _read_member(file, name, budget)

        read = imitation.read_arrays if imitation.holds(members, "indices") else flat.read
        return read(Stored(members, load), layout)


def write(dataset: TransitionRecord, path: Path) -> None:
    """Write an archive that `numpy.load` reads."""
    # Before NumPy 2, `savez` leaves its archive open when a write fails.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in flat.to_arrays(dataset).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
