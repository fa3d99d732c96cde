"""RLlib's offline data: files of batches, episodes or steps, and those objects in memory."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import arrays, chunking
from specope.data.actions import retype
from specope.data.arrays import Array
from specope.data.episodes import find_episodes
from specope.data.errors import DataError
from specope.data.formats import common, flat, rllib_files
from specope.data.formats.bounds import to_bounds
from specope.data.formats.packed import Unpacker
from specope.data.formats.paths import Layout
from specope.data.formats.rllib_files import Record
from specope.data.limits import Budget
from specope.data.observations import to_tree
from specope.data.rows import any_flag, first_kept
from specope.data.spool import Fields, TreeSpool
from specope.data.tree import leaves, take, tree_map
from specope.support.advice import Advice, Option

_FIELDS = {
    "obs": "observations",
    "new_obs": "next_observations",
    "actions": "actions",
    "rewards": "rewards",
    "terminateds": "terminated",
    "truncateds": "truncated",
    "dones": "done",
    "t": "steps",
    "action_logp": "log_chance",
    "action_prob": "chance",
}
_FLAGS = ("terminated", "truncated", "done")
_IDS = ("eps_id", "agent_id", "agent_index")

_SEVERAL_AGENTS = (
    "Several agents act in one episode. Each agent's steps were read as an episode of its own, "
    "with the other agents as part of the environment."
)
_MAPPED = (
    "RLlib's policies act in [-1, 1] by default, so the actions were clipped to that range and "
    "mapped to the bounds of the action space. If it ran with normalize_actions=False, pass "
    "scaled_actions=False; scaled_actions=True confirms the mapping."
)
_UNMAPPED = Advice(
    "By default RLlib stores a policy's continuous actions before it clips them to [-1, 1] and "
    "maps them to the environment's bounds. They were read as stored: pass `%s` to have them in "
    "the environment's units, or scaled_actions=False to confirm.",
    Option("action_space"),
)
_CLIPPED = "Some actions were clipped, so the logged densities do not apply and were left out."
_LOST_STEPS = Advice(
    f"{common.UNKNOWN_STARTS}: the recording seems to have lost steps, as RLlib's does when a "
    "sample has twice `output_max_rows_per_file`, and its rows have no step number. So an "
    "episode's first row may be from its middle. Record with output_write_episodes=True, or pass "
    "`%s`.",
    Option("initial_observations"),
)
_FIRST_ROW = (
    "A worker wrote only once, so nothing shows whether RLlib lost the steps before its first row. "
    "That row was not counted as a start state."
)
_LONGEST_SUM = 10


def holds(item: Any) -> bool:
    """Whether an object in memory is one of RLlib's batches or episodes."""
    if hasattr(item, "policy_batches") or hasattr(item, "env_steps"):
        return True
    return isinstance(item, Mapping) and rllib_files.has_rllib_names(item)


