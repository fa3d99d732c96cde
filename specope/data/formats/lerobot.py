"""LeRobot's datasets, in the v2 and v3 layouts: Parquet files under data/, described by
meta/info.json. LeRobot itself is not needed, and no hub is asked."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays, chunking
from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.formats import common, flat
from specope.data.formats.paths import Layout
from specope.data.limits import Budget, read_json
from specope.data.spool import Fields, TreeSpool
from specope.data.tree import named_leaves
from specope.support.advice import Advice, Option

INFO = "meta/info.json"

_FLAGS = ("done", "terminated", "truncated", "success")
_INDICES = {key: {"dtype": "int64", "shape": [1]} for key in ("episode_index", "frame_index")}
_ROWS_AT_ONCE = 4096


def holds(item: Any) -> bool:
    """Whether an object is a `LeRobotDataset`."""
    return all(hasattr(item, name) for name in ("root", "meta", "repo_id"))


def is_folder(path: Path) -> bool:
    """Whether a folder holds a LeRobot dataset."""
    return (path / INFO).is_file()


def read(
    source: Any,
    *,
    observations: str | Sequence[str] | None = None,
    actions: str | Sequence[str] = "action",
    rewards: Any = "next.reward",
    propensities: Any = None,
    episodes_end: str | None = None,
    time_limit: int | None = None,
) -> Fields:
    """Read a dataset's folder, or the chosen episodes of a `LeRobotDataset`.

    Args:
        source: The folder or the object.
        observations: A feature, or several, which give a dict. By default, every feature under
            `observation.` that is not a video or an image.
        actions: A feature, or several, which are joined into one vector.
        rewards: A feature, or an array with a reward for each frame, by episode and frame.
        propensities: A feature.
        episodes_end: "terminated" or "truncated": what the end of an episode is.
        time_limit: The number of frames at which an episode times out.
    """
    root = source if isinstance(source, Path) else Path(source.root)
    info = read_json(root / INFO)
    if "features" not in info:
        raise DataError(f"{INFO} lists no `features`; load the folder data/ as a table instead.")
    features, notes = info["features"] | _INDICES, []
    usable = {name: about for name, about in features.items() if _dtype(about) is not None}
    if observations is None:
        seen = [name for name in features if name.startswith("observation")]
        observed = [name for name in seen if name in usable and usable[name]["dtype"] != "image"]
        if left_out := [name for name in seen if name not in observed]:
            notes.append(
                f"The videos, images and texts {left_out} were left out of the observations. If "
                "the policy or the reward depends on what only they show, the estimate is biased."
            )
    else:
        observed = [observations] if isinstance(observations, str) else list(observations)
    if isinstance(rewards, str) and rewards == "next.reward" and rewards not in features:
        rewards = "reward" if "reward" in features else _no_rewards(usable)
    acted = [actions] if isinstance(actions, str) else list(actions)
    named = {"rewards": rewards, "propensities": propensities}
    named = {option: name for option, name in named.items() if isinstance(name, str)}
    common.check_paths({"observations": observed, "actions": acted} | named, usable)
    if info.get("total_tasks", 1) > 1 and "task_index" not in observed:
        notes.append(
            Advice(
                f"The episodes have {info['total_tasks']} different tasks, which the observations "
                "do not tell apart. To add the task, list `task_index` in the option `%s`.",
                Option("observations"),
            )
        )

    wanted = [*observed, *acted, *named.values(), *(f"next.{flag}" for flag in _FLAGS)]
    wanted += _INDICES
    chosen = getattr(source, "episodes", None)
    columns = _frames(root, {name: usable[name] for name in wanted if name in usable}, info, chosen)
    n, parts = len(columns["frame_index"]), [columns[name] for name in acted]
    state = {name.removeprefix("observation."): name for name in observed}
    is_one = len(observed) == 1 and (observations is None or isinstance(observations, str))
    found = {
        "observations": columns[observed[0]]
        if is_one
        else {k: columns[v] for k, v in state.items()},
        "actions": parts[0] if len(parts) == 1 else chunking.flatten(parts, n),
        "rewards": rewards,
        "episode_id": columns["episode_index"],
        "steps": columns["frame_index"],
        "observation_names": _names({key: usable[name] for key, name in state.items()}),
    }
    found |= {option: columns[name] for option, name in named.items()}
    if len(arrays.to_numbers(found["rewards"], "rewards").reshape(-1)) != n:
        raise DataError(f"`rewards` must have one number for each of the {n:,} frames.")
    found |= _endings(columns, notes, is_told=bool(episodes_end or time_limit))
    fields = flat.read_mapping(found, Layout(episodes_end=episodes_end, time_limit=time_limit))
    return fields | {"notes": (*notes, *fields.get("notes", ()))}


def _no_rewards(features: Mapping[str, Any]) -> str:
    raise DataError(
        "It has no `next.reward`, as is usual for demonstrations. Pass the option `%s`: one of the "
        f"features {list(features)[:30]}, or an array with a reward for each frame.",
        Option("rewards"),
    )


def _dtype(feature: Mapping[str, Any]) -> np.dtype[Any] | None:
    """None for a feature that is not numbers in the Parquet files."""
    name = "uint8" if feature["dtype"] == "image" else feature["dtype"]
    return np.dtype(name) if name.rstrip("0123468") in ("bool", "int", "uint", "float") else None


def _names(features: dict[str, Mapping[str, Any]]) -> list[str] | None:
    """A name for each number of an observation, if the dataset gives them all."""
    found = []
    for key, _ in named_leaves(dict.fromkeys(features)):
        names, width = features[key].get("names"), math.prod(features[key]["shape"])
        if isinstance(names, dict):  # As in {"motors": [...]}.
            names = [name for group in names.values() if isinstance(group, list) for name in group]
        names = names or [key] * (width == 1)
        if len(names) != width:
            return None
        found += [(key, str(name)) for name in names]
    for names in ([name for _, name in found], [f"{key}.{name}" for key, name in found]):
        if len(set(names)) == len(names):
            return names
    return None


def _frames(
    root: Path, features: Mapping[str, Any], info: Mapping[str, Any], episodes: Any
) -> dict[str, Array]:
    """The features of all frames, or of those of some episodes, by episode and frame."""
    parquet = require("pyarrow.parquet", "Reading LeRobot's datasets")
    files = sorted((root / "data").rglob("*.parquet"), key=common.by_number)
    files = [file for file in files if not file.name.startswith(".")]
    spool, budget = TreeSpool(""), Budget(*files)
    for path in files:
        with parquet.ParquetFile(path) as file:
            if missing := sorted(features.keys() - set(file.schema_arrow.names)):
                raise DataError(f"{path.name} lacks {missing}, which {INFO} lists.")
            for rows in file.iter_batches(_ROWS_AT_ONCE, columns=list(features)):
                rows.validate(full=True)
                budget.spend(rows.nbytes, path.name)
                spool.append(
                    {k: _array(rows[k], about, k, budget) for k, about in features.items()}
                )
    columns = spool.finish() or {"episode_index": np.zeros(0), "frame_index": np.zeros(0)}
    ids, frames = columns["episode_index"], columns["frame_index"]
    order = np.lexsort((frames, ids))
    if episodes is not None:
        order = order[np.isin(ids[order], episodes)]
    elif len(ids) != info.get("total_frames", len(ids)):
        raise DataError(
            f"It holds {len(ids):,} frames where {INFO} lists {info['total_frames']:,}; copy or "
            "download the dataset again, or pass a `LeRobotDataset` of some of its episodes."
        )
    if not len(order):
        raise DataError("The log is empty: there are no frames under data/.")
    gaps = (np.diff(ids[order]) == 0) & (np.diff(frames[order]) != 1)
    if gaps.any():
        row = order[gaps.argmax()]
        raise DataError(
            f"In episode {ids[row]}, frame {frames[row]} is repeated or not followed by the next. "
            "Copy the dataset again, or load its Parquet files as a table."
        )
    if len(order) == len(ids) and (np.diff(order) == 1).all():
        return columns
    return {name: arrays.gather(column, order) for name, column in columns.items()}


def _array(column: Any, feature: Mapping[str, Any], name: str, budget: Budget) -> Array:
    n, shape = len(column), tuple(feature["shape"])
    if feature["dtype"] == "image":
        return common.decode_images(
            column.field("bytes").to_pylist(), (-1,) * 3, "u1", name, budget
        )
    column = getattr(column, "storage", column)
    while hasattr(column.type, "value_type") and not column.null_count:
        column = column.flatten()
    if column.null_count or len(column) != n * math.prod(shape):
        raise DataError(f"`{name}` has gaps, or is not of the shape {shape} that {INFO} gives it.")
    values: Array = column.to_numpy(zero_copy_only=False)
    is_scalar = shape == (1,) and not name.startswith("observation")
    return values.reshape(n, *(() if is_scalar else shape))


def _endings(columns: Mapping[str, Array], notes: list[str], *, is_told: bool) -> Fields:
    """A flag counts on an episode's last frame only: some datasets raise it a frame early."""
    last = np.r_[np.diff(columns["episode_index"]) != 0, True]
    flags = {
        flag: arrays.to_flags(columns[f"next.{flag}"], f"next.{flag}", len(last)) & last
        for flag in _FLAGS
        if f"next.{flag}" in columns
    }
    success = flags.pop("success", np.zeros(len(last), bool))
    if not flags and not is_told:
        notes.append(
            Advice(
                "It has no `next.done`, so every episode was read as cut off while the task went "
                "on. If episodes truly end, pass `%s`.",
                Option("episodes_end", "terminated"),
            )
        )
        return {"truncated": last}
    if is_told or flags.keys() != {"done"}:
        return flags
    ended, note = common.settle_endings(last, columns["frame_index"], flags["done"], success)
    notes += [note] * bool(flags["done"].any())
    return {"terminated": ended}
