"""The file that `Dataset.save` writes: safetensors, with a version and a checksum.

The header is written here, not by the safetensors package, because that package holds every
array in memory both to write and to read it.
"""

import json
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays, names
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats.common import check_version
from specope.data.limits import MAX_METADATA_BYTES, check_depth
from specope.data.record import (
    COLUMNS,
    FURTHER_COLUMNS,
    OPTIONAL_COLUMNS,
    TransitionRecord,
    Unfollowed,
)
from specope.data.spaces import space_from_json, space_to_json
from specope.data.tree import Tree, leaves

VERSION = 3
MAGIC = b'{"__metadata__":{"format":"specope.dataset","crc32":"'

_CHECKSUM = slice(8 + len(MAGIC), 16 + len(MAGIC))
_DTYPES = {"BOOL": np.dtype(bool)} | {
    f"{kind.upper()}{8 * size}": np.dtype(f"<{kind}{size}")
    for kind in "iuf"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("f", 1)
}
_ROWS = "observations next_observations actions rewards terminated truncated episode_id"
_ARRAYS = (*_ROWS.split(), "initial_observations", "initial_episode", "_finished")
# Version 1 has none of these, and version 2 not the last three.
_LATER = (*OPTIONAL_COLUMNS, "unfollowed", *FURTHER_COLUMNS, "action_features")


def describe_tree(tree: Tree, name: str, found: dict[str, Array]) -> Any:
    """The structure of a tree as JSON. Its leaves go into `found`."""
    if isinstance(tree, dict):
        keys = [key.item() if isinstance(key, np.generic) else key for key in tree]
        if not all(isinstance(key, str | int) for key in keys):
            raise DataError(f"Cannot save the keys {keys} of the observations. Use text keys.")
        return {"keys": keys, "parts": describe_tree(tuple(tree.values()), name, found)}
    if isinstance(tree, tuple):
        return [describe_tree(part, f"{name}/{i}", found) for i, part in enumerate(tree)]
    if tree is None:
        return None
    if tree.dtype not in _DTYPES.values():
        raise DataError(f"Cannot save `{name}` as {tree.dtype}. Convert it to float64.")
    found[name] = tree
    return name


def rebuild_tree(node: Any, found: dict[str, Array], depth: int = 0) -> Tree:
    check_depth(depth, "observations")
    if node is None or isinstance(node, str):
        return None if node is None else found[node]
    if isinstance(node, list):
        return tuple(rebuild_tree(part, found, depth + 1) for part in node)
    parts = rebuild_tree(list(node["parts"]), found, depth)
    return dict(zip(node["keys"], parts, strict=True))


def write(dataset: TransitionRecord, path: Path) -> None:
    """Write the arrays a chunk at a time."""
    found: dict[str, Array] = {}
    contents = {
        "arrays": {
            name: describe_tree(getattr(dataset, name), name, found) for name in _ARRAYS + _LATER
        },
        "action_space": space_to_json(dataset.action_space),
        "n_actions": dataset.n_actions,
        "n_dropped": dataset.n_dropped,
        "notes": dataset.notes,
        **dataset.naming(),
    }
    metadata = {"format": "specope.dataset", "crc32": "0" * 8, "version": str(VERSION)}
    header: dict[str, Any] = {"__metadata__": metadata | {"contents": json.dumps(contents)}}
    # Widest first, so that every array is aligned without the gaps that safetensors forbids.
    order = sorted(found, key=lambda name: -found[name].itemsize)
    codes = {dtype: code for code, dtype in _DTYPES.items()}
    offset = 0
    for name in order:
        array = found[name]
        span = [offset, offset + array.nbytes]
        header[name] = {"dtype": codes[array.dtype], "shape": array.shape, "data_offsets": span}
        offset += array.nbytes
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    head = len(text).to_bytes(8, "little") + text
    checksum = zlib.crc32(head)
    with path.open("wb") as file:
        file.write(head)
        for name in order:
            for part in arrays.chunks(found[name]):
                data = arrays.raw(found[name][part])
                checksum = zlib.crc32(data, checksum)
                file.write(data)
        file.seek(_CHECKSUM.start)
        file.write(b"%08x" % checksum)


def read(path: Path) -> TransitionRecord:
    """Open a saved dataset after checking every byte. Large arrays are mapped, not read."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
        if size > min(MAX_METADATA_BYTES, path.stat().st_size):
            raise DataError("The file is cut off or damaged; copy or save it again.")
        file.seek(0)
        head = bytearray(file.read(8 + size))
        header = json.loads(head[8:])
        metadata = header.pop("__metadata__")
        check_version(metadata["version"], VERSION)
        expected, head[_CHECKSUM] = bytes(head[_CHECKSUM]), b"0" * 8
        checksum = zlib.crc32(head)
        while data := file.read(1 << 20):
            checksum = zlib.crc32(data, checksum)
        if b"%08x" % checksum != expected:
            raise DataError(
                "The file is cut off or damaged (its checksum does not match); copy or save it "
                "again."
            )
        found: dict[str, Array] = {}
        for name, entry in header.items():
            dtype, shape = _DTYPES[entry["dtype"]], tuple(entry["shape"])
            start = len(head) + entry["data_offsets"][0]
            count = math.prod(shape)
            if count:
                mapped = np.memmap(file, dtype, "r", start, shape)
                is_small = path.stat().st_size <= arrays.SPILL_BYTES
                found[name] = np.array(mapped) if is_small else mapped
            else:
                found[name] = np.empty(shape, dtype)

    contents = json.loads(metadata["contents"])
    dataset = TransitionRecord()
    for name in _ARRAYS:
        setattr(dataset, name, rebuild_tree(contents["arrays"][name], found))
    dataset.action_space = space_from_json(contents["action_space"])
    dataset.n_actions, dataset.n_dropped = contents["n_actions"], contents["n_dropped"]
    dataset.notes = tuple(map(str, contents["notes"]))
    dataset.ordered_by_ids = False  # The file does not say where its ids came from.
    for name in _LATER:
        setattr(dataset, name, rebuild_tree(contents["arrays"].get(name), found))
    dataset.unfollowed = dataset.unfollowed and Unfollowed(*dataset.unfollowed)
    dataset.observation_names = names.to_names(
        contents.get("observation_names"), dataset.observations
    )
    dataset.categories = names.to_categories(contents.get("categories"), dataset.observation_names)
    dataset.action_name, labels = contents.get("action_name"), contents.get("action_labels")
    dataset.action_labels = labels and names.to_labels(labels, "action_labels")
    columns = leaves(tuple(getattr(dataset, name) for name in COLUMNS))
    if {len(column) for column in columns if column is not None} != {len(dataset)}:
        raise DataError("The file is damaged: its arrays differ in length.")
    return dataset
