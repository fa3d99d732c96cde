"""What an inspection warns of: plain signs that a log was made or read wrongly."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.tree import leaves
from specope.support.text import joined

_RARE_SHARE = 0.01  # Of the count that an action would have if all were equally common.
_OUTLIER_FACTOR = 100


def limit_warnings(log: Dataset, lengths: Array) -> Iterator[str]:
    """Episodes that terminate at one greatest length."""
    ended = lengths[log.episode_id[log.terminated]]
    longest = int(lengths.max())
    at_limit = int((ended == longest).sum())
    # Lengths that arise by chance thin out towards the longest; a time limit piles them up there.
    if longest > 1 and at_limit >= 3 and at_limit > 2 * (lengths == longest - 1).sum():
        yield (
            f"{at_limit:,} of {len(ended):,} terminated episodes end after exactly {longest:,} "
            "steps, and none runs longer. If that is a time limit on the recording and not the end "
            "of the task, mark those endings as truncated."
        )


def ending_warnings(log: Dataset) -> Iterator[str]:
    """A log with no endings, or with few successors."""
    if not log.terminated.any():
        yield (
            "No episode terminates, so the task is taken to go on for ever and gamma must be below "
            "1, unless there is a `horizon`. If episodes do end, mark that as terminated."
        )
    if log.n_dropped > 0.2 * (len(log) + log.n_dropped):
        yield (
            f"{log.n_dropped / (len(log) + log.n_dropped):.0%} of the rows have no known successor "
            "and were left out. Log next observations to keep them."
        )


def reward_warnings(log: Dataset, *, is_checked: bool) -> Iterator[str]:
    """Rewards that never vary, or one that is far larger than the rest."""
    sizes = np.abs(log.rewards)
    is_constant = not is_checked and log.rewards.min() == log.rewards.max()
    if is_constant and not (sizes[0] and log.terminated.any()):
        yield (
            f"Every reward is {log.rewards[0]:g}, so all policies have the same value. Check that "
            "the right column was read."
        )
    # A large reward at the end of an episode is a usual design.
    sizes[log.terminated] = 0
    nonzero = sizes[sizes > 0]
    if len(nonzero) >= 20 and nonzero.max() > _OUTLIER_FACTOR * np.quantile(nonzero, 0.95):
        row = int(sizes.argmax())
        yield (
            f"The reward {log.rewards[row]:g} in transition {row} is over {_OUTLIER_FACTOR} times "
            "the size of nearly all others. If it stands for a missing value, correct it."
        )


def action_warnings(
    log: Dataset, counts: Array | None, spans: Array | None, called: list[str] | None
) -> Iterator[str]:
    """Actions that are absent, rare, constant or out of bounds."""

    def listed(numbers: Array) -> str:
        return joined(numbers if called is None else [called[number] for number in numbers])

    cannot = "The log cannot tell the value of a policy that"
    if counts is not None:
        allowed = np.arange(len(counts)) >= (
            0 if log.action_form else getattr(log.action_space, "start", 0)
        )
        if len(absent := np.flatnonzero(allowed & (counts == 0))):
            yield f"These actions are never taken: {listed(absent)}. {cannot} takes them."
        elif len(counts) == 1:
            yield f"Only {log.describe_action(0)} is ever taken. {cannot} takes another."
        is_rare = (counts > 0) & (counts < _RARE_SHARE * counts[counts > 0].mean())
        if len(rare := np.flatnonzero(is_rare)):
            yield (
                f"These actions are rarely taken: {listed(rare)}. The value of a policy that "
                "favours them will be uncertain."
            )
    if spans is not None:
        if len(fixed := np.flatnonzero(spans[:, 0] == spans[:, 1])):
            yield f"These parts of the action never change: {listed(fixed)}. {cannot} changes them."
        space = log.action_space
        if (
            space is not None
            and log.action_form is None
            and (
                (spans[:, 0] < space.low.ravel() - 1e-6).any()
                or (spans[:, 1] > space.high.ravel() + 1e-6).any()
            )
        ):
            yield (
                f"Some actions lie outside the action space {space}. Check that the log and the "
                "policy use the same units, and clip in the same way."
            )


def observation_warnings(log: Dataset, ranges: dict[str, tuple[Array, Array]]) -> Iterator[str]:
    """Columns that never change."""
    offset = 0
    for name, (low, high) in ranges.items():
        constant: Any = np.flatnonzero(low == high)
        if log.observation_names is not None:
            constant = [log.column_name(offset + int(column)) for column in constant]
        offset += low.size
        if len(constant) == low.size:
            yield f"`{name}` is the same in every row. Check that the right columns were read."
        elif len(constant) and low.ndim == 1:  # The border of a picture is often constant.
            yield (
                f"These columns of `{name}` never change: {joined(constant)}. They do no harm, but "
                "check that they were logged as meant."
            )


def copy_warnings(log: Dataset, lengths: Array) -> Iterator[str]:
    """Episodes logged twice make the intervals too narrow."""
    rng = np.random.default_rng(0)
    marks, fractional = np.zeros(len(log)), False
    for leaf in (*leaves(log.observations), log.actions, log.rewards):
        weights = rng.uniform(1, 2, leaf[0].size)
        for part in arrays.chunks(leaf):
            marks[part] += (leaf[part].reshape(len(leaf[part]), -1) * weights).sum(axis=1)
        fractional |= arrays.first_fraction(leaf[:1000]) is not None
    signatures = np.c_[np.bincount(log.episode_id, marks), lengths]
    originals = np.unique(signatures, axis=0, return_index=True)[1]
    kept = marks[np.isin(log.episode_id, originals)]
    # Where single steps recur, as among a few states, whole episodes recur by chance too.
    steps_recur = not fractional or len(kept) < 20 or len(np.unique(kept)) < 0.99 * len(kept)
    if len(originals) < log.n_episodes and not steps_recur:
        yield (
            f"{log.n_episodes - len(originals):,} episode(s) are exact copies of others. If they "
            "were logged twice, remove them: copies make intervals too narrow."
        )
