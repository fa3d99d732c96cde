"""RLDS on disk: a tensorflow-datasets directory, read without TensorFlow."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats import common, rlds, tfrecord
from specope.data.formats.rlds import Layout
from specope.data.limits import Budget, check_depth, read_json
from specope.data.spool import Collector, Fields, TreeSpool
from specope.support.advice import Advice, Option

INFO, FEATURES, EXTRAS = "dataset_info.json", "features.json", "specope.json"
UNFOLLOWED = "specope-unfollowed.bin"  # Records too, under a name that no pattern for shards fits.

_TEMPLATE = "{DATASET}-{SPLIT}.{FILEFORMAT}-{SHARD_X_OF_Y}"


@dataclass(frozen=True)
class _Feature:
    """How one field of a step is stored. `encoding` is none, bytes, zlib or image."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    encoding: str

    def decode(self, values: Sequence[Any], name: str, budget: Budget) -> Array:
        """The field for all the steps of an episode."""
        if self.encoding == "image":
            return common.decode_images(values, self.shape, self.dtype, name, budget)
        if self.encoding == "none":
            stored = np.float32 if self.dtype.kind == "f" else np.int64
            flat = np.fromiter(values, stored, len(values)).astype(self.dtype, copy=False)
            return flat.reshape(-1, *self.shape)
        size = math.prod(self.shape) * self.dtype.itemsize
        budget.spend(size * len(values), name)
        if self.encoding == "zlib":
            values = [zlib.decompressobj().decompress(data, size + 1) for data in values]
        if any(len(data) != size for data in values):
            raise DataError(f"`{name}` does not have the size that {FEATURES} gives it.")
        return np.frombuffer(bytearray().join(values), self.dtype).reshape(-1, *self.shape)


def _content(node: Mapping[str, Any]) -> tuple[str, Any]:
    """The kind and the settings of a feature, in today's layout or that before TFDS 4.5."""
    if "content" in node and "type" in node:
        name = node["type"].rsplit(".", 1)[-1]
        kind = {"Dataset": "sequence", "Scalar": "tensor"}.get(name, name[0].lower() + name[1:])
        content = node["content"]
        if kind == "featuresDict" and not all(isinstance(v, Mapping) for v in content.values()):
            raise DataError(f"{FEATURES} is damaged; copy it again.")
        is_bare = kind == "featuresDict" and all("content" in v for v in content.values())
        return kind, {"features": content} if is_bare else content
    kinds = ("featuresDict", "sequence", "tensor", "image", "classLabel")
    return next(((kind, node[kind]) for kind in kinds if kind in node), ("other", None))


def _features(node: Mapping[str, Any], name: str, depth: int = 0) -> dict[str, _Feature | None]:
    """The fields under a node of features.json; None for those that are not fixed-size numbers."""
    check_depth(depth, name)
    kind, content = _content(node)
    if kind == "featuresDict":
        parts = content.get("features", {}).items()
        found = (_features(part, f"{name}/{key}".lstrip("/"), depth + 1) for key, part in parts)
        return {path: feature for part in found for path, feature in part.items()}
    if kind == "sequence":
        length = int(content.get("length") or -1)
        return {
            path: _Feature(inner.dtype, (length, *inner.shape), "none")
            if inner and inner.encoding == "none" and length > 0
            else None
            for path, inner in _features(content["feature"], name, depth + 1).items()
        }
    if kind == "classLabel":
        return {name: _Feature(np.dtype(np.int64), (), "none")}
    if kind not in ("tensor", "image") or content["dtype"] in ("string", "object", "bfloat16"):
        return {name: None}
    sizes = content.get("shape", {})
    sizes = sizes.get("dimensions", []) if isinstance(sizes, Mapping) else sizes
    shape = tuple(-1 if size is None else int(size) for size in sizes)
    dtype = np.dtype(content["dtype"])
    encoding = "image" if kind == "image" else content.get("encoding", "none").lower() or "none"
    if encoding not in ("none", "bytes", "zlib", "image"):
        raise DataError(f"`{name}` has the unknown encoding {encoding!r:.40}.")
    is_usable = dtype.kind in "biuf" and (kind == "image" or min(shape, default=1) > 0)
    return {name: _Feature(dtype, shape, encoding) if is_usable else None}


def choose_splits(names: Sequence[str], split: str | None) -> tuple[list[str], list[str]]:
    """The splits to read, and a note if others were passed over unasked."""
    if split is None and len(names) > 1 and "train" in names:
        note = Advice(
            f'Only the split "train" of {list(names)} was read. Pass `%s` for every one.',
            Option("split", "all"),
        )
        return ["train"], [note]
    if (split is None and len(names) == 1) or (split == "all" and split not in names):
        return list(names), []
    chosen = [] if split is None else [name.strip() for name in str(split).split("+")]
    if not chosen or not set(chosen) <= set(names):
        raise DataError(
            f'The option `%s` is {split!r}; choose among {list(names)}, join some with "+", or '
            'pass "all".',
            Option("split"),
        )
    return list(dict.fromkeys(chosen)), []


def _shards(path: Path, info: Mapping[str, Any], split: Mapping[str, Any]) -> dict[Path, int]:
    """Each shard of a split, with the number of episodes it should hold."""
    lengths = [int(length) for length in split.get("shardLengths", [])]
    digits = max(5, len(str(len(lengths))))
    shards = {}
    for index, length in enumerate(lengths):
        words = {"SHARD_INDEX": f"{index:0{digits}}", "NUM_SHARDS": f"{len(lengths):0{digits}}"}
        words["SHARD_X_OF_Y"] = "-of-".join(words.values())
        words |= {"DATASET": info["name"], "SPLIT": split["name"], "FILEFORMAT": "tfrecord"}
        name = split.get("filepathTemplate") or _TEMPLATE
        for key, word in words.items():
            name = name.replace(f"{{{key}}}", word)
        if Path(name).anchor or ".." in Path(name).parts:
            raise DataError(f"{INFO} names the shard {name!r:.80}, which is outside the dataset.")
        if not (path / name).is_file():
            raise DataError(f"The shard {name} is missing; copy or download it again.")
        if path / name in shards:
            raise DataError(f"{INFO} is damaged: it names the shard {name} twice.")
        shards[path / name] = length
    return shards


