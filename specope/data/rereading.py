"""The options that say how the rows of a log are to be read, whatever its format.

Each is a function from the keywords of `Dataset` to other such keywords.
"""

from typing import Any

import numpy as np

from specope.data import arrays, further, rowwise
from specope.data.arrays import Array
from specope.data.episodes import group, to_ids
from specope.data.errors import DataError
from specope.data.rows import (
    PER_ROW,
    any_flag,
    cut_short,
    episodes_in,
    first_kept,
    flags_of,
    follows_on,
    map_leaves,
    take_rows,
)
from specope.data.spool import Fields
from specope.support.advice import Option

OPTIONS = ("mask", "lengths", "n_envs", "time_limit", "reward_shift")


def reread(
    fields: Fields,
    *,
    mask: Any = None,
    lengths: Any = None,
    n_envs: int | None = None,
    time_limit: int | None = None,
    reward_shift: int | None = None,
) -> Fields:
    """The keywords of `Dataset` for a log that is read with these options. See `Dataset`."""
    for name, value in (("n_envs", n_envs), ("time_limit", time_limit)):
        if value is not None:
            check_count(value, name, 1)
    if lengths is not None and (n_envs is not None or mask is not None):
        raise DataError("`lengths` cannot go with `mask` or `n_envs`. Leave it out.")
    if all(value is None for value in (mask, lengths, n_envs, time_limit, reward_shift)):
        return fields
    if named := further.named_in(fields):  # Names have no rows.
        how: Fields = {"mask": mask, "lengths": lengths, "n_envs": n_envs}
        how |= {"time_limit": time_limit, "reward_shift": reward_shift}
        return reread(fields | dict.fromkeys(named), **how) | named
    fields = {k: v for k, v in fields.items() if v is not None or k in PER_ROW[:3]}
    shape = arrays.to_numbers(fields["rewards"], "rewards").shape
    if len(shape) > 1 and shape[1] > 1 and any(x is not None for x in (mask, lengths, n_envs)):
        fields, mask = _unstack(fields, mask, shape[:2], n_envs)
    fields["rewards"] = arrays.column(arrays.to_numbers(fields["rewards"], "rewards"), "rewards")
    n = len(fields["rewards"])
    if not n:
        return fields
    anything = np.ones(n, bool)  # Gaps are refused once it is known which rows are steps.
    if "instruments" in fields:
        fields["instruments"] = further.to_instruments(fields["instruments"], anything)
    if outcomes := further.to_outcomes(fields.pop("outcomes", None), anything):
        fields["outcomes"] = outcomes
    keep = None if mask is None else _to_mask(mask, n)
    if lengths is not None:
        ids, keep = from_lengths(lengths, n)
        fields = _part(_unmarked(fields), ids, keep)
    elif n_envs is not None:
        return _by_environment(fields, n_envs, keep, time_limit, reward_shift)
    elif keep is not None:
        fields = _mask(fields, keep)
    if time_limit is not None:
        fields = _limit_time(fields, time_limit)
    return fields if reward_shift is None else _shift_rewards(fields, reward_shift)


