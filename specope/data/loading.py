"""From a path or an object of any supported kind to a `Dataset`."""

import dataclasses
import errno
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import actions as action_checks
from specope.data import arrays, detection, further, objects, reloading, rereading
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.formats import (
    d3rlpy,
    d4rl,
    episodic,
    flat,
    imitation,
    lerobot,
    minari,
    native,
    npz,
    rl_unplugged,
    rlds,
    rllib,
    sb3,
    tfds,
    tianshou,
    timesteps,
    torchrl,
)
from specope.data.joining import join_datasets
from specope.data.record import FURTHER_COLUMNS, Unfollowed
from specope.data.spool import Fields
from specope.data.tables import read_table
from specope.data.tables.gaps import fill_gaps
from specope.data.tree import leaves
from specope.support.advice import Advice, Option

_COMMON = (
    "action_space",
    "discrete",
    "initial_observations",
    "propensities",
    "instruments",
    "outcomes",
    "action_features",
    "observation_names",
    "categories",
    "action_name",
    "action_labels",
    "missing",
    "one_step",
)
# Given as arrays, these are about the whole of a log that comes in parts.
_OF_THE_WHOLE = ("initial_observations", "propensities", "mask", "lengths", *FURTHER_COLUMNS)


def _read_saved(path: Path) -> Dataset:
    dataset = object.__new__(Dataset)  # It was checked before it was saved.
    vars(dataset).update(vars(native.read(path)))
    return dataset


def _read_splits(
    splits: Mapping[str, Any], layout: rlds.Layout, *, split: str | None = None
) -> Fields:
    chosen, notes = tfds.choose_splits([str(name) for name in splits], split)
    fields = rlds.read_episodes(chain.from_iterable(splits[name] for name in chosen), layout)
    return fields | {"notes": (*notes, *fields["notes"])}


# A reader's keyword-only parameters are its options, and so are the fields of a `layout`.
_READERS: dict[str, Callable[..., Fields | Dataset]] = {
    "Dataset": lambda dataset: dataset,
    "saved Dataset": _read_saved,
    "RLDS": tfds.read,
    "RLDS episodes": rlds.read_episodes,
    "RLDS splits": _read_splits,
    "RL Unplugged": rl_unplugged.read,
    "Minari": minari.read,
    "Minari episodes": minari.read_episodes,
    "d3rlpy": d3rlpy.read,
    "d3rlpy buffer": d3rlpy.read_buffer,
    "d3rlpy episodes": d3rlpy.read_episodes,
    "D4RL": d4rl.read,
    "RLlib": rllib.read,
    "TorchRL": torchrl.read,
    "LeRobot": lerobot.read,
    "npz": npz.read,
    "arrays": flat.read_mapping,
    "trajectories": episodic.read,
    "HDF5 episodes": episodic.read_groups,
    "Tianshou": tianshou.read,
    "imitation": imitation.read_saved,
    "imitation arrays": imitation.read_arrays,
    "imitation trajectories": imitation.read_objects,
    "Stable-Baselines3 buffer": sb3.read,
    "time steps": timesteps.read,
}


def load_dataset(source: Any, **options: Any) -> Dataset:
    """Read a log, detecting its format. Loading never runs code from a file.

    Args:
        source: A path to a table (such as CSV, Excel, JSON Lines or Parquet), RLDS, RL Unplugged,
            Minari, d3rlpy, D4RL, RLlib, TorchRL, LeRobot, Tianshou, robomimic, imitation, npz or a
            saved `Dataset`; a local Minari id; or, in memory, their episodes, batches and buffers,
            a Stable-Baselines3 replay buffer, a data frame, a dict of arrays, or dm_env time steps
            with their actions. A folder of like files, a pattern, or a list of paths, frames and
            `Dataset`s is read as one log.
        **options: Every format takes `action_space`, `discrete` and `initial_observations`, which
            override what the log says, and the other common options of docs/data.md. That page
            and docs/formats.md list the rest, as does the error for a wrong one.

    Raises:
        DataError: The log is damaged, ambiguous or unusable. It is a `ValueError`.
    """
    if isinstance(source, Dataset):
        return _read("Dataset", source, options)
    if (parts := detection.parts(source)) is not None:
        return _read_parts(parts, options)
    if isinstance(source, str | os.PathLike):
        path = detection.locate(source)
        with _blaming(path):
            kind, source = detection.path_kind(path)
            if kind != "table":
                return _read(kind, source, options)
    else:
        kind, source = objects.object_kind(source)
        if kind != "table":
            return _read(kind, source, options)
    return _read_tables(source, options)


def _read_parts(parts: list[Any], options: dict[str, Any]) -> Dataset:
    if paths := detection.rllib_paths(parts):
        with _blaming(Path(os.path.commonpath([path.absolute() for path in paths]))):
            return _read("RLlib", paths, options)
    if detection.are_tables(parts):
        return _read_tables(parts, options)
    once = {
        name: options.pop(name)
        for name in _OF_THE_WHOLE
        if name in options.keys() - further.named_in(options)
        and (name == "initial_observations" or not np.isscalar(options[name]))
    }
    titles = [
        str(part) if isinstance(part, str | os.PathLike) else f"log {number}"
        for number, part in enumerate(parts)
    ]
    logs = [load_dataset(part, **options) for part in parts]
    return _read("Dataset", join_datasets(logs, titles), once)


def _read_tables(source: Any, options: dict[str, Any]) -> Dataset:
    later = {name: options.pop(name, None) for name in reloading.AFTER_TABLES}
    return reloading.reload(read_table(source, **options), **later)


