"""Finds the file behind a memory-mapped array, so that another process can map it too."""

import mmap
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SAMPLE_BYTES = 4096


@dataclass(frozen=True)
class Mapped:
    """An array as a place in a file. A `private` one may be written to, which spares the file."""

    path: str
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    private: bool = False

    def get(self) -> NDArray[Any]:
        access = mmap.ACCESS_COPY if self.private else mmap.ACCESS_READ
        with open(self.path, "rb") as file:
            buffer = mmap.mmap(file.fileno(), 0, access=access)
        return np.ndarray(self.shape, self.dtype, buffer, self.offset, self.strides)


def locate(array: NDArray[Any]) -> Mapped | None:
    """Where the array lies, or None if no file holds what it holds."""
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if not isinstance(owner.base, mmap.mmap):
        return None
    found = _by_descriptor(_address(owner)) or _by_name(owner)
    if found is None:
        return None
    offset = found[1] + _address(array) - _address(owner)
    return Mapped(found[0], offset, array.dtype, array.shape, array.strides)


def spill(array: NDArray[Any], path: Path) -> Mapped:
    """Write the array to `path`, in its own memory order, on which rounding can depend."""
    order: Any = "F" if np.isfortran(array) else "C"
    with path.open("wb") as file:
        (array.T if order == "F" else array).tofile(file)
    strides = np.memmap(path, array.dtype, "r", shape=array.shape, order=order).strides
    return Mapped(str(path), 0, array.dtype, array.shape, strides, private=True)


def _address(array: NDArray[Any]) -> int:
    return int(array.__array_interface__["data"][0])


def _by_descriptor(address: int) -> tuple[str, int] | None:
    """On Linux, the mapping's open file, even if it has no name or its name has been taken over."""
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_text(errors="surrogateescape").splitlines():
            span, rights, offset, _, inode, *name = line.split(maxsplit=5)
            low, high = (int(end, 16) for end in span.split("-"))
            if not (low <= address < high and rights.endswith("s")):
                continue
            for link in Path(f"/proc/{os.getpid()}/fd").iterdir():
                with suppress(OSError):
                    if [os.readlink(link)] == name and link.stat().st_ino == int(inode):
                        return str(link), int(offset, 16) + address - low
    return None


def _by_name(owner: NDArray[Any]) -> tuple[str, int] | None:
    """The file that NumPy opened, unless a sample of its bytes shows that it has been replaced."""
    if not isinstance(owner, np.memmap) or owner.filename is None or owner.mode == "c":
        return None
    with suppress(OSError, ValueError):
        step = max(owner.nbytes // _SAMPLE_BYTES, 1) | 1
        stored = np.memmap(owner.filename, np.uint8, "r", owner.offset, (owner.nbytes,))
        if np.array_equal(stored[::step], owner.ravel("K").view(np.uint8)[::step]):
            return str(owner.filename), owner.offset
    return None