def read(
    source: Any,
    *,
    policy_id: str | None = None,
    scaled_actions: bool | None = None,
    action_space: Any = None,
    initial_observations: Any = None,
    episodes_end: str | None = None,
    time_limit: int | None = None,
) -> Fields:
    """Read a file, a batch or an episode, or several of them as one log.

    Args:
        source: Paths or objects, in the order in which they were written.
        policy_id: Whose steps to read, where batches hold those of several policies.
        scaled_actions: Whether Box actions are stored as RLlib's policies emit them, for [-1, 1].
            By default they are taken to be if the policy's log-probabilities are stored too.
        action_space: The environment's. Only episodes name it themselves.
        initial_observations: The start states, if the caller knows them.
        episodes_end: What the lone `dones` of files from before Ray 2.3 means.
        time_limit: The step at which such episodes time out.
    """
    items = [source] if isinstance(source, Path) or holds(source) else list(source)
    files = [item for item in items if isinstance(item, Path)]
    steps = _Steps(files, policy_id, has_starts=initial_observations is not None)
    for are_files, run in groupby(items, lambda item: isinstance(item, Path)):
        for item in run if are_files else [run]:
            steps.add(item)
    found, notes = steps.finish()
    propensities = _propensities(found)

    space = steps.space if action_space is None else action_space
    if space is None and getattr(found["actions"], "ndim", 0) == 1:  # A Box has an axis more.
        found["actions"] = retype(found["actions"], None, may_be_labels=True)
    is_scaled = propensities is not None if scaled_actions is None else scaled_actions
    if is_scaled and space is None:
        if any(leaf.dtype.kind == "f" for leaf in leaves(found["actions"])):
            if scaled_actions:
                raise DataError(
                    "The files hold no bounds for the actions. Pass `%s`.", Option("action_space")
                )
            notes.append(_UNMAPPED)
    elif is_scaled:
        found["actions"], stretch, clipped = to_bounds(found["actions"], space)
        notes += [_MAPPED] * (scaled_actions is None and (clipped or stretch != 1))
        notes += [_CLIPPED] * (clipped and propensities is not None)
        propensities = None if clipped or propensities is None else propensities / stretch
    found |= common.logged_propensities(propensities, notes)
    fields = flat.read_mapping(found, Layout(episodes_end=episodes_end, time_limit=time_limit))
    return fields | {"action_space": space, "notes": (*notes, *fields.get("notes", ()))}


