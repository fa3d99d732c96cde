"""Stable-Baselines3 replay buffers in memory."""

from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats import rings
from specope.data.spool import Fields
from specope.data.tree import Tree, leaves
from specope.support.advice import Advice, Option

_NO_TIMEOUTS = (
    "The buffer was made with handle_timeout_termination=False, so a time limit looks like a "
    "true ending and was read as one. If the task has a time limit, the estimate is biased."
)
_SHARED_ROWS = (
    "With optimize_memory_usage, each further call of learn() marks the episode that it "
    "interrupts as done, which looks like a true ending and was read as one. If several calls "
    "filled the buffer, the estimate may be biased."
)
_OLDEST = Advice(
    "The buffer is full and may have overwritten its beginning, so its oldest row was not counted "
    "as a start state. Pass `%s`, or the model if one call of learn() filled it.",
    Option("initial_observations"),
)
_UNSCALED = (
    "The actions all lie in [-1, 1], as training stores them, so they were mapped back to the "
    "bounds of the action space. If they were stored in their own units, pass "
    "scaled_actions=False; scaled_actions=True confirms the mapping."
)
_CHANNELS = (
    "The images are channel-first, as Stable-Baselines3 stores them. A policy of your own may "
    "expect the environment's layout, which is usually channel-last."
)


def read(
    source: Any, *, scaled_actions: bool | None = None, initial_observations: Any = None
) -> Fields:
    """Read the valid rows in time order, one environment after another.

    Args:
        source: A `ReplayBuffer` or `DictReplayBuffer`, or the model that holds it.
        scaled_actions: Whether Box actions are stored rescaled to [-1, 1], as the algorithms store
            them. By default they are taken to be, unless some lie outside that range.
        initial_observations: The start states, if the caller knows them.
    """
    buffer = getattr(source, "replay_buffer", source)
    size, shares_rows = buffer.buffer_size, buffer.optimize_memory_usage
    rows = np.arange(buffer.pos)
    if buffer.full:
        rows = (buffer.pos + np.arange(int(shares_rows), size)) % size
    if not len(rows):
        raise DataError("The log is empty: the replay buffer holds no steps yet.")

    def streams(values: Array, at: Array = rows) -> Array:
        return values[at].swapaxes(0, 1).reshape(-1, *values.shape[2:])

    def observed(values: Tree, space: Any, at: Array) -> Tree:
        if isinstance(values, dict):
            return {key: observed(values[key], space[key], at) for key in values}
        return streams(values, at).reshape(-1, *space.shape)

    space = buffer.observation_space
    observations = observed(buffer.observations, space, rows)
    if shares_rows:
        following = observed(buffer.observations, space, (rows + 1) % size)
    else:
        following = observed(buffer.next_observations, space, rows)
    done, timeout = streams(buffer.dones) != 0, streams(buffer.timeouts) != 0
    oldest = np.arange(len(done)) % len(rows) == 0

    # Each call of learn() resets the environments and the step count, and leaves no flag.
    counted = getattr(source, "num_timesteps", 0)
    keeps_start = not buffer.full or counted == len(done)
    has_starts = initial_observations is not None
    fields = {"observations": observations, "next_observations": following}
    fields |= {"terminated": done & ~timeout, "truncated": done & timeout}
    fields = rings.find_starts(
        fields, oldest, keeps_start, has_starts=has_starts, is_ordered=bool(counted)
    )
    may_have_start = not (keeps_start or buffer.pos or shares_rows or counted > len(done))
    if may_have_start and not has_starts and not fields["is_first"].any():
        raise DataError(f"No row of the log starts an episode. {_OLDEST}", quoting=_OLDEST)

    stored = streams(buffer.actions)
    actions = _unscale(stored, buffer.action_space, scaled_actions)
    notes = {
        _NO_TIMEOUTS: done.any() and not buffer.handle_timeout_termination,
        _SHARED_ROWS: shares_rows,
        _OLDEST: may_have_start and not has_starts,
        _UNSCALED: scaled_actions is None and actions is not stored and counted < len(done),
        _CHANNELS: any(map(_is_channel_first, leaves(observations))),
    }
    return fields | {
        "actions": actions,
        "rewards": streams(buffer.rewards),
        "action_space": buffer.action_space,
        "notes": (*fields["notes"], *(note for note, applies in notes.items() if applies)),
    }


def _is_channel_first(column: Array) -> bool:
    """Stable-Baselines3's own rule: the channels are an image's shortest axis."""
    return column.dtype == np.uint8 and column.ndim == 4 and not np.argmin(column.shape[1:])


def _unscale(actions: Array, space: Any, is_scaled: bool | None) -> Array:
    if not hasattr(space, "low"):
        return actions
    low, high = space.low.reshape(-1), space.high.reshape(-1)
    if is_scaled is None:
        is_scaled = bool(np.isfinite([low, high]).all() and np.abs(actions).max() <= 1 + 1e-5)
    if not is_scaled or ((low == -1).all() and (high == 1).all()):
        return actions
    return low + 0.5 * (actions + 1) * (high - low)
