"""Stable-Baselines3 replay buffers in memory."""

from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.spool import Fields
from specope.data.tree import Tree

_NO_TIMEOUTS = (
    "The buffer was made with handle_timeout_termination=False, so a time limit looks like a "
    "true ending and was read as one. If the task has a time limit, the estimate is biased."
)


def read(buffer: Any, *, scaled_actions: bool | None = None) -> Fields:
    """Read the valid rows in time order, one environment after another.

    Args:
        buffer: A `ReplayBuffer` or `DictReplayBuffer`.
        scaled_actions: Whether Box actions are stored rescaled to [-1, 1], as the algorithms store
            them. By default they are taken to be, unless some lie outside that range.
    """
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
    if shares_rows:
        following = observed(buffer.observations, space, (rows + 1) % size)
    else:
        following = observed(buffer.next_observations, space, rows)
    done, timeout = streams(buffer.dones) != 0, streams(buffer.timeouts) != 0
    oldest = np.arange(len(done)) % len(rows) == 0
    # Once the buffer has wrapped, the oldest episode of each stream has lost its start.
    is_first = np.where(oldest, not buffer.full, np.roll(done, 1))
    return {
        "observations": observed(buffer.observations, space, rows),
        "next_observations": following,
        "actions": _unscale(streams(buffer.actions), buffer.action_space, scaled_actions),
        "rewards": streams(buffer.rewards),
        "terminated": done & ~timeout,
        "truncated": (done & timeout) | np.roll(oldest, -1),
        "is_first": is_first,
        "action_space": buffer.action_space,
        "notes": (_NO_TIMEOUTS,) if done.any() and not buffer.handle_timeout_termination else (),
    }


def _unscale(actions: Array, space: Any, is_scaled: bool | None) -> Array:
    if not hasattr(space, "low"):
        return actions
    low, high = space.low.reshape(-1), space.high.reshape(-1)
    if is_scaled is None:
        is_scaled = bool(np.isfinite([low, high]).all() and np.abs(actions).max() <= 1 + 1e-5)
    if not is_scaled or ((low == -1).all() and (high == 1).all()):
        return actions
    return low + 0.5 * (actions + 1) * (high - low)