class _Steps:
    """Gathers the steps of records of any kind."""

    def __init__(self, files: Sequence[Path], policy_id: str | None, *, has_starts: bool) -> None:
        self.space: Any = None
        self._has_starts = has_starts
        self._policy_id, self._is_chosen = policy_id, policy_id is not None
        self._budget = Budget(*files)
        self._unpacker = Unpacker(self._budget)
        self._spool = TreeSpool("")
        self._ids: dict[tuple[Any, ...], int] = {}
        self._rows = 0
        self._writes: dict[Path, int] = {}  # The first row of each write of a recording.
        self._marks_timeouts = False

    def add(self, item: Any) -> None:
        """Add a file, or objects in memory."""
        records: Iterator[Any]
        if not isinstance(item, Path):
            records = (part.get_state() if hasattr(part, "get_state") else part for part in item)
        else:
            records = rllib_files.records(item, self._budget, self._unpacker)
            if write := _write_of(item):
                self._writes.setdefault(write, self._rows)
        numbered = enumerate(records, 1)
        for are_steps, run in groupby(numbered, lambda pair: rllib_files.is_step(pair[1])):
            if are_steps:
                for block in self._joined(step for _, step in run):
                    self._add_record(block)
                continue
            for number, record in run:
                with _blaming(number, item):
                    self._add_record(record)

    def _joined(self, steps: Iterator[Record]) -> Iterator[Record]:
        for block in rllib_files.in_blocks(steps):
            keys = block[0].keys() & {*_FIELDS, *_IDS, "infos"}
            yield {key: [self._cell(step, key) for step in block] for key in keys}

    def _cell(self, record: Record, key: str) -> Any:
        value = record.get(key)
        return self._unpacker.resolve(value, key) if key in _FIELDS else value

    def _add_record(self, record: Any) -> None:
        if hasattr(record, "policy_batches") or "policy_batches" in record:
            record = self._policy_batch(
                getattr(record, "policy_batches", None) or record["policy_batches"]
            )
        elif "item" in record or "id_" in record:
            state = rllib_files.unpack_episode(record["item"]) if "item" in record else record
            record = rllib_files.episode_columns(state)
            self.space = rllib_files.action_space(state) if self.space is None else self.space
        if record is None:
            return
        batch = {field: self._cell(record, key) for key, field in _FIELDS.items() if key in record}
        batch = {field: column for field, column in batch.items() if column is not None}
        for key in ("obs", "actions", "rewards"):
            if _FIELDS[key] not in batch:
                raise DataError(f"A record has no `{key}`, only {list(record)[:30]}.")
        if not (n := len(batch["rewards"])):
            return
        block = {field: to_tree(column, field, n) for field, column in batch.items()}
        if "done" in block and "truncated" not in block:
            block["timed_out"] = self._timeouts(record.get("infos"), n)
        ids = [np.ravel(record[key]).tolist() for key in _IDS if record.get(key) is not None]
        if "eps_id" in record:
            numbers = [self._ids.setdefault(key, len(self._ids)) for key in zip(*ids, strict=True)]
            block["episode_id"] = arrays.check_length(np.array(numbers), "eps_id", n)
        # Every record of a column must have one dtype, and JSON writes a reward of 1.0 as it likes.
        self._spool.append(block | {"rewards": block["rewards"].astype(np.float64)})
        self._rows += n

    def _policy_batch(self, batches: Mapping[str, Any]) -> Any:
        batches = {name: batch for name, batch in batches.items() if _has_steps(batch)}
        if not self._is_chosen:
            self._policy_id = self._policy_id or next(iter(batches), None)
            if batches.keys() - {self._policy_id}:
                names = sorted({*batches, str(self._policy_id)})
                raise DataError(
                    f"It holds the steps of the policies {names}; choose a `policy_id`."
                )
        return batches.get(str(self._policy_id))

    def _timeouts(self, infos: Any, n: int) -> Array:
        """Gym's time limit left its mark in a step's `infos`."""
        rows: Iterable[Any] = infos if infos is not None and len(infos) == n else [None] * n
        marks = [row.get("TimeLimit.truncated") if isinstance(row, dict) else None for row in rows]
        self._marks_timeouts |= any(mark is not None for mark in marks)
        return np.array([mark in (True, "True") for mark in marks])

    def finish(self) -> tuple[Fields, list[str]]:
        found = self._spool.finish()
        if found is None:
            whose = f" of the policy {self._policy_id!r}" if self._is_chosen else ""
            raise DataError(f"The log is empty: it holds no step{whose}.")
        timed_out = found.pop("timed_out", None)
        if self._marks_timeouts:
            found["truncated"] = timed_out
        notes = [_SEVERAL_AGENTS] * (len({key[0] for key in self._ids}) < len(self._ids))
        if "episode_id" in found:
            kept = _without_repeats(found, [*self._writes.values(), self._rows], notes)
            if self._writes and "steps" not in found and not self._has_starts:
                notes += self._doubt_starts(found, kept)
            if (rows := _in_order(found, kept)) is not None:
                found = tree_map(lambda leaf: arrays.gather(leaf, rows), found)
        if "steps" in found:
            # Some releases count from -1.
            found["is_first"] = found["steps"] == min(0, found["steps"].min())
            if "next_observations" in found:
                _check_single_steps(found)
        return found, notes

    def _doubt_starts(self, found: Fields, kept: Array) -> list[str]:
        """Without step numbers, only the following write shows that a sample lost its beginning."""
        workers = [write.with_name(f"{write.name.rpartition('-')[0]}-") for write in self._writes]
        if self._has_lost_steps(found, kept, workers):
            return [_LOST_STEPS]
        heads = np.array(list(self._writes.values()))
        lone = heads[(heads < len(kept)) & [workers.count(worker) == 1 for worker in workers]]
        if not len(lone):
            return []
        first = first_kept(found["episode_id"], kept, kept)
        first[lone] = False
        if not first.any():
            return [_LOST_STEPS]
        found["is_first"] = first
        return [_FIRST_ROW]

    def _has_lost_steps(self, found: Fields, kept: Array, workers: list[Path]) -> bool:
        """Whether an episode jumps, or breaks off before the last write of its worker."""
        rows = np.flatnonzero(kept)
        ended = any_flag(found, _FLAGS)
        never = np.zeros(len(rows), bool)
        episodes = find_episodes(never, never, found["episode_id"][rows], None, True)
        is_latest = np.array([name not in workers[i + 1 :] for i, name in enumerate(workers)])
        write = np.searchsorted(list(self._writes.values()), rows, side="right") - 1
        if (episodes.logged(episodes.last) & ~ended[rows] & ~is_latest[write]).any():
            return True
        pair = (found["observations"], found.get("next_observations"))
        return pair[1] is not None and bool(
            episodes.jumps(*tree_map(lambda leaf: arrays.gather(leaf, rows), pair)).any()
        )


