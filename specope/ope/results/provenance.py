"""Where a result came from."""

import dataclasses
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from specope.data import Dataset
from specope.data.record import FURTHER_COLUMNS
from specope.data.tree import leaves, named_leaves
from specope.support.digests import digest
from specope.version import __version__


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What it takes to make a result again.

    Attributes:
        fingerprint: Of the log's transitions, start states, instruments, outcomes and action
            features. It does not depend on the file.
        date: The day of the evaluation, as in 2025-03-31.
        version: Of specope.
        settings: Those that differ from their defaults. An object is known by its class.
        log: The name of the log's file, if the call was given one.
        policy: The policy's name in a comparison or on the command line.
        columns: The names of the observation's columns, if the log has any.
        actions: What the log calls each action, or each part of one, if it has names for them.
    """

    fingerprint: str
    date: str
    version: str
    seed: int
    settings: Mapping[str, Any]
    log: str | None = None
    policy: str | None = None
    columns: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()

    @classmethod
    def of(cls, dataset: Dataset, source: object = None) -> Self:
        """Of any result on this log today. `source` is what the user gave as the log."""
        return cls(
            fingerprint=fingerprint_of(dataset),
            date=datetime.datetime.now().astimezone().date().isoformat(),
            version=__version__,
            seed=0,
            settings={},
            log=Path(source).name if isinstance(source, str | Path) else None,
            columns=dataset.observation_names or (),
            actions=_action_names(dataset),
        )

    def under(self, seed: int, settings: object = None) -> Self:
        """`settings` is a dataclass, or anything else if there are none to tell of."""
        fields = dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ()
        given = {f.name: (_shown(getattr(settings, f.name)), _shown(f.default)) for f in fields}
        changed = {name: shown for name, (shown, default) in given.items() if shown != default}
        return dataclasses.replace(self, seed=seed, settings=changed)


def _action_names(dataset: Dataset) -> tuple[str, ...]:
    if dataset.action_labels:
        return tuple(map(dataset.describe_action, range(len(dataset.action_labels))))
    if (form := dataset.action_form) is not None:
        return tuple(form.names)
    return () if dataset.action_name is None else (dataset.action_name,)


def fingerprint_of(dataset: Dataset) -> str:
    trees = dataset.observations, dataset.next_observations, dataset.initial_observations
    columns = dataset.actions, dataset.rewards, dataset.terminated, dataset.episode_id
    further = {name: getattr(dataset, name) for name in (*FURTHER_COLUMNS, "action_features")}
    present = [named_leaves(tree, name) for name, tree in further.items() if tree is not None]
    return digest([leaves(tree) for tree in trees], columns, *present)[:16]


def _shown(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, tuple | list):
        return [_shown(item) for item in value]
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    return value if isinstance(value, str | int | float | None) else f"a {type(value).__name__}"
