"""A cache of arrays on disk. Losing it, or failing to write it, costs only time."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from specope.data.atomic import atomic_write
from specope.data.errors import DataError
from specope.envs.simulate import Columns

# Raise this with any change to what a key yields: a twin, a policy, or the use of random numbers.
VERSION = 1


def cache_dir() -> Path:
    """Where logs and true values are kept: `$SPECOPE_CACHE`, or else the user's cache folder."""
    if override := os.environ.get("SPECOPE_CACHE"):
        return Path(override).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("specope")


def cached(label: str, key: str, build: Callable[[], Columns]) -> Columns:
    """What `build` returns, from the cache if a sound copy for `key` is there."""
    key = f"version {VERSION}: {key}"
    path = cache_dir() / f"{label}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.npz"
    # Damage shows as any of a dozen errors from zipfile or NumPy, and all have the same remedy.
    with contextlib.suppress(Exception), path.open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
        if arrays.pop("manifest").item() == _manifest(key, arrays):
            return arrays
    arrays = build()
    _store(path, {"manifest": np.array(_manifest(key, arrays)), **arrays})
    return arrays


def _manifest(key: str, arrays: Columns) -> str:
    """The archive's checksums cover the numbers; this covers which arrays there are."""
    return "; ".join([key, *(f"{name} {a.dtype} {a.shape}" for name, a in arrays.items())])


def _store(path: Path, arrays: Columns) -> None:
    with (
        contextlib.suppress(OSError, DataError),
        atomic_write(path) as partial,
        partial.open("wb") as file,
    ):
        np.savez(file, **arrays)  # type: ignore[arg-type]