def _write_of(file: Path) -> Path | None:
    """What the files of one write share: their folder or, once moved, the start of their names."""
    if file.parent.name.startswith("run-"):
        return file.parent
    named = re.match(r"(\w+?)_[0-9]{6}[-_][0-9]+\.parquet", file.name)
    return file.with_name(named[1]) if named else None


@contextmanager
def _blaming(number: int, item: Any) -> Iterator[None]:
    """Errors name the record of a file."""
    if not isinstance(item, Path):
        yield
        return
    place = f"Record {number} of {item.name}"
    try:
        yield
    except DataError as error:
        error.args = (Advice(f"{place}: {error}", quoting=error),)
        raise
    except (ValueError, TypeError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise DataError(
            f"{place} is cut off or damaged ({error!s:.100}). A batch needs a list of one length "
            "under each key, or RLlib's packed text: copy the file again, or mend that record."
        ) from error


def _has_steps(batch: Any) -> bool:
    """Parquet gives every row all the policies, with nothing under those that did not act."""
    return batch is not None and any(column is not None for column in batch.values())


def _without_repeats(found: Fields, bounds: list[int], notes: list[str]) -> Array:
    """Unless it has a number of rows per file, a recording writes all its steps again each time."""
    kept = np.ones(len(found["rewards"]), bool)
    for (start, stop), (_, end) in pairwise(pairwise(bounds)):
        earlier, later = slice(start, stop), slice(stop, min(end, 2 * stop - start))
        pairs = zip(leaves(take(found, earlier)), leaves(take(found, later)), strict=True)
        kept[earlier] = not all(np.array_equal(*pair) for pair in pairs)
    if not kept.all():
        notes.append(f"{(~kept).sum():,} steps were written more than once, and were read once.")
    return kept


def _in_order(found: Fields, kept: Array) -> Array | None:
    """The kept rows, or None for all as they are. An episode may span files of any name."""
    rows = np.flatnonzero(kept)
    ids = found["episode_id"][rows]
    steps = found["steps"][rows] if "steps" in found else rows
    order = np.lexsort((steps, ids))
    if ((np.diff(ids[order]) == 0) & (np.diff(steps[order]) == 0)).any():
        order = np.argsort(ids, kind="stable")  # An id was used again, so only the order tells.
    return None if kept.all() and (np.diff(order) == 1).all() else rows[order]


def _check_single_steps(found: Fields) -> None:
    """With `n_step`, RLlib sums several rewards into each row before it writes the batch."""
    before, after = (
        chunking.flatten([leaf[:256] for leaf in leaves(found[key])], min(256, len(found["steps"])))
        for key in ("observations", "next_observations")
    )
    steps = found["steps"][:256]

    def share_landing(lag: int) -> float:
        rows = np.flatnonzero(steps[lag:] == steps[:-lag] + lag)
        return (after[rows] == before[rows + lag]).all(axis=1).sum() / max(len(rows), 4)

    if before.shape == after.shape and share_landing(1) < 0.5:
        for lag in filter(lambda lag: share_landing(lag) > 0.5, range(2, _LONGEST_SUM + 1)):
            raise DataError(
                f"Each `new_obs` is the `obs` of {lag} steps later, so RLlib has summed {lag} "
                "steps into each row. Record the log with n_step=1."
            )


def _propensities(found: Fields) -> Array | None:
    logs, plain = found.pop("log_chance", None), found.pop("chance", None)
    return plain if logs is None else np.exp(logs.astype(np.float64))