def check_count(value: Any, name: str, least: float) -> int:
    """An option that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        bound = f" of at least {least}" if np.isfinite(least) else ""
        raise DataError(f"`{name}` is {value!r:.60}, but must be an integer{bound}.")
    return int(value)


def from_lengths(lengths: Any, n: int) -> tuple[Array, Array]:
    """The episode of each of `n` rows, and whether the row is a real step and not padding."""
    given = arrays.to_numbers(lengths, "lengths")
    if given.ndim > 1 or not given.size or not (given >= 1).all() or (given % 1).any():
        raise DataError("`lengths` must be a whole number above 0, or one for each episode.")
    given, rows = given.astype(np.int64), np.arange(n)
    if not given.ndim:
        return rows // given, np.ones(n, bool)
    if given.sum() == n:
        return np.repeat(np.arange(len(given)), given), np.ones(n, bool)
    width, rest = divmod(n, len(given))
    if rest or given.max() > width:
        raise DataError(
            f"`lengths` has {len(given):,} episodes of up to {given.max():,} steps, and "
            f"{given.sum():,} in all, but the log has {n:,} rows. The episodes must either lie "
            "end to end, or all be padded to one length."
        )
    return rows // width, rows % width < given[rows // width]


def _to_mask(mask: Any, n: int) -> Array:
    if isinstance(mask, str):
        raise DataError(
            f"`%s` is {mask!r:.60}, but this log has no such column. Pass an array.", Option("mask")
        )
    keep = arrays.to_flags(np.ravel(arrays.to_numbers(mask, "mask")), "mask", n)
    if not keep.any():
        raise DataError("`mask` is false in every row. It must be true on the real steps.")
    return keep


def _unstack(
    fields: Fields, mask: Any, shape: tuple[int, ...], n_envs: int | None
) -> tuple[Fields, Any]:
    """A row a step, from arrays of [episodes, steps, ...] or of [steps, environments, ...]."""
    first, second = shape
    if n_envs not in (None, second):
        raise DataError(
            f"`rewards` has shape {shape}, but with `n_envs={n_envs}` its second axis must count "
            "the environments. Swap the first two axes of every array."
        )

    def flatten(leaf: Any, name: str, skip: int = 0) -> Array:
        array = arrays.to_numpy(leaf, name)
        if name == "episode_id" and array.shape == (first,):
            return np.repeat(array, second)
        if name == "observations" and array.shape[:2] == longer:
            has_finals.append(True)
            array = array[:, skip:][:, :second] if n_envs is None else array[skip:][:first]
        if array.shape[:2] != shape:
            raise DataError(f"`{name}` has shape {array.shape}, but `rewards` has {shape}.")
        return array.reshape(first * second, *array.shape[2:])

    longer = (first, second + 1) if n_envs is None else (first + 1, second)
    has_finals: list[bool] = []
    flat = {key: map_leaves(flatten, fields[key], key) for key in PER_ROW if key in fields}
    if has_finals and "next_observations" not in flat:
        flat["next_observations"] = map_leaves(flatten, fields["observations"], "observations", 1)
    if n_envs is None:
        flat.setdefault("episode_id", np.repeat(np.arange(first), second))
    return fields | flat, mask


def _unmarked(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if name not in ("episode_id", "is_first")}


def _part(fields: Fields, ids: Array, keep: Array) -> Fields:
    """The rows `keep`, in episodes that end wherever the id changes or a row is left out."""
    order = group(ids)
    order = np.arange(len(ids)) if order is None else order
    kept, same = keep[order], ids[order][1:] == ids[order][:-1]
    opens = np.r_[True, ~same | (kept[1:] & ~kept[:-1])]
    runs = np.empty(len(ids), np.int64)
    runs[order] = np.cumsum(opens)
    parted = fields | {"episode_id": runs}
    marks = flags_of(fields, "is_first")
    first = first_kept(ids, marks if "is_first" in fields else keep, keep) | marks
    if "is_first" in fields or first.sum() < (opens & kept).sum():
        parted["is_first"] = first
    parted = _orphaning(parted)
    ended = any_flag(fields)
    cut = np.flatnonzero((kept & ~ended[order])[:-1] & (~same | ~kept[1:]))
    lost = np.zeros(len(ids), bool)
    if follows_on(fields, order[cut], order[cut + 1]):
        lost[order[cut]] = True  # Their next observation is only that of the row below.
    return cut_short(take_rows(parted, keep), lost[keep])


def _orphaning(fields: Fields) -> Fields:
    """For episodes that are numbered afresh: the unfollowed steps belong to none of them."""
    if (lost := fields.get("unfollowed")) is None:
        return fields
    return fields | {"unfollowed": lost._replace(episode_id=np.full(len(lost.rewards), -1))}


def _mask(fields: Fields, keep: Array) -> Fields:
    if "episode_id" in fields:
        return _part(fields, to_ids(fields["episode_id"], len(keep)), keep)
    ended = any_flag(fields)
    resumes = np.r_[False, keep[1:] & ~keep[:-1]]
    ids = np.cumsum(np.r_[False, ended[:-1]] | flags_of(fields, "is_first") | resumes)
    if "is_first" not in fields and (resumes[1:] & ~ended[:-1]).any():
        note = (
            "A row that follows masked rows was taken to start an episode. If `mask` also leaves "
            "out rows within episodes, pass `episode_id`."
        )
        fields = _noting(fields, note)
    return _part(fields, ids, keep)


def _noting(fields: Fields, note: str) -> Fields:
    notes = fields.get("notes", ())
    return fields | {"notes": (*([notes] if isinstance(notes, str) else notes), note)}


def _by_environment(
    fields: Fields, n_envs: int, keep: Array | None, time_limit: int | None, shift: int | None
) -> Fields:
    """Each environment's rows are read as a log of their own, and then put back in order."""
    n = len(fields["rewards"])
    order = np.argsort(np.arange(n) % n_envs, kind="stable")
    fields = take_rows(_unmarked(fields) | {"row": np.arange(n)}, order)
    ended = any_flag(fields)
    ids = np.cumsum(np.r_[False, ended[:-1] | (np.diff(order % n_envs) != 0)])
    fields = _part(fields, ids, np.ones(n, bool) if keep is None else keep[order])
    fields = reread(fields, time_limit=time_limit, reward_shift=shift)
    return take_rows(fields, np.argsort(fields.pop("row")))


