"""TorchRL's tensor dicts, buffers and folders, as arrays by environment and time."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats import common
from specope.data.limits import check_depth, read_json
from specope.data.spool import TreeSpool

Columns = dict[str, Array]
"""Arrays by their paths, such as `next/reward`."""

_META = "meta.json"


class Streams(NamedTuple):
    """Columns of shape (environments, time, ...), and whether their beginning is lost."""

    columns: Columns
    has_wrapped: bool = False


def holds(item: Any) -> bool:
    """Whether this is a tensor dict, a dict with its nesting, a replay buffer or a collector."""
    if hasattr(item, "frames_per_batch"):
        return True
    if all(hasattr(item, name) for name in ("storage", "writer", "sampler")):
        return True
    if hasattr(item, "batch_size") and hasattr(item, "sorted_keys"):
        return True
    return isinstance(item, Mapping) and hasattr(item.get("next"), "keys")


def is_folder(path: Path) -> bool:
    """Whether a folder holds what `TensorDict.memmap` or `ReplayBuffer.dumps` wrote."""
    marks = ("storage/storage_metadata.json", "storage_metadata.json", f"next/{_META}")
    return any((path / mark).is_file() for mark in marks)


def streams_of(source: Any) -> Streams:
    """Those of a folder, or of any object that `holds` knows, or of several in turn."""
    return _saved(source) if isinstance(source, Path) else _in_memory(source)


def _saved(path: Path) -> Streams:
    storage = path / "storage" if (path / "storage").is_dir() else path
    if not (storage / _META).is_file():
        raise DataError("Its storage is not a tensor dict; load the buffer and pass that.")
    columns, meta = _mapped(storage), read_json(storage / _META)
    batch, names = meta["shape"], meta.get("_names") or []
    if not (storage / "storage_metadata.json").exists():
        if storage != path or not batch:
            raise DataError("storage_metadata.json is missing; copy or save the buffer again.")
        return Streams(_as_streams(columns, batch, names.index("time") if "time" in names else -1))

    # With `ndim=2` the storage has time first, and its length counts the steps of all environments.
    length, across = int(read_json(storage / "storage_metadata.json")["len"]), math.prod(batch[1:])
    writer = storage.parent / "writer" / "metadata.json"
    about = read_json(writer) if writer.exists() else {}
    cursor = int(about.get("cursor", length // across))
    is_by_time = across == 1 or length > batch[0] or length == cursor * across
    used = length // across if is_by_time else length
    if not 0 <= used <= batch[0]:
        raise DataError("storage_metadata.json is damaged; copy or save the buffer again.")
    columns = {name: array[:used] for name, array in columns.items()}
    streams = _as_streams(columns, [used, *batch[1:]], 0 if is_by_time else -1)
    if not used:
        return Streams(streams)
    return _unrolled(streams, int(is_by_time), cursor, int(about.get("write_count", 0)))


def _in_memory(source: Any) -> Streams:
    if hasattr(source, "frames_per_batch"):
        if not 0 < getattr(source, "total_frames", 0) < math.inf:
            raise DataError("The collector never stops. Give it `total_frames`, or pass batches.")
        return Streams(_joined(source))
    if hasattr(source, "writer"):
        if not len(source):
            raise DataError("The log is empty: the buffer holds no step.")
        writer, stored = source.writer, source[:]
        written = getattr(writer, "_cursor", 0), getattr(writer, "_write_count", 0)
        columns = _joined(stored) if isinstance(stored, list) else _of_tensordict(stored)
        is_by_time = getattr(source.storage, "ndim", 1) > 1 or len(stored.shape) == 1
        return _unrolled(columns, int(is_by_time), *written)
    return Streams(_of_tensordict(source) if holds(source) else _joined(source))


def _as_streams(columns: Columns, batch: Sequence[int], time: int = -1) -> Columns:
    """Columns of any batch shape, with the environments first and then time."""
    if not any(path.startswith("next/") for path in columns):
        raise DataError(
            f"It has nothing under `next`, only {list(columns)[:30]}. Pass a rollout or a "
            "collector's batch; a buffer saved with a compact checkpointer must be loaded first."
        )
    if not batch:
        return {path: array[None, None] for path, array in columns.items()}
    time %= len(batch)
    shape = (math.prod(batch[:time]) * math.prod(batch[time + 1 :]), batch[time])
    return {
        path: np.moveaxis(array, time, len(batch) - 1).reshape(*shape, *array.shape[len(batch) :])
        for path, array in columns.items()
    }


def _of_tensordict(steps: Any) -> Columns:
    found = {path: arrays.to_numpy(leaf, path) for path, leaf in common.by_path(steps).items()}
    columns = {path: array for path, array in found.items() if array.dtype.kind in "biuf"}
    batch = tuple(getattr(steps, "batch_size", ()))
    mark = next((columns[p] for p in ("next/done", "next/reward") if p in columns), None)
    if not batch and mark is not None:
        batch = mark.shape[:-1] if mark.shape[-1:] == (1,) else mark.shape
    for path, array in columns.items():
        if array.shape[: len(batch)] != batch:
            raise DataError(f"`{path}` has shape {array.shape}, but must begin with {batch}.")
    names = list(getattr(steps, "names", ()))
    return _as_streams(columns, batch, names.index("time") if "time" in names else -1)


def _joined(parts: Iterable[Any]) -> Columns:
    """Tensor dicts that follow each other in time. A collector reuses its tensors."""
    spool = TreeSpool("")
    for part in parts:
        columns = _of_tensordict(part)
        spool.append({path: array.swapaxes(0, 1).copy() for path, array in columns.items()})
    return {path: array.swapaxes(0, 1) for path, array in spool.finish().items()}


def _unrolled(columns: Columns, axis: int, cursor: int, written: int) -> Streams:
    """A buffer is a ring along `axis`: time, or else whole trajectories, whose order is free."""
    length = next(iter(columns.values())).shape[1]
    if not axis or (cursor % length == 0 and written <= length):
        return Streams(columns)
    rows = (np.arange(length) + cursor) % length
    by_time = {path: arrays.gather(array.swapaxes(0, 1), rows) for path, array in columns.items()}
    return Streams({path: array.swapaxes(0, 1) for path, array in by_time.items()}, True)


def _mapped(folder: Path, prefix: str = "") -> Columns:
    """The tensors that a folder's meta.json lists. Pickled entries are passed over."""
    check_depth(prefix.count("/"), prefix)
    found: Columns = {}
    for key, about in read_json(folder / _META).items():
        if not isinstance(about, dict):
            continue
        file = folder / f"{key}.memmap"
        if file.parent != folder or key in (".", "..") or (folder / key).is_symlink():
            raise DataError(f"{_META} names the entry {key!r:.60}, which is outside the folder.")
        if about.get("type") == "TensorDict":
            found |= _mapped(folder / key, f"{prefix}{key}/")
        elif re.fullmatch(r"torch\.(bool|u?int\d+|float\d\d)", str(about.get("dtype"))):
            dtype, shape = np.dtype(about["dtype"].removeprefix("torch.")), tuple(about["shape"])
            if about.get("is_nested") or not math.prod(shape):
                continue
            if not file.is_file() or file.stat().st_size != math.prod(shape) * dtype.itemsize:
                raise DataError(f"{prefix}{file.name} is missing or cut off; copy it again.")
            array = np.memmap(file, dtype, "r", shape=shape)
            # TorchRL may write to the file again, so only what is too large to copy stays mapped.
            found[prefix + key] = array if array.nbytes > arrays.SPILL_BYTES else np.array(array)
    return found
