"""The record that `write_table` leaves in a table, of what columns alone cannot say."""

import itertools
import json
import math
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow.compute as pc

from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.formats.common import check_version
from specope.data.limits import check_depth
from specope.data.names import to_labels
from specope.data.record import NAMING
from specope.data.spaces import space_from_json, space_to_json
from specope.data.tables.cells import Cells
from specope.data.tables.groups import Group
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.data.tree import Tree

LAYOUT_NAME = "specope_layout"
VERSION = 3
# The columns that hold a log's own `steps`, where they are not a count of its rows, and `times`.
STEPS, TIMES = "logged_step", "logged_time"


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each number of an array: `obs_0`, or `obs/goal[0]` where a key could end so."""
    mark = "[{}]" if "/" in name else "_{}"
    return [name + (mark * len(shape)).format(*i) for i in itertools.product(*map(range, shape))]


def part_name(name: str, key: Any) -> str:
    """The name of one part of a dict or tuple."""
    return f"{name}/{quote(str(key), safe='')}"


def describe(dataset: Dataset, actions: Array, rows: int) -> str:
    """The record for a table of `rows` rows that holds `dataset`, with actions like `actions`."""
    listed = 0 if dataset.unfollowed is None else len(dataset.unfollowed.rewards)
    features = dataset.action_features
    return json.dumps(
        {
            "version": VERSION,
            "rows": rows,
            "observations": _describe_tree(dataset.observations),
            "actions": _describe_tree(actions),
            "action_space": space_to_json(dataset.action_space),
            "n_actions": dataset.n_actions,
            "n_dropped": dataset.n_dropped - listed,
            "interleaved": bool((np.diff(dataset.episode_id) < 0).any()),
            "notes": dataset.notes,
            "naming": dataset.naming(),
            "has_own_starts": dataset.initial_episode is not None,
            "has_steps": dataset.steps is not None,
            "instruments": 0 if dataset.instruments is None else dataset.instruments.shape[1],
            "outcomes": list(dataset.outcomes or ()),
            "action_features": None if features is None else features.tolist(),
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
    naming: dict[str, Any]
    has_initial_episode: bool
    has_steps: bool
    clock_columns: Sheet  # The columns `STEPS` and `TIMES`, if the table has them.
    further: dict[str, Any]  # The options `instruments`, `outcomes` and `action_features`.

    def complete(self, sheet: Sheet, options: TableOptions) -> TableOptions:
        """The options, with what the record knows where they are silent."""
        if options.propensities is None and "propensities" in sheet.names:
            options = replace(options, propensities="propensities")
        silent = {k: v for k, v in self.further.items() if v and getattr(options, k) is None}
        options = replace(options, **silent)
        if options.discrete is not None or options.action_space is not None:
            return options
        return replace(options, discrete=self.n_actions is not None, action_space=self.action_space)

    def keywords(self, found: dict[str, Any], rows: Array, options: TableOptions) -> dict[str, Any]:
        """The keywords of `Dataset` for `rows`, where the record knows better than the columns."""
        found = found | {"steps": found["steps"] if self.has_steps else None}
        cells = Cells(self.clock_columns, (), ".")
        for column, name in enumerate(self.clock_columns.names):
            values, missing = (part[rows] for part in cells.scalars(column))
            if name == STEPS:
                found["steps"] = values
            else:
                found["times"] = np.where(missing, np.nan, values)
        if options.observation_names is None:
            found |= {key: self.naming[key] for key in ("observation_names", "categories")}
        return found | {"action_name": options.action_name or self.naming["action_name"]}

    def restore(self, dataset: Dataset, rows: int) -> None:
        """Give back what was known of the log before it was written."""
        dataset.notes = tuple(dict.fromkeys(self.notes + dataset.notes))
        if dataset.action_space is None and dataset.n_actions and self.n_actions:
            dataset.n_actions = max(dataset.n_actions, self.n_actions)
        labels = self.naming["action_labels"]
        if labels and dataset.action_labels is None and dataset.n_actions == len(labels):
            dataset.action_labels = labels
        if rows == self.rows:
            dataset.n_dropped += self.n_dropped


def is_whole_log(sheet: Sheet) -> bool:
    """Whether `write_table` wrote the sheet, as against a piece of such a table or any other."""
    try:
        return bool(json.loads(_record_in(sheet))["rows"] == len(sheet))
    except (ValueError, TypeError, KeyError, RecursionError):
        return False


def _record_in(sheet: Sheet) -> Any:
    if LAYOUT_NAME not in sheet.names:
        return sheet.layout
    cells = sheet.columns[sheet.names.index(LAYOUT_NAME)]
    return next(filter(None, pc.unique(cells).to_pylist()), None)


def take_layout(sheet: Sheet, options: TableOptions) -> Layout | None:
    """Remove the record from the sheet. None if there is none, or it no longer fits the columns."""
    text = _record_in(sheet)
    sheet.remove([LAYOUT_NAME])
    if text is None:
        return None
    try:
        record = json.loads(text)
        check_version(record["version"], VERSION)
        if sheet.from_text and len(sheet) < record["rows"]:
            raise DataError(
                f"The file has {len(sheet):,} of the {record['rows']:,} rows that were written, so "
                "it is cut off. Export it again, or, if you removed rows on purpose, remove the "
                f"column {LAYOUT_NAME!r} too."
            )
        return _parse(record, sheet, options)
    except DataError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        AssertionError,
        RecursionError,
    ) as error:
        raise DataError(
            f"The table's {LAYOUT_NAME!r} record is damaged ({error!r:.80}). Write the table "
            "again, or remove the record."
        ) from error


class _ColumnsChangedError(Exception):
    """A recorded column is not in the table."""


def _parse(record: dict[str, Any], sheet: Sheet, options: TableOptions) -> Layout | None:
    clock_columns = sheet.remove([STEPS, TIMES])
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
    naming = {key: record.get("naming", {}).get(key) for key in NAMING}
    if naming["action_labels"] is not None:
        naming["action_labels"] = to_labels(naming["action_labels"], "action_labels")
    return Layout(
        groups,
        int(record["rows"]),
        space_from_json(record["action_space"]),
        None if record["n_actions"] is None else int(record["n_actions"]),
        int(record["n_dropped"]),
        bool(record["interleaved"]),
        tuple(map(str, record["notes"])),
        naming,
        bool(record.get("has_own_starts")),
        bool(record.get("has_steps")),
        clock_columns,
        _further(record, sheet),
    )


def _further(record: dict[str, Any], sheet: Sheet) -> dict[str, Any]:
    """Those of the recorded instruments and outcomes whose columns are left, and the features."""
    width = min(int(record.get("instruments", 0)), len(sheet.names))
    outcomes = {name: part_name("outcomes", name) for name in record.get("outcomes", ())}
    return {
        "instruments": [n for n in column_names("instruments", (width,)) if n in sheet.names],
        "outcomes": {name: column for name, column in outcomes.items() if column in sheet.names},
        "action_features": record.get("action_features"),
    }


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
