"""Minari datasets, on disk (HDF5, Arrow or Parquet) and in memory. Minari itself is not needed,
and the environment that a dataset names is never built."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.errors import DataError, require
from specope.data.formats import common
from specope.data.formats.hdf5 import open_archive
from specope.data.limits import Budget, check_depth, read_json
from specope.data.spool import Collector, Fields
from specope.data.tree import Tree, take

_MAIN = "main_data.hdf5"
_COLUMNS = ("observations", "actions", "rewards", "terminations", "truncations")

Episode = dict[str, Any]
"""The leaves of one episode, by path."""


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


def _leaf_spaces(spec: Mapping[str, Any], name: str) -> dict[str, Mapping[str, Any]]:
    check_depth(name.count("/"), name)
    parts = spec.get("subspaces")
    if parts is None:
        return {name: spec}
    if spec["type"] == "Tuple":
        parts = {f"_index_{i}": part for i, part in enumerate(parts)}
    found = (_leaf_spaces(part, f"{name}/{key}") for key, part in parts.items())
    return {path: leaf for part in found for path, leaf in part.items()}


def _hdf5_episodes(data: Path, count: int, spaces: Mapping[str, Any]) -> Iterator[Episode]:
    if not (data / _MAIN).is_file():
        raise DataError(f"{_MAIN} is missing; copy or download the dataset again.")
    with open_archive(data / _MAIN) as archive:
        for i in range(count):
            group = archive.child(archive.root, f"episode_{i}")
            episode = {}
            for column in _COLUMNS:
                for name, node in archive.walk(group, column).items():
                    spec = spaces.get(name, {})
                    values = archive.load(node)
                    shape = tuple(spec.get("shape", ()))
                    if len(shape) > 1 and spec["dtype"] == "uint8" and values.ndim <= 2:
                        values = common.decode_images(values, shape, "u1", name, archive.budget)
                    episode[name] = values
            yield episode


def _arrow_episodes(
    data: Path, count: int, spaces: Mapping[str, Any], kind: str
) -> Iterator[Episode]:
    purpose = f"Reading Minari's {kind} storage"
    arrow = require("pyarrow", purpose)
    budget = Budget(*data.glob(f"*/*.{kind}"))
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
        episode = {}
        for name in (*spaces, *_COLUMNS[2:]):
            column, *keys = name.split("/")
            values = table[column].combine_chunks()
            for key in keys:
                values = values.field(key.removeprefix("_index_"))
            spec = spaces.get(name, {})
            shape = spec.get("shape", np.shape(spec["nvec"]) if "nvec" in spec else spec.get("n"))
            if arrow.types.is_binary(values.type):
                array = common.decode_images(values.to_pylist(), tuple(shape), "u1", name, budget)
            elif hasattr(values.type, "value_type"):
                array = values.flatten().to_numpy(zero_copy_only=False)
                array = array.reshape(len(values), *np.ravel(shape).astype(int))
            else:
                array = values.to_numpy(zero_copy_only=False)
            # Past the observations, the last row is filler.
            episode[name] = array if column == "observations" else array[: len(table) - 1]
        yield episode


def _collect(episodes: Iterable[Episode]) -> Fields:
    collector = Collector()
    for episode in episodes:
        text = [name for name, leaf in episode.items() if leaf.dtype.kind not in "biuf"]
        if any(not name.startswith("observations/") for name in text):
            raise DataError(f"`{text[-1]}` is not numbers. Encode it and pass it to `Dataset`.")
        collector.note(*map(common.left_out, text))
        numbers = {name: leaf for name, leaf in episode.items() if name not in text}
        observations, actions = (common.nest(numbers, name) for name in _COLUMNS[:2])
        terminated = episode["terminations"].reshape(-1).astype(bool)
        if len(terminated) != len(episode["rewards"]):
            raise DataError("An episode is damaged: its flags and rewards differ in length.")
        _add(collector, observations, actions, episode["rewards"], terminated)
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
    spaces: dict[str, Mapping[str, Any]] = {}
    for name, spec in specs.items():
        spaces |= _leaf_spaces(spec, name)
    count, kind = int(metadata["total_episodes"]), metadata.get("data_format", "hdf5")
    if kind == "hdf5":
        episodes = _hdf5_episodes(data, count, spaces)
    elif kind in ("arrow", "parquet"):
        episodes = _arrow_episodes(data, count, spaces, kind)
    else:
        raise DataError(f"Minari's {kind!r:.40} storage is unknown; pass the `MinariDataset`.")
    fields = _collect(_counted(episodes, metadata.get("total_steps")))
    return fields | {"action_space": common.space_from_json(specs.get("actions"))}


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

    def leaves(episode: Any) -> Episode:
        parts = (common.flatten(getattr(episode, column), column) for column in _COLUMNS)
        return {name: np.asarray(leaf) for part in parts for name, leaf in part.items()}

    fields = _collect(map(leaves, episodes))
    return fields | {"action_space": getattr(episodes, "action_space", None)}
