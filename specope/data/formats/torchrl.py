"""What the steps of TorchRL's tensor dicts and replay buffers mean. TorchRL is not needed.

A step keeps what its action led to under `next`: the observation, the reward and the flags.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.episodes import find_episodes
from specope.data.errors import DataError
from specope.data.formats import common, flat
from specope.data.formats.paths import Layout
from specope.data.formats.torchrl_storage import Columns, streams_of
from specope.data.rows import any_flag
from specope.data.spaces import kind_of, space_from_json
from specope.data.spool import Fields
from specope.data.tree import Tree, tree_map
from specope.support.advice import Advice, Option

_FLAGS = ("done", "terminated", "truncated")
_BOOKKEEPING = re.compile(
    r"(.*reward.*|done|terminated|truncated|step_count|is_init|index|traj_count|mask|action.*"
    r"|prev_action|recurrent_state.*|state_value|collector|infos?|_.*)(/.*)?"
)
_TIMER = ("step", "policy", "reset")  # How the keys of its three clocks end.
_SHUFFLED = Advice(
    f"{common.UNKNOWN_STARTS}: many steps do not lead to the one that follows, as in a sample or "
    "in several environments stored as one, and there is no `is_init` or `step_count`. Pass `%s`.",
    Option("initial_observations"),
)
_OLDEST = (
    "The buffer has overwritten its beginning, so its oldest steps were not counted as start "
    "states."
)


def read(
    source: Any,
    *,
    observations: str | Sequence[str] | None = None,
    actions: str = "action",
    rewards: str = "next/reward",
    propensities: Any = None,
    action_space: Any = None,
    initial_observations: Any = None,
    episodes_end: str | None = None,
    time_limit: int | None = None,
) -> Fields:
    """Read a folder, a tensor dict, a replay buffer, or tensor dicts that follow each other.

    Args:
        source: The last batch dimension is time, and the others count environments.
        observations: A path, or several, which give a dict. By default, what is both in the step
            and under `next`, less TorchRL's bookkeeping.
        actions: A path. One-hot actions are read as discrete.
        rewards: A path.
        propensities: A path. By default they come from `action_log_prob`, if that is there.
        action_space: A MultiDiscrete space tells that the actions are several one-hot blocks.
        initial_observations: The start states, if the caller knows them.
        episodes_end: What a `done` with no `terminated` beside it means.
        time_limit: The step at which such episodes time out.
    """
    streams = streams_of(source)
    columns, heads = _rows(streams.columns)
    if columns.get("steps_to_next_obs", np.ones(1)).max() > 1:
        raise DataError("Its rows span several steps each. Collect them without `MultiStep`.")
    observed = _observed(columns, observations)
    named = {"propensities": propensities} if isinstance(propensities, str) else {}
    common.check_paths(
        {"actions": actions, "rewards": rewards, "observations": observed} | named, columns
    )
    common.check_paths({"observations": [f"next/{path}" for path in observed]}, columns)
    notes: list[str] = []
    if (repeats := _repeats(columns, heads, observed, [actions, rewards])).any():
        columns, heads = _gather(columns, np.flatnonzero(~repeats)), heads[~repeats]
        notes.append(
            f"{repeats.sum():,} rows repeat the last step of an episode, as after "
            "break_when_all_done=True, and were left out."
        )

    def state(prefix: str) -> Tree:
        parts = {f"state/{path}": columns[prefix + path] for path in observed}
        is_one = len(parts) == 1 and (observations is None or isinstance(observations, str))
        return parts.popitem()[1] if is_one else common.nest(parts, "state")

    found = {"observations": state(""), "next_observations": state("next/")}
    found |= {"rewards": columns[rewards], **_actions(columns[actions], action_space)}
    found |= {flag: columns[f"next/{flag}"] for flag in _FLAGS if f"next/{flag}" in columns}
    if named:
        found["propensities"] = columns[propensities]
    elif propensities is None:
        found |= common.logged_propensities(_propensities(columns, actions), notes)
    found, doubts = _with_episodes(found, columns, heads, streams.has_wrapped)
    notes += doubts if initial_observations is None else []
    fields = flat.read_mapping(found, Layout(episodes_end=episodes_end, time_limit=time_limit))
    return fields | {"notes": (*notes, *fields.get("notes", ()))}


def _observed(columns: Columns, chosen: str | Sequence[str] | None) -> list[str]:
    if chosen is None:
        paired = [path for path in columns if f"next/{path}" in columns]
        timers = ({f"{path.removesuffix('_policy')}_{end}" for end in _TIMER} for path in paired)
        clocks = {path for keys in timers if keys.issubset(paired) for path in keys}
        return [path for path in paired if path not in clocks and not _BOOKKEEPING.fullmatch(path)]
    roots = [chosen] if isinstance(chosen, str) else chosen
    groups = ([path for path in columns if f"{path}/".startswith(f"{root}/")] for root in roots)
    return [path for root, group in zip(roots, groups, strict=True) for path in group or [root]]


def _repeats(columns: Columns, heads: Array, observed: list[str], others: list[str]) -> Array:
    """The copies of its last step with which a rollout pads an environment that has finished.

    A true episode of one step may equal the step before it too. But that does not happen after
    every ending, and other episodes then start from the same state.
    """
    n = len(heads)
    flags = (arrays.to_flags(columns.get(f"next/{flag}"), flag, n) for flag in _FLAGS)
    done = np.any(list(flags), axis=0)
    follows_end = np.r_[False, done[:-1]] & ~heads
    state = [columns[path] for path in (*observed, "step_count", "is_init") if path in columns]
    rest = [columns[path] for path in (*others, *(f"next/{path}" for path in observed))]
    rows = np.flatnonzero(follows_end & done & ~done.all())
    for part in (*state, *rest):
        rows = rows[~arrays.by_row(part[rows] != part[rows - 1])] if len(rows) else rows
    copies = np.zeros(n, bool)
    copies[rows] = True
    if not len(rows) or copies[follows_end].all():
        return copies

    def content(row: Any) -> bytes:
        return b"".join(part[row].tobytes() for part in state)

    starts = set(map(content, np.flatnonzero((heads | follows_end) & ~copies)))
    return copies & (np.mean([content(row) not in starts for row in rows[:1000]]) > 0.5)


def _actions(actions: Array, space: Any) -> Fields:
    """TorchRL encodes discrete actions one-hot by default."""
    if actions.dtype.kind == "f" and (space is None or kind_of(space) == "Box"):
        return {"actions": actions}
    sizes = [actions.shape[-1]]
    if space is not None and kind_of(space) != "Discrete":
        sizes = np.ravel(getattr(space, "nvec", [])).tolist()
    if actions.ndim != 2 or actions.shape[1] != sum(sizes) or actions.shape[1] == len(sizes):
        return {"actions": actions}
    blocks = np.split(actions, np.cumsum(sizes)[:-1], axis=1)
    if not all((block.sum(1) == 1).all() and ((block == 1).sum(1) == 1).all() for block in blocks):
        return {"actions": actions}
    chosen = np.stack([block.argmax(1) for block in blocks], axis=1)
    if space is not None:
        return {"actions": chosen + np.ravel(getattr(space, "start", 0))}
    discrete = space_from_json({"type": "Discrete", "n": sizes[0]})
    return {"actions": chosen, "action_space": discrete}


def _propensities(columns: Columns, action: str) -> Array | None:
    logs = columns.get(f"{action}_log_prob", columns.get("sample_log_prob"))
    return None if logs is None else np.exp(logs.reshape(len(logs), -1).sum(1, dtype=np.float64))


def _with_episodes(
    found: Fields, columns: Columns, heads: Array, has_wrapped: bool
) -> tuple[Fields, list[str]]:
    """The fields with their episodes and start states, and any doubts about the latter."""
    n = len(heads)
    done = any_flag(found, _FLAGS)
    ids, steps, marked = (
        None if column is None else arrays.column(column, name)
        for name in ("collector/traj_ids", "step_count", "is_init")
        for column in [columns.get(name, columns.get(name.removeprefix("collector/")))]
    )
    if steps is not None:
        found["steps"], marked = steps, steps == 0 if marked is None else marked
    follows_end = np.r_[False, done[:-1]] & ~heads
    if ids is not None:
        order = np.lexsort((np.arange(n) if steps is None else steps, ids))
        if (np.diff(order) != 1).any():
            found = {key: _gather(value, order) for key, value in found.items()}
            done, ids, heads, follows_end = (a[order] for a in (done, ids, heads, follows_end))
            marked = None if marked is None else marked[order]
        opens = np.r_[True, (np.diff(ids) != 0) | done[:-1]]
        # A collector numbers its first trajectories from 0, so a later batch begins mid-way.
        has_wrapped |= bool(ids.min() > 0 and (opens & follows_end).any())
    else:
        opens = heads | follows_end
    closes = np.r_[opens[1:], True]
    jumps = find_episodes(closes, closes, None, None, True).jumps(
        found["observations"], found["next_observations"]
    )
    doubts: list[str] = []
    if marked is None:
        marked = opens & follows_end if has_wrapped else opens
        if jumps.sum() > (~closes).sum() / 4:
            doubts.append(_SHUFFLED)
        elif jumps.any():
            doubts.append(
                Advice(
                    f"{common.UNKNOWN_STARTS}: {jumps.sum():,} episodes break off with no flag, "
                    "and the steps after them may or may not follow a reset. Add `InitTracker` or "
                    "`StepCounter` to the environment, or pass `%s`.",
                    Option("initial_observations"),
                )
            )
        doubts += [_OLDEST] * has_wrapped
    numbers = np.cumsum(opens | marked.astype(bool) | np.r_[False, jumps[:-1]]) - 1
    return found | {"episode_id": numbers, "is_first": marked}, doubts


def _gather(value: Any, rows: Array) -> Any:
    if not isinstance(value, np.ndarray | dict):
        return value
    return tree_map(lambda leaf: arrays.gather(leaf, rows), value)


def _rows(streams: Columns) -> tuple[Columns, Array]:
    """One environment after another, without padding, and which rows open an environment."""
    count, length = next(iter(streams.values())).shape[:2]
    if not count * length:
        raise DataError("The log is empty: it holds no step.")
    columns = {path: a.reshape(count * length, *a.shape[2:]) for path, a in streams.items()}
    heads = np.arange(count * length) % length == 0
    mask = columns.get("collector/mask", columns.get("mask"))
    if mask is None or mask.dtype != bool or mask.size != len(heads) or mask.all():
        return columns, heads
    rows = np.flatnonzero(mask)
    return _gather(columns, rows), heads[rows]
