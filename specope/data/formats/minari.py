"""Minari datasets, on disk (HDF5, Arrow or Parquet) and in memory. Minari itself is not needed,
and the environment that a dataset names is never built."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.formats import common
from specope.data.formats.hdf5 import open_archive
from specope.data.limits import Budget, check_depth, read_json
from specope.data.spaces import space_from_json
from specope.data.spool import Collector, Fields
from specope.data.tree import Tree, take

_MAIN = "main_data.hdf5"
_COLUMNS = ("observations", "actions", "rewards", "terminations", "truncations")

Episode = dict[str, Tree]
Keys = tuple[Any, ...]  # A column, and the keys and positions that lead to one of its leaves.
Spec = Mapping[str, Any]  # A space, as Minari's metadata describe it.


def data_directory(path: Path) -> Path | None:
    """The `data` directory of the Minari dataset at `path`, if it is one."""
    for data in (path / "data", path):
        if (data / _MAIN).is_file() or (data / "0" / "metadata.json").is_file():
            return data
    named = path if path.name == "data" else path / "data"
    return named if (named / "metadata.json").is_file() else None


def find_local(dataset_id: str) -> Path | None:
    """The directory of a dataset that Minari has stored under this id."""
    root = os.environ.get("MINARI_DATASETS_PATH") or os.path.expanduser("~/.minari/datasets")
    return data_directory(Path(root, dataset_id))


def _follow(spec: Spec, read: Callable[[Keys, Spec], Array], keys: Keys) -> Tree:
    """The tree of a space, with `read` giving each leaf. Only the space tells where a key ends."""
    check_depth(len(keys), keys[0])
    parts = spec.get("subspaces")
    if parts is None:
        return read(keys, spec)
    if spec["type"] == "Tuple":
        return tuple(_follow(part, read, (*keys, i)) for i, part in enumerate(parts))
    return {key: _follow(part, read, (*keys, key)) for key, part in parts.items()}


def _path(keys: Keys) -> str:
    return "/".join(key if isinstance(key, str) else f"_index_{key}" for key in keys)


def _hdf5_episodes(data: Path, count: int, specs: Mapping[str, Spec]) -> Iterator[Episode]:
    if not (data / _MAIN).is_file():
        raise DataError(f"{_MAIN} is missing; copy or download the dataset again.")

    def leaf(keys: Keys, spec: Spec) -> Array:
        values, shape = stored[name := _path(keys)], tuple(spec.get("shape", ()))
        if len(shape) > 1 and spec["dtype"] == "uint8" and values.ndim <= 2:
            return common.decode_images(values, shape, "u1", name, archive.budget)
        return values

    with open_archive(data / _MAIN) as archive:
        for i in range(count):
            group = archive.child(archive.root, f"episode_{i}")
            nodes = (archive.walk(group, column).items() for column in _COLUMNS)
            stored = {name: archive.load(node) for name, node in chain.from_iterable(nodes)}
            yield {
                name: _follow(specs[name], leaf, (name,))
                if name in specs
                else common.nest(stored, name)
                for name in _COLUMNS
            }


def _arrow_episodes(
    data: Path, count: int, specs: Mapping[str, Spec], kind: str
) -> Iterator[Episode]:
    purpose = f"Reading Minari's {kind} storage"
    arrow = require("pyarrow", purpose)
    budget = Budget(*data.glob(f"*/*.{kind}"))

    def leaf(keys: Keys, spec: Spec) -> Array:
        values = table[keys[0]].combine_chunks()
        for key in keys[1:]:
            values = values.field(str(key))
        shape = spec.get("shape", np.shape(spec["nvec"]) if "nvec" in spec else spec.get("n"))
        if arrow.types.is_binary(values.type):
            frames = values.to_pylist()
            array = common.decode_images(frames, tuple(shape), "u1", _path(keys), budget)
        elif hasattr(values.type, "value_type"):
            array = values.flatten().to_numpy(zero_copy_only=False)
            array = array.reshape(len(values), *np.ravel(shape).astype(int))
        else:
            array = values.to_numpy(zero_copy_only=False)
        # Past the observations, the last row is filler.
        return array if keys[0] == "observations" else array[: len(table) - 1]

    for i in range(count):
        files = sorted(data.glob(f"{i}/*.{kind}"), key=common.by_number)
        if not files:
            raise DataError(f"Episode {i} is missing; copy or download the dataset again.")
        if kind == "parquet":
            parquet = require("pyarrow.parquet", purpose)
            tables = [parquet.ParquetFile(file).read(list(_COLUMNS)) for file in files]
        else:
            tables = [arrow.ipc.open_file(file.read_bytes()).read_all() for file in files]
        table = arrow.concat_tables(tables).select(list(_COLUMNS))
        table.validate(full=True)
        budget.spend(table.nbytes, f"episode {i}")
        yield {name: _follow(specs.get(name, {}), leaf, (name,)) for name in _COLUMNS}


def _numbers(tree: Tree, name: str, collector: Collector) -> Tree:
    """The tree without the text in its observations, or None if nothing is left."""
    if not isinstance(tree, dict | tuple):
        if (leaf := np.asarray(tree)).dtype.kind in "biuf":
            return leaf
        if not name.startswith("observations/"):
            raise DataError(f"`{name}` is not numbers. Encode it and pass it to `Dataset`.")
        collector.note(common.left_out(name))
        return None
    parts = tree if isinstance(tree, dict) else {f"_index_{i}": p for i, p in enumerate(tree)}
    found = {key: _numbers(part, f"{name}/{key}", collector) for key, part in parts.items()}
    kept = {key: part for key, part in found.items() if part is not None}
    is_whole_tuple = isinstance(tree, tuple) and len(kept) == len(tree)
    return tuple(kept.values()) if is_whole_tuple else kept or None


def _collect(episodes: Iterable[Episode]) -> Fields:
    collector = Collector()
    for episode in episodes:
        observations, actions, rewards, ends, _ = (
            _numbers(episode[name], name, collector) for name in _COLUMNS
        )
        if observations is None:
            raise DataError("`observations` is not numbers. Encode it and pass it to `Dataset`.")
        if ends.size != len(rewards):
            raise DataError("An episode is damaged: its flags and rewards differ in length.")
        _add(collector, observations, actions, rewards, ends.reshape(-1).astype(bool))
    return collector.finish()


def _add(collector: Collector, observations: Tree, actions: Any, rewards: Any, ends: Any) -> None:
    """Add an episode up to its first termination."""
    if ends[:-1].any():
        steps = int(ends.argmax()) + 1
        observations = take(observations, slice(steps + 1))
        actions, rewards = take(actions, slice(steps)), rewards[:steps]
        collector.note("Some episodes go on after they terminate; those steps were left out.")
    collector.add(observations, actions, rewards, ends.any())


def read(data: Path) -> Fields:
    """Read the `data` directory of a dataset, an episode at a time."""
    metadata = {}
    if (data / _MAIN).is_file() and not (data / "metadata.json").exists():
        with open_archive(data / _MAIN) as archive:  # Before 0.5, the metadata were attributes.
            metadata = dict(archive.root.attrs)
    if "total_episodes" not in metadata:
        metadata = read_json(data / "metadata.json")
    specs = {
        name: json.loads(metadata[key])
        for name, key in (("observations", "observation_space"), ("actions", "action_space"))
        if metadata.get(key)
    }
    count, kind = int(metadata["total_episodes"]), metadata.get("data_format", "hdf5")
    if kind == "hdf5":
        episodes = _hdf5_episodes(data, count, specs)
    elif kind in ("arrow", "parquet"):
        episodes = _arrow_episodes(data, count, specs, kind)
    else:
        raise DataError(f"Minari's {kind!r:.40} storage is unknown; pass the `MinariDataset`.")
    fields = _collect(_counted(episodes, metadata.get("total_steps")))
    return fields | {"action_space": space_from_json(specs.get("actions"))}


def _counted(episodes: Iterable[Episode], expected: int | None) -> Iterator[Episode]:
    steps = 0
    for episode in episodes:
        steps += len(episode["rewards"])
        yield episode
    if expected is not None and steps < expected:
        raise DataError(
            f"It holds {steps:,} of the {expected:,} steps that its metadata lists; copy or "
            "download the dataset again."
        )


def read_episodes(episodes: Iterable[Any]) -> Fields:
    """Read a `MinariDataset`, or some of its `EpisodeData`."""
    fields = _collect({name: getattr(episode, name) for name in _COLUMNS} for episode in episodes)
    return fields | {"action_space": getattr(episodes, "action_space", None)}
