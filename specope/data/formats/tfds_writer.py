"""Write a log as RLDS, in a directory that tensorflow-datasets opens."""

import json
import re
import zlib
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays, chunking
from specope.data.arrays import Array
from specope.data.atomic import atomic_directory
from specope.data.errors import DataError
from specope.data.formats import common, tfrecord
from specope.data.formats.tfds import EXTRAS, FEATURES, INFO, UNFOLLOWED
from specope.data.formats.tfds_copies import EXPORT_NAME as _NAME
from specope.data.limits import MAX_RECORD_BYTES
from specope.data.record import TransitionRecord, Unfollowed
from specope.data.rows import episodes_of
from specope.data.tree import Tree, concatenate, leaves, take

SHARD_BYTES = 1 << 27

_COLUMNS = {"propensities": "propensity", "steps": "step", "times": "time"}
_CLASSES = "tensorflow_datasets.core.features"


def _check_replaceable(path: Path) -> None:
    """Refuse a directory that holds anything but an earlier export."""
    names = {file.name for file in path.iterdir()} if path.is_dir() else set()
    shard = re.compile(rf"{_NAME}-train\.tfrecord-[0-9]+-of-[0-9]+")
    foreign = [n for n in names - {INFO, FEATURES, EXTRAS, UNFOLLOWED} if not shard.fullmatch(n)]
    if foreign or (names and EXTRAS not in names):
        raise DataError(f"Cannot write RLDS to {path}: it holds other files. Give a new directory.")


def _columns(dataset: TransitionRecord) -> dict[str, Array]:
    """The fields of a step beside its observation and its action."""
    found = {name: getattr(dataset, field) for field, name in _COLUMNS.items()}
    found = {name: column for name, column in found.items() if column is not None}
    return {"reward": dataset.rewards} | found | _further(dataset)


def _further(rows: TransitionRecord | Unfollowed) -> dict[str, Array]:
    found = common.flatten(rows.outcomes or {}, "outcomes")
    return found if rows.instruments is None else found | {"instruments": rows.instruments}


def _steps(
    dataset: TransitionRecord, observations: Tree, rows: Array, is_start: bool
) -> dict[str, Array]:
    """The T + 1 steps of T transitions. The last has filler beside its observation."""

    def padded(values: Array) -> Array:
        return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])

    terminated = dataset.terminated[rows]
    position = np.arange(len(rows) + 1)
    taken = common.flatten(dataset.logged_actions(dataset.actions[rows]), "action")
    taken |= {name: column[rows] for name, column in _columns(dataset).items()}
    return common.flatten(observations, "observation") | {
        **{name: padded(column) for name, column in taken.items()},
        "discount": padded((~terminated).astype(np.float32)),
        "is_first": (position == 0) & is_start,
        "is_last": position == len(rows),
        "is_terminal": np.r_[False, terminated],
    }


