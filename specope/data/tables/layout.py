"""The record that `write_table` leaves in a table, of what columns alone cannot say."""

import itertools
import json
import math
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow.compute as pc

from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.formats.common import check_version, space_from_json, space_to_json
from specope.data.limits import check_depth
from specope.data.tables.groups import Group
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.data.tree import Tree

LAYOUT_NAME = "specope_layout"
VERSION = 1


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each number of an array: `obs_0`, or `obs/goal[0]` where a key could end so."""
    mark = "[{}]" if "/" in name else "_{}"
    return [name + (mark * len(shape)).format(*i) for i in itertools.product(*map(range, shape))]


def part_name(name: str, key: Any) -> str:
    """The name of one part of a dict or tuple."""
    return f"{name}/{quote(str(key), safe='')}"


def describe(dataset: Dataset, rows: int) -> str:
    """The record for a table of `rows` rows that holds `dataset`."""
    return json.dumps(
        {
            "version": VERSION,
            "rows": rows,
            "observations": _describe_tree(dataset.observations),
            "actions": _describe_tree(dataset.actions),
            "action_space": space_to_json(dataset.action_space),
            "n_actions": dataset.n_actions,
            "n_dropped": dataset.n_dropped,
            "interleaved": bool((np.diff(dataset.episode_id) < 0).any()),
            "notes": dataset.notes,
        }
    )


def _describe_tree(tree: Tree) -> dict[str, Any]:
    if isinstance(tree, dict):
        keys = [key if isinstance(key, int) else str(key) for key in tree]
        return {"keys": keys, "parts": [_describe_tree(part) for part in tree.values()]}
    if isinstance(tree, tuple):
        return {"parts": [_describe_tree(part) for part in tree]}
    return {"dtype": tree.dtype.name, "shape": tree.shape[1:]}


@dataclass(frozen=True)
class Layout:
    """A record read back. `groups` holds the columns of the observations and the actions."""

    groups: dict[str, Tree]
    rows: int
    action_space: Any
    n_actions: int | None
    n_dropped: int
    interleaved: bool
    notes: tuple[str, ...]

    def complete(self, options: TableOptions) -> TableOptions:
        """The options, with what the record knows where they are silent."""
        if options.discrete is not None or options.action_space is not None:
            return options
        return replace(options, discrete=self.n_actions is not None, action_space=self.action_space)

    def restore(self, dataset: Dataset, rows: int) -> None:
        """Give back what was known of the log before it was written."""
        dataset.notes = tuple(dict.fromkeys(self.notes + dataset.notes))
        if dataset.action_space is None and dataset.n_actions and self.n_actions:
            dataset.n_actions = max(dataset.n_actions, self.n_actions)
        if rows == self.rows:
            dataset.n_dropped += self.n_dropped


def take_layout(sheet: Sheet, options: TableOptions) -> Layout | None:
    """Remove the record from the sheet. None if there is none, or it no longer fits the columns."""
    text = sheet.layout
    if LAYOUT_NAME in sheet.names:
        column = sheet.names.index(LAYOUT_NAME)
        text = next(filter(None, pc.unique(sheet.columns.pop(column)).to_pylist()), None)
        del sheet.names[column]
    if text is None:
        return None
    try:
        record = json.loads(text)
        check_version(record["version"], VERSION)
        if sheet.lines is not None and len(sheet) < record["rows"]:
            raise DataError(
                f"The file has {len(sheet):,} of the {record['rows']:,} rows that were written, so "
                "it is cut off. Export it again, or, if you removed rows on purpose, remove the "
                f"column {LAYOUT_NAME!r} too."
            )
        return _parse(record, sheet, options)
    except DataError:
        raise
    except (ValueError, TypeError, KeyError, AssertionError, RecursionError) as error:
        raise DataError(
            f"The table's {LAYOUT_NAME!r} record is damaged ({error!r:.80}). Write the table "
            "again, or remove the record."
        ) from error


class _ColumnsChangedError(Exception):
    """A recorded column is not in the table."""


def _parse(record: dict[str, Any], sheet: Sheet, options: TableOptions) -> Layout | None:
    places = {name: column for column, name in enumerate(sheet.names)}
    fields = {"observations": "obs", "next_observations": "next_obs", "actions": "action"}
    if any(getattr(options, role) is not None for role in fields):
        return None
    try:
        groups = {
            role: _groups(record[role.removeprefix("next_")], name, places, 0)
            for role, name in fields.items()
        }
    except _ColumnsChangedError:
        return None
    return Layout(
        groups,
        int(record["rows"]),
        space_from_json(record["action_space"]),
        None if record["n_actions"] is None else int(record["n_actions"]),
        int(record["n_dropped"]),
        bool(record["interleaved"]),
        tuple(map(str, record["notes"])),
    )


def _groups(spec: dict[str, Any], name: str, places: dict[str, int], depth: int) -> Tree:
    check_depth(depth, name)
    if "parts" in spec:
        keys = spec.get("keys", range(len(spec["parts"])))
        parts = {
            key: _groups(part, part_name(name, key), places, depth + 1)
            for key, part in zip(keys, spec["parts"], strict=True)
        }
        return parts if "keys" in spec else tuple(parts.values())
    shape, dtype = tuple(map(int, spec["shape"])), np.dtype(spec["dtype"])
    if dtype.kind not in "biuf" or min(shape, default=1) < 1:
        raise ValueError(spec)
    is_split = name not in places and math.prod(shape) <= len(places)
    wanted = column_names(name, shape) if is_split else [name]
    if not places.keys() >= set(wanted):
        raise _ColumnsChangedError
    return Group(tuple(places[column] for column in wanted), shape, dtype.name)
