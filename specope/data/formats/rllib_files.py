"""The records in RLlib's offline files: JSON lines or Parquet rows, as columns of steps.

A record is a `SampleBatch`, a `MultiAgentBatch`, an episode packed with msgpack, or one step.
"""

import base64
import codecs
import gzip
import io
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.formats import paths
from specope.data.formats.packed import Unpacker, to_dtype
from specope.data.limits import MAX_METADATA_BYTES, Budget, check_depth
from specope.data.spaces import space_from_json
from specope.data.tree import take, tree_map

Record = Mapping[str, Any]

_PURPOSE = "Reading RLlib's Parquet files"
_MAX_LINE_BYTES = 1 << 30
_STEPS_AT_ONCE = 1024
_EXTENSION = b"ARROW:extension:"


def is_file(path: Path) -> bool:
    """Whether a file holds RLlib's records. A plain table with its column names does not."""
    is_parquet = _head(path) == b"PAR1"
    try:
        if is_parquet:
            return _is_rllib_parquet(path)
        with _open(path) as file:
            line = file.read(64).removeprefix(codecs.BOM_UTF8).lstrip()
            if not line.startswith(b"{"):
                return False
            if line.startswith((b'{"type": "SampleBatch"', b'{"type": "MultiAgentBatch"')):
                return True
            line += file.readline(MAX_METADATA_BYTES >> 2)
        return is_record(json.loads(line.partition(b"\n")[0]))
    except (ValueError, OSError, EOFError, RecursionError, zlib.error):
        return False  # The reader of tables says what is wrong with it.


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _open(path: Path) -> io.BufferedIOBase:
    return gzip.open(path) if _head(path).startswith(b"\x1f\x8b") else path.open("rb")


def _is_rllib_parquet(path: Path) -> bool:
    with require("pyarrow.parquet", _PURPOSE).ParquetFile(path) as file:
        names = set(file.schema_arrow.names)
        if names != {"item"} and "new_obs" not in names:
            return "policy_batches" in names
        rows = next(file.iter_batches(1), None)
    if rows is None:
        return False
    cells = (column.view(_plain(column.type))[0].as_py() for column in rows.columns)
    return is_record(dict(zip(rows.schema.names, cells, strict=True)))


def is_record(record: Any) -> bool:
    """Whether this is a batch, an episode, or a step as only RLlib writes it."""
    if not isinstance(record, Mapping):
        return False
    if isinstance(item := record.get("item"), bytes):
        return b"id_" in item[:64]
    if "policy_batches" in record or not has_rllib_names(record):
        return "policy_batches" in record
    is_packed = isinstance(record["obs"], str) and record["obs"].startswith("BCJNG")
    return is_packed or "module_id" in record or not is_step(record)


def has_rllib_names(record: Record) -> bool:
    """Whether the fields go by RLlib's names, and none by a name that its reader would miss."""
    known = {name for name in record if paths.field_of(name)} - {"new_obs", "eps_id", "t"}
    usual = {"terminateds", "truncateds", "dones", "action_prob", "action_logp"}
    is_batch = "new_obs" in record and known - usual == {"obs", "actions", "rewards"}
    return is_batch or "policy_batches" in record


def is_step(record: Record) -> bool:
    """Whether a record holds one step, and not columns of them."""
    return isinstance(record, Mapping) and isinstance(
        record.get("rewards"), int | float | np.number
    )


def records(path: Path, budget: Budget, unpacker: Unpacker) -> Iterator[Record]:
    """The records of one file, in order."""
    if _head(path) == b"PAR1":
        yield from _parquet_rows(path, budget, unpacker)
        return
    with _open(path) as lines:
        for number, line in enumerate(iter(lambda: lines.readline(_MAX_LINE_BYTES), b""), 1):
            budget.spend(len(line), path.name)
            try:
                record = json.loads(line) if line.strip() else None
            except (ValueError, RecursionError) as error:
                if len(line) == _MAX_LINE_BYTES:
                    raise DataError(
                        f"Line {number} of {path.name} is over the limit of "
                        f"{_MAX_LINE_BYTES >> 30} GiB. Record smaller batches."
                    ) from None
                cause = str(error).replace(": line 1 column", " in column").partition(" (char")[0]
                raise DataError(
                    f"Line {number} of {path.name} is cut off or damaged ({cause:.100}). Each "
                    "line must be one batch in JSON: copy the file again, or mend that line."
                ) from None
            if record is not None:
                yield record