def _longest(dataset: TransitionRecord) -> int:
    """How many steps surely fit in one record."""
    parts = dataset.observations, dataset.actions, _further(dataset)
    row_bytes = sum(leaf[:1].nbytes for leaf in leaves(parts))
    return max(1, MAX_RECORD_BYTES // 8 // (row_bytes + 128))


def _episodes(dataset: TransitionRecord, renumbered: Array) -> Iterator[dict[str, Array]]:
    """RLDS stores each observation once, so an episode is cut wherever the log jumps.

    A start state that opens no transition becomes an episode of one step. `renumbered` is filled
    with the number that a reader will give the last piece of each episode.
    """
    found = episodes_of(dataset)
    jumps = found.jumps(dataset.observations, dataset.next_observations, rtol=0)
    cuts = np.flatnonzero(found.last | found.arranged(jumps)) + 1
    n_starts = len(leaves(dataset.initial_observations)[0])
    tied = np.full(n_starts, -1) if dataset.initial_episode is None else dataset.initial_episode
    start_of = {episode: i for i, episode in enumerate(tied.tolist())}
    lone = np.flatnonzero(tied < 0).tolist()[::-1]
    longest, pieces = _longest(dataset), count()

    def lone_starts(before: int) -> Iterator[dict[str, Array]]:
        while lone and lone[-1] < before:
            start = take(dataset.initial_observations, [lone.pop()])
            yield _steps(dataset, start, np.arange(0), True)

    for begin, end in pairwise([0, *cuts]):
        for at in range(begin, end, longest):
            rows = np.arange(at, min(end, at + longest))
            rows = rows if found.order is None else found.order[rows]
            start = start_of.get(int(dataset.episode_id[rows[0]])) if found.first[at] else None
            renumbered[dataset.episode_id[rows[0]]] = next(pieces)
            yield from lone_starts(start or 0)
            final = take(dataset.next_observations, rows[-1:])
            observations = concatenate([take(dataset.observations, rows), final])
            yield _steps(dataset, observations, rows, start is not None)
    yield from lone_starts(n_starts)


def _unfollowed(dataset: TransitionRecord) -> dict[str, Array]:
    """The steps with no successor. RLDS has no place for them, so they get a file of their own."""
    if (lost := dataset.logged_unfollowed()) is None:
        return {}
    columns = {"reward": lost.rewards, "episode": lost.episode_id, "propensity": lost.propensities}
    columns["time"] = lost.times
    return (
        common.flatten(lost.observations, "observation")
        | common.flatten(lost.actions, "action")
        | {name: column for name, column in columns.items() if column is not None}
        | _further(lost)
    )


def _encoding(*columns: Array) -> str:
    """Plain lists where they lose nothing: TFDS keeps a list of floats in single precision."""
    first = columns[0]
    if first.dtype == np.uint8 and first[:1].size >= 64:
        return "zlib"
    if first.dtype == np.float64:
        with np.errstate(over="ignore"):
            blocks = (column[part] for column in columns for part in arrays.chunks(column))
            return "none" if all((b == b.astype(np.float32)).all() for b in blocks) else "bytes"
    return "none"


def _serialize(steps: dict[str, Array], encodings: dict[str, str]) -> bytes:
    example = tfrecord.example_type()()
    for name, values in steps.items():
        feature = example.features.feature[f"steps/{name}"]
        encoding = encodings.get(name, "none")
        if encoding != "none":
            rows = [row.tobytes() for row in values]
            feature.bytes_list.value.extend(
                map(zlib.compress, rows) if encoding == "zlib" else rows
            )
        elif values.dtype.kind == "f":
            feature.float_list.value.extend(values.ravel().tolist())
        else:
            feature.int64_list.value.extend(values.astype(np.int64).ravel().tolist())
    return example.SerializeToString(deterministic=True)


def _describe(node: Any) -> dict[str, Any]:
    if isinstance(node, tuple):
        node = {f"_index_{i}": part for i, part in enumerate(node)}
    if "pythonClassName" in node:
        return node
    return {
        "pythonClassName": f"{_CLASSES}.features_dict.FeaturesDict",
        "featuresDict": {"features": {key: _describe(part) for key, part in node.items()}},
    }


def _features(steps: dict[str, Array], encodings: dict[str, str]) -> dict[str, Any]:
    tensors = {
        f"steps/{name}": {
            "pythonClassName": f"{_CLASSES}.tensor_feature.Tensor",
            "tensor": {
                "shape": {"dimensions": [str(size) for size in values.shape[1:]]},
                "dtype": values.dtype.name,
                "encoding": encodings.get(name, "none"),
            },
        }
        for name, values in steps.items()
    }
    sequence = {"feature": _describe(common.nest(tensors, "steps")), "length": "-1"}
    dataset = {"pythonClassName": f"{_CLASSES}.dataset_feature.Dataset", "sequence": sequence}
    return _describe({"steps": dataset})


def export(dataset: TransitionRecord, path: Path) -> None:
    """Write a new directory, or replace an earlier export, whole or not at all."""
    _check_replaceable(path)
    with atomic_directory(path) as temporary:
        _write(dataset, temporary)


def _write(dataset: TransitionRecord, path: Path) -> None:
    """Fill an empty directory with one split, "train"."""
    trees = (dataset.observations, dataset.next_observations, dataset.initial_observations)
    named = [common.flatten(tree, "observation") for tree in trees]
    lost = _unfollowed(dataset)
    named += [common.flatten(dataset.logged_actions(), "action"), _columns(dataset), lost]
    encodings = {
        name: _encoding(*(columns[name] for columns in named if name in columns))
        for name in set().union(*named)
    }

    lengths: list[int] = []
    total = 0
    renumbered = np.full(dataset.n_episodes + 1, -1)
    episodes = _episodes(dataset, renumbered)
    steps = next(episodes, None)
    assert steps is not None
    features = _features(steps, encodings)
    while steps is not None:
        with (path / str(len(lengths))).open("wb") as file:
            lengths.append(0)
            while steps is not None and file.tell() < SHARD_BYTES:
                payload = _serialize(steps, encodings)
                tfrecord.write_record(file, payload)
                lengths[-1] += 1
                total += len(payload)
                steps = next(episodes, None)
    for i in range(len(lengths)):
        (path / str(i)).rename(path / f"{_NAME}-train.tfrecord-{i:05d}-of-{len(lengths):05d}")

    extras = common.extras(dataset)
    extras["columns"] = {field: name for field, name in _COLUMNS.items() if name in encodings}
    if dataset.instruments is not None:
        extras["columns"]["instruments"] = "instruments"
    if dataset.outcomes:
        extras["columns"]["outcomes"] = {name: f"outcomes/{name}" for name in dataset.outcomes}
    if dataset.action_features is not None:
        extras["action_features"] = dataset.action_features.tolist()
    if lost:
        lost["episode"] = renumbered[lost["episode"]]
        extras["unfollowed"] = len(lost["episode"])
        with (path / UNFOLLOWED).open("wb") as file:
            for part in chunking.slices(extras["unfollowed"], _longest(dataset)):
                tfrecord.write_record(file, _serialize(take(lost, part), encodings))

    split = {"name": "train", "numBytes": str(total), "shardLengths": [str(n) for n in lengths]}
    info = {"name": _NAME, "version": "1.0.0", "fileFormat": "tfrecord", "splits": [split]}
    for name, content in {INFO: info, FEATURES: features, EXTRAS: extras}.items():
        (path / name).write_text(json.dumps(content, indent=2), encoding="utf-8")
