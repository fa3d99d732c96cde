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
from specope.data.tables.delimited import MAX_COLUMNS
from specope.data.tables.layout import LAYOUT_NAME, column_names, describe, part_name
from specope.data.tree import Tree, leaves, take, tree_map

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

    A start state that no transition begins with gets a row of its own, with no action or reward.
    """
    if any(not leaf[0].size for leaf in leaves(dataset.observations)):
        raise DataError("A part of the observations is empty, which a table cannot hold.")
    owner = dataset.initial_episode
    if owner is None:
        owner = np.full(len(leaves(dataset.initial_observations)[0]), -1)
    lone = np.flatnonzero(owner < 0)
    # Number the episodes so that sorting by id puts every start state back in its place.
    after = np.maximum.accumulate(owner)[lone]
    ids = dataset.episode_id + np.searchsorted(after, dataset.episode_id)
    lone_ids = after + 1 + np.arange(len(lone))
    steps = _count_steps(dataset.episode_id)
    is_first = (steps == 0) & np.isin(dataset.episode_id, owner)
    marks_starts = len(lone) > 0 or is_first.sum() < dataset.n_episodes

    def piece(head: tuple[Array, Array, Array], observations: Tree, rest: Any) -> Any:
        """Rows with their id, step and start flag; with no `rest`, rows that are only a start."""
        n = len(head[0])
        blank = np.full(n, rest is None)
        if rest is None:
            rest = tree_map(lambda leaf: np.zeros((n, *leaf.shape[1:]), leaf.dtype), fields)
        columns = {"episode_id": pa.array(head[0]), "step": pa.array(head[1])}
        columns |= _columns("obs", observations, widest, np.zeros(n, bool))
        for name, tree in zip(("action", "reward", "next_obs"), rest[:3], strict=True):
            columns |= _columns(name, tree, widest, blank)
        columns |= {"terminated": pa.array(rest[3]), "truncated": pa.array(rest[4] | blank)}
        return pa.table(columns | ({"is_first": pa.array(head[2])} if marks_starts else {}))

    fields = (
        dataset.actions,
        dataset.rewards,
        dataset.next_observations,
        dataset.terminated,
        dataset.truncated,
    )
    size = max(1, BATCH_BYTES // (16 * sum(leaf[0].size for leaf in leaves(fields))))

    def pieces() -> Iterator[Any]:
        for start in range(0, len(dataset), size):
            rows = slice(start, start + size)
            yield piece(*take(((ids, steps, is_first), dataset.observations, fields), rows))
        for start in range(0, len(lone), size):
            part = lone_ids[start : start + size]
            states = take(dataset.initial_observations, lone[start : start + size])
            yield piece((part, np.zeros_like(part), np.ones(len(part), bool)), states, None)

    return describe(dataset, len(dataset) + len(lone)), pieces()


def _count_steps(episode_id: Array) -> Array:
    """For each row, how many rows of its episode come before it."""
    lengths = np.bincount(episode_id)
    steps = np.empty(len(episode_id), np.int64)
    before = np.repeat(np.cumsum(lengths) - lengths, lengths)
    steps[np.argsort(episode_id, kind="stable")] = np.arange(len(steps)) - before
    return steps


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
