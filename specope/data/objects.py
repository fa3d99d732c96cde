"""Tell which kind of log an object in memory is."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from specope.data.errors import DataError
from specope.data.formats import (
    imitation,
    lerobot,
    rllib,
    tianshou,
    timesteps,
    torchrl_storage,
)
from specope.data.formats.paths import field_of
from specope.data.observations import columns_of


def is_table(source: Any) -> bool:
    """Whether it is a data frame, or offers its columns to Arrow."""
    return _has(source, "iloc", "columns") or _has(source, "__arrow_c_stream__")


def object_kind(source: Any) -> tuple[str, Any]:
    """The kind of an object in memory, and the object to give its reader.

    Objects are known by their attributes, so that none of their packages has to be imported.
    """
    if is_table(source):
        return "table", source
    if _has(source, tianshou.STEPS, "last_index"):
        return "Tianshou", source
    if _has(source, "iterate_episodes"):
        return "Minari episodes", source
    if _has(source, "episodes", "dataset_info"):
        return "d3rlpy buffer", source
    for name, module in (("TorchRL", torchrl_storage), ("RLlib", rllib), ("LeRobot", lerobot)):
        if module.holds(source):
            return name, source
    if _has(getattr(source, "replay_buffer", None), "pos", "full", "timeouts"):
        return "Stable-Baselines3 buffer", source  # The model knows how many steps it took.
    if _has(source, "replay_buffer"):
        return object_kind(source.replay_buffer)
    if _has(source, "pos", "full", "timeouts"):
        return "Stable-Baselines3 buffer", source
    if isinstance(source, Mapping):
        return _mapping_kind(source)
    if _has(source, "as_dataset", "info"):
        return "RLDS splits", source.as_dataset()
    is_sequence = isinstance(source, Iterable) and not _has(source, "read")
    if is_sequence and (kind := _sequence_kind(source)):
        return kind
    raise DataError(
        f"Cannot read a log from this {type(source).__name__}. Give a path, a `Dataset`, a dict "
        "of arrays, a data frame, RLDS or Minari episodes, a d3rlpy, TorchRL, Tianshou or "
        "Stable-Baselines3 replay buffer, a tensor dict, RLlib's batches, imitation's "
        "trajectories, or dm_env time steps with their actions."
    )


def _mapping_kind(source: Mapping[Any, Any]) -> tuple[str, Any]:
    if imitation.holds(source, "indices"):
        return "imitation arrays", source
    if "steps" in source and not any(map(field_of, source.keys() - {"episode_id"})):
        return "RLDS episodes", [source]
    if {"is_last", "is_terminal"} & set(source):
        return "RLDS episodes", [source]
    for key in ("timesteps", "time_steps"):
        if "actions" in source and timesteps.holds_time_steps(source.get(key)):
            return "time steps", (source[key], source["actions"])
    are_splits = "train" in source or any(_has(part, "element_spec") for part in source.values())
    if are_splits and not any(map(field_of, source)):
        return "RLDS splits", source
    return "arrays", source


def _sequence_kind(source: Any) -> tuple[str, Any] | None:
    if getattr(source, "ndim", 1) == 0:
        return None
    if _has(source, "element_spec") and "steps" not in source.element_spec:
        return "RLDS episodes", [source]
    rest = iter(source)
    try:
        first = next(rest)
    except StopIteration:
        raise DataError("The log is empty: it holds no episodes. Give at least one step.") from None
    items = chain([first], rest)  # A generator can be read only once.
    if torchrl_storage.holds(first):
        return "TorchRL", items
    if rllib.holds(first):
        return "RLlib", items
    if timesteps.holds_time_steps(first):
        return "time steps", items
    if _has(first, "obs", "acts", "terminal"):
        return "imitation trajectories", items
    if _has(first, "observations", "terminations"):
        return "Minari episodes", items
    if _has(first, "observations", "terminated"):
        return "d3rlpy episodes", items
    if isinstance(first, list | tuple) and first and isinstance(first[0], Mapping):
        is_rlds = {"is_first", "is_last", "is_terminal"} & set(first[0])
        return ("RLDS episodes", items) if is_rlds else None
    if not isinstance(first, Mapping):
        return None
    marks = [first[key] for key in ("is_last", "is_terminal") if key in first]
    if "steps" in first or (marks and getattr(marks[0], "shape", isinstance(marks[0], list))):
        return "RLDS episodes", items
    if marks:
        return "RLDS episodes", [items]
    rewards = [value for key, value in first.items() if field_of(key) == "rewards"]
    if (
        rewards
        and not isinstance(rewards[0], list | tuple)
        and not getattr(rewards[0], "shape", ())
    ):
        return "arrays", columns_of(list(items), "the log")
    return "trajectories", items


def _has(source: Any, *names: str) -> bool:
    return all(hasattr(source, name) for name in names)