def _step_features(path: Path) -> dict[str, _Feature | None]:
    kind, top = _content(read_json(path / FEATURES))
    steps = top.get("features", {}).get("steps") if kind == "featuresDict" else None
    kind, content = _content(steps or {})
    if kind != "sequence":
        raise DataError(f"It is not RLDS: {FEATURES} lists no sequence of `steps`.")
    return _features(content["feature"], "")


def read(path: Path, layout: Layout, *, split: str | None = None) -> Fields:
    """Read the directory an episode at a time, decoding only the fields that are needed."""
    info = read_json(path / INFO)
    if info.get("fileFormat", "tfrecord") != "tfrecord":
        raise DataError(
            f"Its shards are {info['fileFormat']!r:.40}, not tfrecord; open it with "
            "tensorflow-datasets and pass the episodes."
        )
    features = _step_features(path)
    stored = read_json(path / EXTRAS) if (path / EXTRAS).exists() else {}
    extras = common.read_extras(stored) if (path / EXTRAS).exists() else {}
    layout, extras = _exported_layout(layout, stored, extras)
    layout.check(features)
    features = {name: feature for name, feature in features.items() if layout.wants(name)}
    splits = {entry["name"]: entry for entry in info.get("splits", [])}
    if not splits:
        raise DataError(f"{INFO} lists no splits; its writer may not have been closed.")
    chosen, notes = choose_splits(list(splits), split)
    shards = {k: n for name in chosen for k, n in _shards(path, info, splits[name]).items()}

    collector, n_invalid = Collector(), 0
    collector.note(*notes, *extras.pop("notes", ()))
    budget = Budget(*shards)
    for shard, expected in shards.items():
        count = 0
        for record in tfrecord.read_examples(shard, budget):
            if any(any(tfrecord.values(record[key])) for key in rlds.INVALID if key in record):
                n_invalid += 1
            else:
                steps = _decode(record, features, f"Episode {count} of {shard.name}", budget)
                rlds.add_steps(collector, steps, layout)
            count += 1
        if count != expected:
            raise DataError(
                f"{shard.name} holds {count} episodes where {INFO} lists {expected}; it is cut "
                "off or damaged, so copy or download it again."
            )
    fields = rlds.finish(collector, layout, n_invalid, str(info.get("name", "")).lower()) | extras
    if stored.get("unfollowed"):
        fields["unfollowed"] = _unfollowed(
            path / UNFOLLOWED, features, layout, stored["unfollowed"]
        )
    return fields


def _decode(
    record: Any, features: Mapping[str, _Feature | None], place: str, budget: Budget
) -> rlds.Steps:
    steps: rlds.Steps = dict.fromkeys(features)
    for name, feature in features.items():
        if feature is not None:
            # A sequence within the sequence of steps is stored as a ragged tensor.
            keys = (f"steps/{name}", f"steps/{name}/ragged_flat_values")
            key = next(filter(record.__contains__, keys), None)
            if key is None:
                raise DataError(f"{place} has no `{name}`.")
            steps[name] = feature.decode(tfrecord.values(record[key]), name, budget)
    return steps


def _exported_layout(
    layout: Layout, stored: Mapping[str, Any], extras: Fields
) -> tuple[Layout, Fields]:
    """What an export of ours says of its steps, less the names of fields that were not chosen."""
    known = stored.get("columns", {}) | {"action_space": extras.get("action_space")}
    if "action_features" in stored:
        extras = extras | {"action_features": stored["action_features"]}
    if layout.observations != Layout.observations:
        extras = extras | {"observation_names": None, "categories": None}
    if layout.actions != Layout.actions:
        extras = extras | dict.fromkeys(
            ("action_space", "action_name", "action_labels", "action_features")
        )
        del known["action_space"]
    return replace(layout, **{k: v for k, v in known.items() if getattr(layout, k) is None}), extras


def _unfollowed(
    file: Path, features: Mapping[str, _Feature | None], layout: Layout, count: int
) -> dict[str, Any]:
    """The steps with no successor that an export of ours keeps beside its shards."""
    if not file.is_file():
        raise DataError(f"{file.name} is missing; copy the dataset again.")
    spool, budget = TreeSpool("unfollowed"), Budget(file)
    for record in tfrecord.read_examples(file, budget):
        held = {name: feature for name, feature in features.items() if f"steps/{name}" in record}
        steps = _decode(record, held, file.name, budget)
        block = {
            "observations": rlds.observations_of(steps, layout),
            "actions": rlds.actions_of(steps, layout, slice(None)),
            "rewards": steps[layout.rewards],
            "episode_id": np.array(tfrecord.values(record["steps/episode"])),
        }
        for option, paths in layout.further.items():
            if paths and steps.keys() >= set(paths.values()):
                block[option] = {name: steps[path] for name, path in paths.items()}
        for name in ("propensities", "times"):
            if (key := layout.columns.get(name)) in steps:
                block[name] = steps[key]
        spool.append(block)
    found = spool.finish()
    if found is None or len(found["rewards"]) != count:
        raise DataError(f"{file.name} is cut off or damaged; copy the dataset again.")
    return found