def as_dataset(source: Any) -> Dataset:
    """A `Dataset` from itself, a dict of its arguments, or whatever `load_dataset` takes."""
    return load_dataset(source)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Whatever a damaged file makes a library raise becomes one sentence that names the file."""
    try:
        yield
    except DataError as error:
        error.args = (Advice(f"{path}: {error}", quoting=error),)
        if isinstance(error, ImportError):
            error.msg = error.args[0]
        raise
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            problem = "There is no room to unpack it; point TMPDIR at a larger disk."
        elif isinstance(error, PermissionError | BlockingIOError):
            problem = "It cannot be opened; check its permissions, and that nothing is writing it."
        elif isinstance(error, MemoryError):
            problem = "It is damaged, or too large for this machine's memory."
        else:
            detail = " ".join(f"{type(error).__name__}: {error}".split())
            problem = f"It is cut off or damaged ({detail:.150}); copy or download it again."
        raise DataError(f"{path}: {problem}") from error


def _read(kind: str, source: Any, options: dict[str, Any]) -> Dataset:
    reader = _READERS[kind]
    parameters = inspect.signature(reader).parameters
    reader_options = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
    describe = parameters["layout"].annotation if "layout" in parameters else None
    layout = [field.name for field in dataclasses.fields(describe)] if describe else []
    known = list(dict.fromkeys([*reader_options, *layout, *_COMMON, *reloading.OPTIONS]))
    for name in options:
        if name not in known:
            raise DataError(
                f"This kind of log ({kind}) has no option `%s`; it takes {', '.join(known)}.",
                Option(name),
            )

    def given(names: Any) -> dict[str, Any]:
        return {name: options[name] for name in names if options.get(name) is not None}

    common = given(_COMMON)
    for name in common.keys() & {"propensities", *FURTHER_COLUMNS}:
        is_name = isinstance(common[name], str) or name in further.named_in(common)
        if is_name and name in (*reader_options, *layout):
            del common[name]  # The reader looks it up.
        else:
            options = options | {name: None}
    how = given(reloading.OPTIONS)
    if "n_envs" in how:
        options = options | {
            "time_limit": None
        }  # Steps are counted once the environments are apart.
    arguments = given(reader_options) | ({"layout": describe(**given(layout))} if describe else {})
    found = reader(source, **arguments)
    if isinstance(found, Dataset) and common:
        found = _fields_of(found)
    if not isinstance(found, Dataset):
        # Padding may hold what `Dataset` refuses, so rows are chosen first where they can be.
        first = {} if "initial_episode" in found else given(rereading.OPTIONS)
        found = _build(found, first, **common)
        how = {name: value for name, value in how.items() if name not in first}
    return reloading.reload(found, **how)


def _fields_of(dataset: Dataset) -> Fields:
    counted = 0 if dataset.unfollowed is None else len(dataset.unfollowed.rewards)
    more = {"initial_episode": dataset.initial_episode, "n_dropped": dataset.n_dropped - counted}
    return dataset.arguments() | more


def _build(
    fields: Fields,
    how: dict[str, Any],
    discrete: bool | None = None,
    missing: str | None = None,
    one_step: bool | None = None,
    **overrides: Any,
) -> Dataset:
    """The dataset that a reader found, with what the caller knows better."""
    tied, dropped = fields.pop("initial_episode", None), fields.pop("n_dropped", 0)
    may_be_labels = fields.pop("float_labels", False)
    if one_step not in (None, True, False):
        raise DataError(f"`%s` is {one_step!r:.60}, but must be true or false.", Option("one_step"))
    if discrete is not None:
        fields["action_space"] = None
    fields |= overrides
    stale: Fields = dict.fromkeys(overrides.keys() & FURTHER_COLUMNS)
    if stale and (lost := fields.get("unfollowed")) is not None:  # Its own were replaced too.
        found = Unfollowed(**lost) if isinstance(lost, Mapping) else Unfollowed(*lost)
        fields["unfollowed"] = found._replace(**stale)
    if discrete is False:
        fields["action_labels"] = None
    if fields.get("action_space") is None and fields.get("action_labels") is None:
        fields["actions"] = action_checks.retype(fields["actions"], discrete, may_be_labels)
    has_ids = fields.get("episode_id") is not None
    fields = rereading.reread(fields, **how)
    if one_step:
        fields, tied, dropped = _as_one_step(fields, overrides), None, 0
    dataset = Dataset(**(fields if missing is None else fill_gaps(fields, missing)))
    dataset.n_dropped += dropped
    dataset.ordered_by_ids &= has_ids
    if tied is not None and "initial_observations" not in overrides:
        tied = arrays.to_numbers(tied, "initial_episode").astype(np.int64)
        fits = tied.shape == (len(leaves(dataset.initial_observations)[0]),)
        if not fits or not -1 <= tied.min() <= tied.max() < dataset.n_episodes:
            raise DataError("`initial_episode` does not match the episodes. Leave it out.")
        dataset.initial_episode = tied
    return dataset


def _as_one_step(fields: Fields, overrides: dict[str, Any]) -> Fields:
    """Each row as an episode that terminates."""
    if fields.get("unfollowed") is not None:
        raise DataError(
            "This log was read as episodes, which left their last rows out. Pass `%s` when it is "
            "first read.",
            Option("one_step", True),
        )
    stale = {"next_observations", "truncated", "episode_id", "is_first", "steps"}
    stale |= {"initial_observations"} - overrides.keys()
    kept = {name: value for name, value in fields.items() if name not in stale}
    return kept | {"terminated": np.ones(len(fields["rewards"]), bool)}
