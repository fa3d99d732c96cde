"""The log that every estimator reads, checked once."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import actions as action_checks
from specope.data import arrays, rowwise
from specope.data import observations as observation_checks
from specope.data.arrays import Array
from specope.data.atomic import atomic_write
from specope.data.episodes import Episodes, find_episodes, to_ids
from specope.data.errors import DataError
from specope.data.formats import native, tfds_writer
from specope.data.record import TransitionRecord
from specope.data.tree import leaves, named_leaves, take, tree_map


class Dataset(TransitionRecord):
    """Logged transitions, a row a step.

    Args:
        observations: An array or tensor with n rows of any shape, or dicts and tuples of them.
        actions: Integers (discrete) or floats (continuous).
        rewards: The reward for each row's action.
        next_observations: Where each action led. If left out, that is the next row of the same
            episode, and a last row that did not terminate is dropped.
        terminated: The rows after which the task was over. This wins over `truncated`.
        truncated: The rows after which the record stops though the task would go on.
        episode_id: Numbers or text. The rows of different episodes may be interleaved.
        initial_observations: The start states. By default, the first row of each episode.
        action_space: A gymnasium `Discrete` or `Box`, which overrides the dtype of `actions`.
        is_first: The rows that are start states, for a log in which some episodes have lost
            their beginning or the rows are shuffled.
        notes: Sentences about the log that results should repeat.

    The array attributes hold the usable transitions only, in logged order and units. Arrays that
    already have the right dtype are shared with the caller, and never written to.

    Attributes:
        actions: int64 (n,) if `discrete`, else float (n, m).
        truncated: True on the last usable row of each episode that did not terminate.
        episode_id: int64 (n,), counted from 0 in logged order.
        initial_episode: The `episode_id` of each start state, -1 where that episode has no usable
            row; None if the start states are not those of the episodes.
        n_actions: One more than the largest discrete action; None if continuous.
        n_dropped: The number of rows left out because they have no known successor.
    """

    def __init__(
        self,
        observations: Any,
        actions: Any,
        rewards: Any,
        next_observations: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        *,
        episode_id: Any = None,
        initial_observations: Any = None,
        action_space: Any = None,
        is_first: Any = None,
        notes: Iterable[str] = (),
    ) -> None:
        rewards = arrays.column(arrays.to_numbers(rewards, "rewards"), "rewards")
        n = len(rewards)
        if not n:
            raise DataError("The log is empty: `rewards` has no rows. Give at least one step.")
        observations = observation_checks.to_tree(observations, "observations", n)
        for name, leaf in named_leaves(observations, "observations"):
            arrays.check_finite(leaf, name)
        self.notes = (notes,) if isinstance(notes, str) else tuple(map(str, notes))
        has_flags = terminated is not None or truncated is not None
        has_next = next_observations is not None
        terminated = arrays.to_flags(terminated, "terminated", n)
        truncated = arrays.to_flags(truncated, "truncated", n)
        ids = None if episode_id is None else to_ids(episode_id, n)
        is_first = None if is_first is None else arrays.to_flags(is_first, "is_first", n)
        episodes = find_episodes(terminated, truncated, ids, is_first, has_next)
        self.notes += episodes.notes

        # Without next observations, a last row is usable only if nothing comes after it.
        unused = np.zeros(n, bool) if has_next else episodes.logged(episodes.last) & ~terminated
        if unused.all():
            raise DataError(
                "No row has a known successor: each is the last of its episode and none is "
                "`terminated`. Pass `next_observations`, or mark true endings as `terminated`."
            )
        self.n_dropped = int(unused.sum())
        beside = leaves(observations)[0]
        rows = _kept_rows(unused, beside)

        self._set_actions(actions, action_space, unused, rows)
        arrays.check_finite(rewards, "rewards", excused=unused)
        self.rewards = arrays.cast(arrays.gather(rewards, rows), np.float64)
        self.terminated = terminated[rows]

        if has_next:
            following = observation_checks.to_next(next_observations, observations, terminated)
            observations, following = observation_checks.share_dtypes(observations, following)
            jumps = episodes.jumps(observations, following)
        else:
            successors = rowwise.take(episodes.successors(beside), rows, beside=beside)
            following = tree_map(lambda leaf: arrays.gather(leaf, successors), observations)
            jumps = np.zeros(n, bool)
        self.observations = tree_map(lambda leaf: arrays.gather(leaf, rows), observations)
        self.next_observations = following

        starts = np.flatnonzero(episodes.logged(episodes.first) if is_first is None else is_first)
        self.initial_observations = take(observations, starts)
        self._set_episodes(episodes, unused, rows, starts, jumps)
        if initial_observations is not None:
            self._set_starts(initial_observations)
        elif not len(starts):
            raise DataError("No row of the log starts an episode. Pass `initial_observations`.")
        elif is_first is None and jumps.any():
            self.notes += (
                f"In {jumps.sum():,} of {n:,} rows (first in row {jumps.argmax()}) the next "
                "observation is not the observation of the row that follows, though no episode "
                "ends there. If the rows are shuffled or endings are unmarked, the start states "
                "may be wrong: pass `initial_observations`, or mark the episodes.",
            )
        if not has_flags and (ids is not None or not has_next):
            self.notes += (_NO_FLAGS if ids is not None else _ONE_TRAJECTORY,)
        self.notes = tuple(dict.fromkeys(self.notes))

    def _set_actions(self, value: Any, space: Any, unused: Array, rows: Array | slice) -> None:
        actions = arrays.check_length(arrays.to_numbers(value, "actions"), "actions", len(unused))
        arrays.check_finite(actions, "actions", excused=unused)
        self.action_space = space
        if action_checks.is_discrete(actions, space):
            labels = action_checks.to_discrete(actions, space, unused)
            self.actions = arrays.cast(arrays.gather(labels, rows), np.int64)
            self.n_actions = action_checks.count_actions(self.actions, space)
            return
        self.actions = arrays.gather(action_checks.to_continuous(actions, space), rows)
        self.n_actions = None
        if space is None and action_checks.looks_discrete(self.actions) and self.actions.any():
            self.notes += (
                "The actions are floats, so they were read as continuous, but all are whole "
                "numbers. If they are labels, pass them as integers.",
            )

    def _set_episodes(
        self, episodes: Episodes, unused: Array, rows: Array | slice, starts: Array, jumps: Array
    ) -> None:
        """Number the episodes that have a usable row, in the order in which they first appear."""
        found = episodes.numbers(beside=leaves(self.observations)[0])
        heads = np.flatnonzero(episodes.logged(episodes.first) & ~unused)
        number = np.full(int(episodes.first.sum()), -1, np.int64)
        number[found[heads]] = np.arange(len(heads))
        self.initial_episode = number[found[starts]]

        self._finished = np.ones(len(heads), bool)
        self._finished[number[found[jumps]]] = False

        self.episode_id = arrays.gather(found, rows)
        for part in arrays.chunks(self.episode_id):
            self.episode_id[part] = number[self.episode_id[part]]
        ends = episodes.last.copy()
        ends[:-1] |= episodes.arranged(unused)[1:] & ~episodes.first[1:]
        self.truncated = episodes.logged(ends)[rows] & ~self.terminated
        self._finished[self.episode_id[self.truncated]] = False

    def _set_starts(self, value: Any) -> None:
        given = observation_checks.to_initial(value, self.observations)
        own = self.initial_observations
        self.observations, self.next_observations, self.initial_observations = (
            observation_checks.share_dtypes(self.observations, self.next_observations, given)
        )
        if not all(map(np.array_equal, leaves(own), leaves(self.initial_observations))):
            self.initial_episode = None

    def __repr__(self) -> str:
        actions = (
            f"{self.n_actions} discrete actions"
            if self.discrete
            else f"continuous actions of size {self.actions.shape[1]}"
        )
        shapes = tree_map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", self.observations)
        dropped = f", {self.n_dropped:,} rows with no successor left out" if self.n_dropped else ""
        return (
            f"Dataset({len(self):,} transitions in {self.n_episodes:,} episodes, "
            f"observations {shapes}, {actions}{dropped})"
        )

    def episode_returns(self, gamma: float) -> Array:
        """The discounted return of each episode that runs from a start to a termination."""
        if not 0 <= gamma <= 1:
            raise DataError(f"`gamma` is {gamma}, but must lie between 0 and 1.")
        started = () if self.initial_episode is None else self.initial_episode
        whole = self._finished & np.isin(np.arange(self.n_episodes), started)
        returns = np.zeros(self.n_episodes)
        elapsed = np.zeros(self.n_episodes, np.int64)
        for part in arrays.chunks(self.rewards) if whole.any() else ():
            order = np.argsort(self.episode_id[part], kind="stable")
            ids = self.episode_id[part][order]
            heads = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]])
            lengths = np.diff(heads, append=len(ids))
            steps = elapsed[ids] + np.arange(len(ids)) - np.repeat(heads, lengths)
            paid = self.rewards[part][order] * float(gamma) ** steps
            returns[ids[heads]] += np.add.reduceat(paid, heads)
            elapsed[ids[heads]] += lengths
        return returns[whole]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load_dataset` reads back exactly, mapping it if it is large."""
        with atomic_write(Path(path).expanduser()) as temporary:
            native.write(self, temporary)

    def to_rlds(self, path: str | os.PathLike[str]) -> None:
        """Write a directory that `tfds.builder_from_directory` and `load_dataset` read."""
        tfds_writer.export(self, Path(path).expanduser())


_NO_FLAGS = (
    "The log has no `terminated` or `truncated` flags, so every episode was read as cut off while "
    "the task went on. If episodes truly end, pass `terminated`."
)
_ONE_TRAJECTORY = (
    "The log has no flags and no episode ids, so it was read as one unbroken trajectory that "
    "starts in row 0. If it holds several episodes, pass `terminated`, `truncated` or `episode_id`."
)


def _kept_rows(unused: Array, beside: Array) -> Array | slice:
    """A slice where one will do, since a slice copies nothing."""
    kept = len(unused) - int(unused.sum())
    return rowwise.flatnonzero(~unused, beside=beside) if unused[:kept].any() else slice(0, kept)
