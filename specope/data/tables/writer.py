"""Lay a `Dataset` out as a table, a row a step."""

import bz2
import gzip
import lzma
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv as arrow_csv

from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.record import FURTHER_COLUMNS
from specope.data.rows import end_rows
from specope.data.tables.delimited import MAX_COLUMNS
from specope.data.tables.layout import LAYOUT_NAME, STEPS, TIMES, column_names, describe, part_name
from specope.data.tables.text import MAX_LINE_BYTES
from specope.data.tree import Tree, leaves, take, tree_map
from specope.learn.returns import elapsed_steps

BATCH_BYTES = 1 << 25
WIDEST_SPLIT = 64  # In Parquet, an array of more numbers than this is one column of lists.

_COMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def write_parquet(dataset: Dataset, path: Path) -> None:
    """Write Parquet, with checksums so that damage is found on reading."""
    record, batches = _tabulate(dataset, WIDEST_SPLIT)
    first = next(batches)
    schema = first.schema.with_metadata({LAYOUT_NAME: record})
    with pq.ParquetWriter(str(path), schema, write_page_checksum=True) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch)


def write_delimited(dataset: Dataset, path: Path, delimiter: str, compression: str) -> None:
    """Write text. The layout goes in the first cell of a last column, so it stays a plain table."""
    if 2 * sum(leaf[0].size for leaf in leaves(dataset.observations)) > MAX_COLUMNS - 1000:
        raise DataError("The observations are too large for a text table. Write Parquet instead.")
    record, batches = _tabulate(dataset, MAX_COLUMNS)
    if dataset.action_features is not None and len(record) > MAX_LINE_BYTES // 2:
        raise DataError("The `action_features` are too many for a text table. Write Parquet.")
    with _COMPRESSORS.get(compression, open)(path, "wb") as file:
        for number, batch in enumerate(batches):
            cells = [None if number else record] + [None] * (len(batch) - 1)
            batch = batch.append_column(LAYOUT_NAME, pa.array(cells, pa.string()))
            if not number:
                file.write((delimiter.join(batch.column_names) + "\n").encode())
            style = arrow_csv.WriteOptions(include_header=False, delimiter=delimiter)
            arrow_csv.write_csv(batch, file, style)


def _tabulate(dataset: Dataset, widest: int) -> tuple[str, Iterator[Any]]:
    """The layout record, and the table in pieces.

    After the transitions come the steps with no next observation, and then a row with no action
    or reward for each start state that no transition begins with.
    """
    if any(not leaf[0].size for leaf in leaves(dataset.observations)):
        raise DataError("A part of the observations is empty, which a table cannot hold.")
    kinds = _rows(dataset)
    first = take(kinds[0], slice(1))
    first["action"] = _side_by_side(dataset, first["action"])
    size = max(1, BATCH_BYTES // (8 * sum(leaf.size for leaf in leaves(first))))

    def piece(rows: dict[str, Tree]) -> Any:
        n, columns = len(rows["step"]), dict[str, Any]()
        if "action" in rows:
            rows["action"] = _side_by_side(dataset, rows["action"])
        for name, like in first.items():
            tree = rows[name] if name in rows else take(like, np.zeros(n, int))
            tree = tree_map(lambda leaf, other: leaf.astype(other.dtype, copy=False), tree, like)
            most = MAX_COLUMNS if name == "instruments" else widest
            columns |= _columns(name, tree, most, np.full(n, name not in rows))
        return pa.table(columns)

    pieces = (
        piece(take(rows, slice(start, start + size)))
        for rows in kinds
        for start in range(0, len(rows["step"]), size)
    )
    return describe(dataset, first["action"], sum(len(rows["step"]) for rows in kinds)), pieces


def _side_by_side(dataset: Dataset, actions: Array) -> Array:
    """Actions with a column for each of their parts."""
    form = dataset.action_form
    return actions if form is None else form.columns(actions).astype(actions.dtype)


def _rows(dataset: Dataset) -> list[dict[str, Tree]]:
    """The columns of each kind of row."""
    owner = dataset.initial_episode
    if owner is None:
        owner = np.full(len(leaves(dataset.initial_observations)[0]), -1)
    lone = np.flatnonzero(owner < 0)
    # Number the episodes so that sorting by id puts every start state back in its place.
    after = np.maximum.accumulate(owner)[lone]
    ids = dataset.episode_id + np.searchsorted(after, dataset.episode_id)
    steps = np.concatenate([part for _, part in elapsed_steps(dataset.episode_id)])
    full = {
        "episode_id": ids,
        "step": steps,
        "obs": dataset.observations,
        "action": dataset.actions,
        "reward": dataset.rewards,
        "next_obs": dataset.next_observations,
        "terminated": dataset.terminated,
        "truncated": dataset.truncated,
        "is_first": (steps == 0) & np.isin(dataset.episode_id, owner),
        "propensities": dataset.propensities,
        "instruments": dataset.instruments,
        "outcomes": dataset.outcomes,
        STEPS: None if dataset.steps is None or (steps == dataset.steps).all() else dataset.steps,
        TIMES: dataset.times,
    }
    kinds = [full]
    if (lost := dataset.unfollowed) is not None:
        # Such a step closes its episode. One that cannot is an episode of its own, with no start.
        last = end_rows(dataset)[lost.episode_id]
        closes = np.zeros(len(last), bool)
        closes[np.unique(lost.episode_id, return_index=True)[1]] = True
        closes &= (lost.episode_id >= 0) & dataset.truncated[last]
        full["truncated"] = dataset.truncated.copy()
        full["truncated"][last[closes]] = False
        fresh = dataset.n_episodes + len(lone) + np.arange(len(last))
        head = _ending(np.where(closes, ids[last], fresh), (steps[last] + 1) * closes, False)
        step_columns = {"obs": lost.observations, "action": lost.actions, "reward": lost.rewards}
        others = {name: getattr(lost, name) for name in ("propensities", *FURTHER_COLUMNS)}
        kinds.append(head | step_columns | others | {TIMES: lost.times})
    if len(lone):
        head = _ending(after + 1 + np.arange(len(lone)), np.zeros(len(lone), np.int64), True)
        kinds.append(head | {"obs": take(dataset.initial_observations, lone)})
    if all((rows["is_first"] == (rows["step"] == 0)).all() for rows in kinds):
        full["is_first"] = None
    return [{name: tree for name, tree in rows.items() if tree is not None} for rows in kinds]


def _ending(ids: Array, steps: Array, is_first: bool) -> dict[str, Tree]:
    """The ids, steps and flags of rows after which the record of their episode stops."""
    flags = {"terminated": False, "truncated": True, "is_first": is_first}
    return {"episode_id": ids, "step": steps} | {k: np.full(len(ids), v) for k, v in flags.items()}


def _columns(name: str, tree: Tree, widest: int, blank: Array) -> dict[str, Any]:
    if isinstance(tree, dict | tuple):
        parts = tree.items() if isinstance(tree, dict) else enumerate(tree)
        found = [_columns(part_name(name, key), part, widest, blank) for key, part in parts]
        return {name: column for columns in found for name, column in columns.items()}
    width = math.prod(tree.shape[1:])
    flat = np.asarray(tree, np.float32 if tree.dtype == np.float16 else None).reshape(-1, width)
    if width > widest:
        offsets = pa.array(np.arange(len(flat) + 1) * width, pa.int32())
        return {name: pa.ListArray.from_arrays(offsets, flat.reshape(-1), mask=pa.array(blank))}
    cells = (pa.array(column, mask=blank) for column in flat.T)
    return dict(zip(column_names(name, tree.shape[1:]), cells, strict=True))
