"""Gather a log piece by piece. Large columns go to temporary files, not to memory."""

import mmap
import tempfile
from typing import IO, Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.record import FURTHER_COLUMNS, OPTIONAL_COLUMNS, TRANSITION
from specope.data.tree import Tree, leaves, named_leaves, take, unflatten

Fields = dict[str, Any]
"""What a reader finds: the arguments of `Dataset`, and perhaps an `initial_episode`."""


class Spool:
    """A column that grows by blocks of rows."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._blocks: list[Array] = []
        self._held = 0
        self._rows = 0
        self._like: Array | None = None
        self._file: IO[bytes] | None = None

    def append(self, block: Array) -> None:
        """Add rows of the same shape as those before."""
        if self._like is None:
            self._like = block[:0].copy()
        if block.shape[1:] != self._like.shape[1:]:
            raise DataError(
                f"`{self._name}` changes shape from {self._like.shape[1:]} to {block.shape[1:]} "
                f"at row {self._rows}. Every step needs the same shape."
            )
        self._blocks.append(block)
        self._rows += len(block)
        self._held += block.nbytes
        if self._held > (arrays.CHUNK_BYTES if self._file else arrays.SPILL_BYTES):
            self._spill()

    def _spill(self) -> None:
        assert self._like is not None
        dtype = np.result_type(self._like.dtype, *{block.dtype for block in self._blocks})
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `finish`)
            self._like = self._like.astype(dtype)
        if dtype != self._like.dtype:
            raise DataError(
                f"`{self._name}` changes from {self._like.dtype} to {dtype} before row "
                f"{self._rows}. Store every episode in one dtype."
            )
        for block in self._blocks:
            self._file.write(arrays.raw(block.astype(dtype, copy=False)))
        self._blocks, self._held = [], 0

    def finish(self) -> Array:
        """All the rows."""
        if self._file is None:
            return np.concatenate(self._blocks)
        self._spill()
        assert self._like is not None
        with self._file as file:
            file.flush()
            shape = (self._rows, *self._like.shape[1:])
            return np.ndarray(shape, self._like.dtype, mmap.mmap(file.fileno(), 0))


class TreeSpool:
    """A tree of columns that grows by blocks of rows."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._like: Tree = None
        self._spools: dict[str, Spool] = {}

    def append(self, tree: Tree) -> None:
        """Add rows with the same parts as those before."""
        named = named_leaves(tree, self._name)
        if self._like is None:
            self._like = unflatten(tree, [0] * len(named))
            self._spools = {name: Spool(name) for name, _ in named}
        if [name for name, _ in named] != list(self._spools):
            raise DataError(
                f"One episode has {[name for name, _ in named]} where earlier ones have "
                f"{list(self._spools)}. Every episode needs the same parts."
            )
        for name, leaf in named:
            self._spools[name].append(leaf)

    def finish(self) -> Tree:
        """All the rows, or None if there were none."""
        if self._like is None:
            return None
        return unflatten(self._like, [spool.finish() for spool in self._spools.values()])


class Collector:
    """Joins episodes end to end, keeping track of which ones begin at a start state."""

    def __init__(self) -> None:
        self._columns = {
            name: TreeSpool(name) for name in (*TRANSITION, *OPTIONAL_COLUMNS, *FURTHER_COLUMNS)
        }
        self._starts = TreeSpool("observations")
        self._start_episode: list[int] = []
        self._seen = 0
        self._usable = 0
        self._notes: dict[str, None] = {}

    def note(self, *notes: str) -> None:
        """Record doubts, each once."""
        self._notes.update(dict.fromkeys(notes))

    def add(
        self,
        observations: Tree,
        actions: Any,
        rewards: Any,
        terminated: Any,
        *,
        has_final: bool = True,
        is_start: bool = True,
        propensities: Any = None,
        steps: Any = None,
        times: Any = None,
        instruments: Any = None,
        outcomes: Any = None,
    ) -> None:
        """Add an episode of T steps.

        Args:
            observations: T + 1 rows, or T if not `has_final`.
            actions: T rows, or a dict or tuple of such parts.
            rewards: T rows.
            terminated: Whether the last step ended the task.
            has_final: Whether the observation after the last step is stored.
            is_start: Whether the first observation is a start state.
            propensities: T rows, in every episode or in none.
            steps: Likewise.
            times: Likewise.
            instruments: Likewise, in a dict.
            outcomes: Likewise, in a dict.
        """
        n = len(rewards)
        for name, leaf in named_leaves({"observations": observations, "actions": actions}):
            needed = n if name.startswith("actions") else n + has_final
            if len(leaf) != needed:
                raise DataError(
                    f"Episode {self._seen} has {n} rewards but {len(leaf)} rows of "
                    f"`{name}`, where {needed} are needed."
                )
        self._seen += 1
        usable = n > (0 if has_final or terminated else 1)
        if is_start and n + has_final:
            first = [leaf[:1].copy() for leaf in leaves(observations)]
            self._starts.append(unflatten(observations, first))
            self._start_episode.append(self._usable if usable else -1)
        self._usable += usable
        if not n:
            return
        last = np.arange(n) == n - 1
        block = {
            "observations": take(observations, slice(n)),
            "actions": actions,
            "rewards": rewards,
            "terminated": last & bool(terminated),
            "truncated": last & (not terminated),
        }
        given = zip(OPTIONAL_COLUMNS, (propensities, steps, times), strict=True)
        block |= {name: np.asarray(rows) for name, rows in given if rows is not None}
        given = zip(FURTHER_COLUMNS, (instruments, outcomes), strict=True)
        block |= {name: parts for name, parts in given if parts}
        if has_final:
            block["next_observations"] = take(observations, slice(1, None))
        for name, rows in block.items():
            self._columns[name].append(rows)

    def finish(self) -> Fields:
        """The arguments of `Dataset`."""
        fields = {name: column.finish() for name, column in self._columns.items()}
        if fields["rewards"] is None:
            raise DataError("The log is empty: it holds no transition. Give at least one step.")
        tied = np.array(self._start_episode, np.int64)
        fields["notes"] = tuple(self._notes)
        if not len(tied):
            return fields | {"is_first": np.zeros(len(fields["rewards"]), bool)}
        fields["initial_observations"] = self._starts.finish()
        return fields | {"initial_episode": tied if (tied >= 0).any() else None}
