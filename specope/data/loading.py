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
from specope.data import arrays, detection
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.formats import (
    d3rlpy,
    d4rl,
    flat,
    minari,
    native,
    npz,
    rl_unplugged,
    rlds,
    sb3,
    tfds,
    timesteps,
)
from specope.data.spool import Fields
from specope.data.tables import read_table
from specope.data.tree import leaves

_COMMON = (
    "action_space",
    "discrete",
    "initial_observations",
    "propensities",
    "observation_names",
    "categories",
    "action_name",
    "action_labels",
)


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
    "npz": npz.read,
    "arrays": flat.read_mapping,
    "trajectories": flat.read_trajectories,
    "Stable-Baselines3 buffer": sb3.read,
    "time steps": timesteps.read,
}


def load_dataset(source: Any, **options: Any) -> Dataset:
    """Read a log, detecting its format. Loading never runs code from a file.

    Args:
        source: A path to RLDS, RL Unplugged, Minari, d3rlpy, D4RL, npz, CSV, Parquet or a saved
            `Dataset`, or a directory with one of those in it; a local Minari id; or, in memory,
            RLDS episodes, a `MinariDataset`, a d3rlpy or Stable-Baselines3 replay buffer, a data
            frame, a dict of arrays, or dm_env time steps with their actions.
        **options: Every format takes `action_space`, `discrete` and `initial_observations`, which
            override what the log says. docs/data.md and docs/tables.md list the others, and so
            does the error for an unknown one.

    Raises:
        DataError: The log is damaged, ambiguous or unusable. It is a `ValueError`.
    """
    if isinstance(source, Dataset):
        return _read("Dataset", source, options)
    if isinstance(source, str | os.PathLike):
        path = detection.locate(source)
        with _blaming(path):
            kind, source = detection.path_kind(path)
            if kind != "table":
                return _read(kind, source, options)
    else:
        kind, source = detection.object_kind(source)
        if kind != "table":
            return _read(kind, source, options)
    return read_table(source, **options)


def as_dataset(source: Any) -> Dataset:
    """A `Dataset` from itself, a dict of its arguments, or whatever `load_dataset` takes."""
    return load_dataset(source)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Whatever a damaged file makes a library raise becomes one sentence that names the file."""
    try:
        yield
    except DataError as error:
        error.args = (f"{path}: {error}",)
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
    own = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
    layout = [f.name for f in dataclasses.fields(rlds.Layout)] if "layout" in parameters else []
    known = [*own, *layout, *_COMMON]
    for name in options:
        if name not in known:
            raise DataError(
                f"This kind of log ({kind}) has no option `{name}`; it takes {', '.join(known)}."
            )

    def given(names: Any) -> dict[str, Any]:
        return {name: options[name] for name in names if options.get(name) is not None}

    arguments = given(own) | ({"layout": rlds.Layout(**given(layout))} if layout else {})
    found = reader(source, **arguments)
    if isinstance(found, Dataset):
        if not given(_COMMON):
            return found
        found = _fields_of(found)
    return _build(found, **given(_COMMON))


def _fields_of(dataset: Dataset) -> Fields:
    counted = 0 if dataset.unfollowed is None else len(dataset.unfollowed.rewards)
    more = {"initial_episode": dataset.initial_episode, "n_dropped": dataset.n_dropped - counted}
    return dataset.arguments() | more


def _build(fields: Fields, discrete: bool | None = None, **overrides: Any) -> Dataset:
    """The dataset that a reader found, with what the caller knows better."""
    tied, dropped = fields.pop("initial_episode", None), fields.pop("n_dropped", 0)
    may_be_labels = fields.pop("float_labels", False)
    if discrete is not None:
        fields["action_space"] = None
    fields |= overrides
    if discrete is False:
        fields["action_labels"] = None
    if fields.get("action_space") is None and fields.get("action_labels") is None:
        fields["actions"] = action_checks.retype(fields["actions"], discrete, may_be_labels)
    dataset = Dataset(**fields)
    dataset.n_dropped += dropped
    if tied is not None and "initial_observations" not in overrides:
        tied = arrays.to_numbers(tied, "initial_episode").astype(np.int64)
        fits = tied.shape == (len(leaves(dataset.initial_observations)[0]),)
        if not fits or not -1 <= tied.min() <= tied.max() < dataset.n_episodes:
            raise DataError("`initial_episode` does not match the episodes. Leave it out.")
        dataset.initial_episode = tied
    return dataset