def _parquet_rows(path: Path, budget: Budget, unpacker: Unpacker) -> Iterator[Record]:
    with require("pyarrow.parquet", _PURPOSE).ParquetFile(path) as file:
        for rows in file.iter_batches(min(_STEPS_AT_ONCE, file.metadata.num_rows // 64 + 16)):
            rows.validate(full=True)
            budget.spend(rows.nbytes, path.name)
            columns = [
                _cells(field, column, unpacker)
                for field, column in zip(rows.schema, rows.columns, strict=True)
            ]
            for row in zip(*columns, strict=True):
                yield dict(zip(rows.schema.names, row, strict=True))


def _plain(kind: Any) -> Any:
    """An Arrow type without extensions. Once Ray is imported, its own unpickle their cells."""
    arrow = require("pyarrow", _PURPOSE)
    kind = getattr(kind, "storage_type", kind)
    if arrow.types.is_struct(kind):
        return arrow.struct([field.with_type(_plain(field.type)) for field in kind])
    if arrow.types.is_map(kind):
        return arrow.map_(_plain(kind.key_type), _plain(kind.item_type))
    if not hasattr(kind, "value_field"):
        return kind
    inner = kind.value_field.with_type(_plain(kind.value_type))
    if arrow.types.is_large_list(kind):
        return arrow.large_list(inner)
    return arrow.list_(inner, getattr(kind, "list_size", -1))


def _cells(field: Any, column: Any, unpacker: Unpacker) -> list[Any]:
    """The value in each row of a column, with Ray's tensors in their shape and dtype."""
    about = field.metadata or {}
    kind, shape = (about.get(_EXTENSION + key, b"") for key in (b"name", b"metadata"))
    if hasattr(field.type, "extension_name"):
        kind, shape = field.type.extension_name.encode(), getattr(field.type, "shape", None)
    elif b"arrow_tensor" in kind:
        shape = json.loads(shape) if shape.startswith(b"[") else unpacker.load(shape)
    column = column.view(_plain(column.type))
    if b"pickled" in kind:
        is_read = field.name != "infos"
        return [unpacker.load(cell) if is_read and cell else None for cell in column.to_pylist()]
    if b"tensor" in kind and shape and hasattr(column.type, "value_type"):
        return list(column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), *shape))
    arrow = require("pyarrow", _PURPOSE)
    if arrow.types.is_struct(field.type) and len(field.type) and not column.null_count:
        inside = zip(field.type, column.flatten(), strict=True)
        parts = {part.name: _cells(part, values, unpacker) for part, values in inside}
        return [dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True)]
    cells: list[Any] = column.to_pylist()
    inner = column.type
    while hasattr(inner, "value_type"):
        inner = inner.value_type
    if inner == arrow.float32() and inner != column.type:
        return [None if cell is None else np.array(cell, np.float32) for cell in cells]
    return cells


def in_blocks(steps: Iterator[Record]) -> Iterator[list[Record]]:
    """Runs of steps that are few enough to hold as Python objects."""
    while block := list(islice(steps, _STEPS_AT_ONCE)):
        yield block


def unpack_episode(item: bytes) -> Record:
    """The state of a `SingleAgentEpisode`, from its msgpack form."""

    def array(node: dict[Any, Any]) -> Any:
        if b"nd" not in node:
            return node
        if node.get(b"kind"):  # Python objects, which only pickle could read.
            return None
        if node[b"type"][1:2] in "US":
            return ""
        return np.frombuffer(node[b"data"], to_dtype(node[b"type"])).reshape(node.get(b"shape", ()))

    msgpack = require("msgpack", "Reading RLlib's episodes")
    state: Record = msgpack.unpackb(item, object_hook=array, strict_map_key=False)
    return state


def episode_columns(state: Record) -> dict[str, Any]:
    """The state of an episode, or of a piece of one, under the names of a batch."""
    if "observations" not in state:
        raise DataError("It holds episodes of several agents; pass one agent's episodes.")

    def rows(buffer: Record, part: slice = slice(None)) -> Any:
        """A buffer begins with steps that it only looks back on."""
        data, after_lookback = buffer["data"], slice(buffer["lookback"], None)
        if buffer["finalized"]:
            return take(take(_as_tuples(data, buffer.get("space")), after_lookback), part)
        steps = [_as_tuples(row, buffer.get("space")) for row in data[after_lookback][part]]
        return tree_map(lambda *cells: np.array(cells), *steps) if steps else []

    rewards = rows(state["rewards"])
    last = np.arange(len(rewards)) == len(rewards) - 1
    outputs = state.get("extra_model_outputs") or {}
    return {
        "obs": rows(state["observations"], slice(-1)),
        "new_obs": rows(state["observations"], slice(1, None)),
        "actions": rows(state["actions"]),
        "rewards": rewards,
        "terminateds": last & bool(state["is_terminated"]),
        "truncateds": last & bool(state["is_truncated"]),
        "eps_id": [state["id_"]] * len(rewards),
        "t": state["t_started"] + np.arange(len(rewards)),
        **{key: rows(outputs[key]) for key in ("action_logp", "action_prob") if outputs.get(key)},
    }


def _as_tuples(value: Any, space: Record | None, depth: int = 0) -> Any:
    """msgpack turns tuples into lists. The space tells them from vectors."""
    check_depth(depth, "space")
    parts = (space or {}).get("spaces")
    if isinstance(value, dict):
        return {key: _as_tuples(value[key], (parts or {}).get(key), depth + 1) for key in value}
    if isinstance(parts, list):
        return tuple(_as_tuples(*pair, depth + 1) for pair in zip(value, parts, strict=True))
    return value


def action_space(state: Record) -> Any:
    """The action space that an episode names, if it names one."""
    return space_from_json(_space_spec(state.get("_action_space") or state["actions"].get("space")))


def _space_spec(space: Record | None, depth: int = 0) -> dict[str, Any] | None:
    """From RLlib's words for a space to Minari's."""
    check_depth(depth, "action_space")
    if not space:
        return None
    spec = {**space, "type": space["space"].title().replace("-", "")}
    spec |= {key: _npy(space[key]) for key in ("low", "high", "nvec") if key in space}
    if isinstance(parts := space.get("spaces"), Mapping):
        spec["subspaces"] = {key: _space_spec(part, depth + 1) for key, part in parts.items()}
    elif parts is not None:
        spec["subspaces"] = [_space_spec(part, depth + 1) for part in parts]
    return spec


def _npy(text: str) -> Array:
    file = io.BytesIO(zlib.decompressobj().decompress(base64.b64decode(text), MAX_METADATA_BYTES))
    np.lib.format.read_magic(file)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    values = np.frombuffer(file.read(), to_dtype(dtype.str), math.prod(shape))
    return values.reshape(shape, order="F" if is_fortran else "C")
