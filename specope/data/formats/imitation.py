"""The trajectories of the library imitation: in memory, in npz files, and as Hugging Face datasets.

Each has one more observation than steps, and one `terminal`, which is set at a time-out too.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.formats import episodic
from specope.data.formats.paths import Layout
from specope.data.limits import Budget, read_json
from specope.data.spool import Fields

_NAMES = {"obs": "obs", "acts": "acts", "rews": "rews", "terminal": "done"}
_PURPOSE = "Reading imitation's rollouts"


def holds(names: Iterable[str], beside: str) -> bool:
    """Whether these are the names of its trajectories, with the one that a container adds."""
    return {"obs", "acts", "terminal", beside} <= set(names)


def is_saved(path: Path) -> bool:
    """Whether this is a folder that `serialize.save` wrote, or a Parquet file of its rows."""
    if path.is_dir():
        is_dataset = (path / "state.json").is_file() and (path / "dataset_info.json").is_file()
        return is_dataset and holds(read_json(path / "dataset_info.json")["features"], "infos")
    try:
        schema = require("pyarrow.parquet", _PURPOSE).read_schema(path)
    except (ValueError, OSError):
        return False  # The reader of tables says what is wrong with it.
    return holds(schema.names, "infos") and hasattr(schema.field("infos").type, "value_type")


def _read(episodes: Iterable[Mapping[str, Any]], layout: Layout) -> Fields:
    renamed = ({_NAMES[key]: value for key, value in episode.items()} for episode in episodes)
    return episodic.collect(renamed, layout, "terminal")


def read_objects(trajectories: Iterable[Any], layout: Layout) -> Fields:
    """`TrajectoryWithRew` objects. An observation of several parts is a `DictObs`."""

    def fields(trajectory: Any) -> dict[str, Any]:
        found = {key: getattr(trajectory, key) for key in _NAMES if hasattr(trajectory, key)}
        return found | ({"obs": found["obs"].unwrap()} if hasattr(found["obs"], "unwrap") else {})

    return _read(map(fields, trajectories), layout)


def read_arrays(source: Mapping[str, Any], layout: Layout) -> Fields:
    """The npz files from before version 0.4: episodes end to end, and `indices` between them."""
    found = {key: np.asarray(source[key]) for key in _NAMES if key in source}
    bounds = np.r_[0, source["indices"], len(found["acts"])].astype(int)
    count, terminal = len(bounds) - 1, found.pop("terminal")
    if (len(terminal), len(found["obs"])) != (count, bounds[-1] + count):
        raise DataError(
            f"`indices` parts it into {count:,} episodes, each of which needs one `terminal` and "
            "one more row of `obs` than of `acts`. Save the rollouts again."
        )
    episodes = (
        {key: column[start:stop] for key, column in found.items()}
        | {"obs": found["obs"][start + i : stop + i + 1], "terminal": terminal[i]}
        for i, (start, stop) in enumerate(pairwise(bounds))
    )
    return _read(episodes, layout)


def read_saved(path: Path, layout: Layout) -> Fields:
    """Arrow or Parquet files with a row for each episode."""
    return _read(_rows(path), layout)


def _rows(path: Path) -> Iterator[dict[str, Any]]:
    files = [path]
    if path.is_dir():
        listed = read_json(path / "state.json")["_data_files"]
        files = [path / Path(entry["filename"]).name for entry in listed]
    budget = Budget(*files)
    for file in files:
        with file.open("rb") as opened:
            if path.is_dir():
                batches = require("pyarrow", _PURPOSE).ipc.open_stream(opened)
            else:
                batches = require("pyarrow.parquet", _PURPOSE).ParquetFile(opened).iter_batches(16)
            for batch in batches:
                batch.validate(full=True)
                budget.spend(batch.nbytes, file.name)
                names = [name for name in _NAMES if name in batch.schema.names]
                for row in range(len(batch)):
                    yield {name: _cell(batch[name][row : row + 1]) for name in names}


def _cell(cells: Any) -> Array:
    """The nested lists in a column of one row."""
    shape = []
    while hasattr(cells.type, "value_type"):
        shape.append(len(cells[0]))
        cells = cells.flatten()
    return np.asarray(cells.to_numpy(zero_copy_only=False).reshape(shape))