def _limit_time(fields: Fields, limit: int) -> Fields:
    episodes = episodes_in(fields)
    steps = episodes.logged(rowwise.elapsed(episodes.first))
    at_limit, terminated = (steps + 1) % limit == 0, flags_of(fields, "terminated")
    if (at_limit & ~episodes.logged(episodes.last)).any():
        ids = np.cumsum(episodes.first | np.r_[False, episodes.arranged(at_limit)[:-1]])
        if "is_first" in fields:
            restarts = (steps % limit == 0) & (steps > 0)
            fields = fields | {"is_first": flags_of(fields, "is_first") | restarts}
        return _part(fields, episodes.logged(ids), np.ones(len(steps), bool))
    if at_limit.sum() < 2 or not terminated[at_limit].all():
        return fields
    # The flag hides whether the task also ended there, and a terminal row's next observation may
    # be filler. So the row is no step, and at most holds the observation after the one before.
    if "next_observations" in fields:
        return take_rows(_orphaning(fields) | {"episode_id": episodes.numbers(steps)}, ~at_limit)
    return fields | {
        "terminated": terminated & ~at_limit,
        "truncated": flags_of(fields, "truncated") | at_limit,
        "rewards": np.where(at_limit, np.nan, fields["rewards"]),
    }


def _shift_rewards(fields: Fields, shift: int) -> Fields:
    if not check_count(shift, "reward_shift", -np.inf):
        return fields
    episodes = episodes_in(fields)
    numbers = rowwise.runs(episodes.first)
    rewards = np.roll(episodes.arranged(fields["rewards"]), -shift)
    crosses = np.roll(numbers, -shift) != numbers
    crosses[slice(-shift, None) if shift > 0 else slice(-shift)] = True
    terminates = np.isin(numbers, numbers[episodes.arranged(flags_of(fields, "terminated"))])
    lost = crosses & ~terminates & (shift > 0)
    borrowed = rewards[crosses & ~lost]
    if len(borrowed) and (not np.isfinite(borrowed).all() or np.ptp(borrowed) == 0):
        rewards[crosses] = np.nan_to_num(rewards[crosses])
        fields = _noting(
            fields,
            f"With `reward_shift={shift}`, the {'last' if shift > 0 else 'first'} reward of each "
            f"episode is read from the neighbouring episode, where it is always "
            f"{np.nan_to_num(borrowed[0]):g}. If that is filler, the log has lost those rewards.",
        )

    def moved(column: Array) -> Array:
        values = np.roll(episodes.arranged(column), -shift)
        values[crosses & ~lost] = np.nan_to_num(values[crosses & ~lost])
        return episodes.logged(values)

    shifted: Fields = {"rewards": episodes.logged(rewards), "episode_id": episodes.logged(numbers)}
    if "outcomes" in fields:
        fields = _noting(fields, f"With `reward_shift={shift}`, the `outcomes` were moved too.")
        shifted["outcomes"] = map_leaves(moved, fields["outcomes"])
    return cut_short(_orphaning(fields) | shifted, episodes.logged(lost))
