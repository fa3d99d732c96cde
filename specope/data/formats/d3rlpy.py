"""d3rlpy 2.x: the files of `ReplayBuffer.dump`, and buffers in memory. Neither keeps the final
observation of an episode."""

from collections.abc import Iterable
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from specope.data import arrays
from specope.data.formats.hdf5 import open_archive
from specope.data.spaces import space_from_json
from specope.data.spool import Collector, Fields


def read(path: Path) -> Fields:
    """Read a file, an episode at a time."""
    collector = Collector()
    with open_archive(path) as archive:
        root = archive.root
        names = set(root)
        for i in range(int(archive.get(root, "num_episodes"))):
            parts = takewhile(names.__contains__, (f"observations_{i}_{j}" for j in count()))
            observations = tuple(archive.get(root, name) for name in parts)
            collector.add(
                observations or archive.get(root, f"observations_{i}"),
                *(archive.get(root, f"{key}_{i}") for key in ("actions", "rewards", "terminated")),
                has_final=False,
            )
    return _finish(collector)


def read_episodes(episodes: Iterable[Any]) -> Fields:
    """Read `d3rlpy.dataset.Episode` objects."""
    collector = Collector()
    for episode in episodes:
        parts = episode.observations
        observations = tuple(parts) if isinstance(parts, list) else parts
        collector.add(
            observations, episode.actions, episode.rewards, episode.terminated, has_final=False
        )
    return _finish(collector)


def _finish(collector: Collector) -> Fields:
    fields = collector.finish()
    actions = fields["actions"]
    if actions.size > len(actions) and actions.dtype.kind != "f":
        fields["actions"] = arrays.cast(actions, float)
    return fields | {"float_labels": True}


def read_buffer(buffer: Any) -> Fields:
    """Read an `MDPDataset` or a `ReplayBuffer`, which also knows its kind of action."""
    fields = read_episodes(buffer.episodes)
    info, actions = buffer.dataset_info, fields["actions"]
    if info.action_space.name != "DISCRETE":
        fields["float_labels"] = False
        fields["actions"] = actions if actions.dtype.kind == "f" else arrays.cast(actions, float)
    elif actions.size == len(actions) and 0 <= actions.min() <= actions.max() < info.action_size:
        fields["action_space"] = space_from_json({"type": "Discrete", "n": info.action_size})
    picker = type(buffer.transition_picker).__name__
    if picker != "BasicTransitionPicker":
        fields["notes"] += (
            f"The buffer's {picker} was not applied: the log holds the steps as they were stored. "
            "If the policy expects stacked frames, stack them first.",
        )
    return fields
