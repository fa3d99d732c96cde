"""The log that every estimator reads, checked once."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import actions as action_checks
from specope.data import arrays, catalogue, frames, further, names, optional, rereading, rowwise
from specope.data import observations as observation_checks
from specope.data import unfollowed as unfollowed_rows
from specope.data.arrays import Array
from specope.data.atomic import atomic_write
from specope.data.episodes import Episodes, find_episodes, to_ids
from specope.data.errors import DataError
from specope.data.formats import native, tfds_writer
from specope.data.history import extend_states
from specope.data.record import COLUMNS, TransitionRecord, Unfollowed
from specope.data.splitting import Partition, check_share, select_episodes
from specope.data.tree import leaves, named_leaves, take, tree_map
from specope.learn.returns import episode_returns
from specope.support.advice import Advice, Option


class Dataset(TransitionRecord):
    """Logged transitions, a row a step.

    Args:
        observations: An array or tensor with n rows of any shape, or dicts and tuples of them. A
            data frame gives its column names too, and its text becomes categories.
        actions: Integers or text (discrete), floats (continuous), or the form of `action_space`.
        rewards: The reward for each row's action.
        next_observations: Where each action led. If left out, that is the next row of the same
            episode, and a last row that did not terminate is dropped.
        terminated: The rows after which the task was over. This wins over `truncated`.
        truncated: The rows after which the record stops though the task would go on.
        episode_id: Numbers or text. The rows of different episodes may be interleaved.
        initial_observations: The start states. By default, the first row of each episode.
        action_space: A gymnasium `Discrete`, `Box`, `MultiDiscrete`, `MultiBinary`, `Dict` or
            `Tuple`. It overrides the dtype of `actions`.
        is_first: The rows that are start states, for a log in which some episodes have lost
            their beginning or the rows are shuffled.
        notes: Sentences about the log that results should repeat.
        observation_names: A name for each number of an observation.
        categories: For some of those names, the labels whose positions the column holds.
        action_name: What the action is called, such as "dose". For a continuous action of several
            numbers, it may list them, as in "dose, fluid", with quotes around any that has a comma.
        action_labels: A label for each discrete action. If they are numbers, `actions` holds the
            labels themselves. If they are text, it holds either the text or its position.
        propensities: The logging policy's probability, or density, of each row's action.
        steps: The number that the log gives each row within its episode.
        times: When each row was logged, as dates or as numbers. Dates are kept as seconds.
        instruments: What moved each row's action and nothing else, such as a random nudge: an
            array, or the names of some of the observations' columns, which then leave the state.
        outcomes: Further columns to value beside the reward: a dict of arrays, a data frame, or
            the names of some of the observations' columns.
        action_features: A row of numbers for each discrete action, logged or not: an array, or a
            data frame indexed by label. Actions that are alike share what is learned.
        unfollowed: The `observations`, `actions`, `rewards`, `episode_id` and perhaps
            `propensities`, `instruments`, `outcomes` and `times` of steps that were left out for
            want of a successor.
        mask: True on the rows that are real steps. The others, such as padding, may hold anything.
        lengths: The number of real steps of each episode, or one number for all. With either, the
            arrays may also have the shape [episodes, steps, ...].
        n_envs: How many environments take turns, row by row, or along the arrays' second axis.
        time_limit: The number of steps after which an episode times out, if no flag tells so.
        reward_shift: How many rows later than its action a reward is logged; negative if earlier.
            The `outcomes` move with it.
        add_step: Whether to add the step's number to the state. The policy does not see it.
        history: How many earlier observations and actions to add to the state, likewise.

    The array attributes hold the usable transitions only, in logged order and units. Arrays that
    already have the right dtype are shared with the caller, and never written to.

    Attributes:
        actions: int64 (n,) if `discrete`, else float (n, m). `logged_actions()` gives them back
            in the form of `action_space`.
        truncated: True on the last usable row of each episode that did not terminate.
        episode_id: int64 (n,), counted from 0 in logged order.
        initial_episode: The `episode_id` of each start state, -1 where that episode has no usable
            row; None if the start states are not those of the episodes.
        n_actions: One more than the largest discrete action; None if continuous.
        instruments: float (n, d), or None.
        outcomes: A dict of float (n,), or None.
        action_features: float (`n_actions`, d), or None.
        n_dropped: The number of rows left out because they have no known successor.
        unfollowed: Those of them that hold a step, or None. Their `episode_id` is -1 where the
            episode has no usable row.
        ordered_by_ids: Whether the rows' successors were taken from an `episode_id` that was given,
            and that no flag contradicts. It is false for a saved log.
        logged_as: None, but in the copy in which an estimator has put their features in place of
            the actions. There it is the log as it was.
    """

    logged_as: "Dataset | None" = None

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
        observation_names: Iterable[str] | None = None,
        categories: Mapping[str, Iterable[Any]] | None = None,
        action_name: str | None = None,
        action_labels: Iterable[Any] | None = None,
        propensities: Any = None,
        steps: Any = None,
        times: Any = None,
        instruments: Any = None,
        outcomes: Any = None,
        action_features: Any = None,
        unfollowed: Any = None,
        mask: Any = None,
        lengths: Any = None,
        n_envs: int | None = None,
        time_limit: int | None = None,
        reward_shift: int | None = None,
        add_step: bool | None = None,
        history: int | None = None,
    ) -> None:
        stated = {name: value for name, value in locals().items() if name != "self"}
        how = {name: stated.pop(name) for name in rereading.OPTIONS}
        added = stated.pop("add_step"), stated.pop("history")
        named = further.named_in(stated)
        if named or any(value is not None for value in (*how.values(), *added)):
            Dataset.__init__(self, **rereading.reread(stated | dict.fromkeys(named), **how))
            self.ordered_by_ids &= episode_id is not None  # The options make ids of their own.
            further.take_from_states(self, **named)
            extend_states(self, *added)
            return
        rewards = arrays.column(arrays.to_numbers(rewards, "rewards"), "rewards")
        n = len(rewards)
        if not n:
            raise DataError("The log is empty: `rewards` has no rows. Give at least one step.")
        if (column_names := frames.names_of(observations)) is not None:
            given = (observations, next_observations, initial_observations)
            categories = frames.find_categories(column_names, *given) | dict(categories or {})
            categories = names.to_categories(categories, column_names)
            ended = arrays.to_flags(terminated, "terminated", n)
            observations = frames.to_array(observations, "observations", column_names, categories)
            next_observations = frames.to_array(
                given[1], "next_observations", column_names, categories, ended
            )
            initial_observations = frames.to_array(
                given[2], "initial_observations", column_names, categories
            )
            observation_names = column_names if observation_names is None else observation_names
        observations = observation_checks.to_tree(observations, "observations", n)
        self.observation_names = names.to_names(observation_names, observations)
        self.categories = names.to_categories(categories, self.observation_names)
        for name, leaf in named_leaves(observations, "observations"):
            arrays.check_finite(leaf, name)
        self._check_categories(observations, "observations")
        notes = (notes,) if isinstance(notes, str) else notes
        self.notes = tuple(note if isinstance(note, Advice) else str(note) for note in notes)
        has_flags = terminated is not None or truncated is not None
        has_next = next_observations is not None
        terminated = arrays.to_flags(terminated, "terminated", n)
        truncated = arrays.to_flags(truncated, "truncated", n)
        ids = None if episode_id is None else to_ids(episode_id, n)
        is_first = None if is_first is None else arrays.to_flags(is_first, "is_first", n)
        beside = leaves(observations)[0]
        episodes = find_episodes(terminated, truncated, ids, is_first, has_next).shelved(beside)
        self.notes += episodes.notes
        self.ordered_by_ids = ids is not None and not has_next and not episodes.notes

        # Without next observations, a last row is usable only if nothing comes after it.
        unused = np.zeros(n, bool) if has_next else episodes.logged(episodes.last) & ~terminated
        if unused.all():
            raise DataError(
                "No row has a known successor: each is the last of its episode and none is "
                "`terminated`. Pass `next_observations`, or mark true endings as `terminated`."
            )
        self.n_dropped = int(unused.sum())
        rows = _kept_rows(unused, beside)

        labels = catalogue.labels_with(action_features, action_labels, action_space)
        if action_labels is None and labels is not None:
            catalogue.check_listed(action_features, actions, unused)
        checked = action_checks.to_actions(actions, action_space, labels, unused)
        self._set_actions(checked, rows)
        catalogue.set_features(self, action_features)
        title = self._title_of(actions) if action_name is None else action_name
        self.action_name = title if isinstance(title, str) and title != "action" else None
        arrays.check_finite(rewards, "rewards", excused=unused)
        form = self.action_form
        is_density = not self.discrete and (form is None or not form.sizes.all())
        propensities = optional.to_propensities(propensities, unused, is_density=is_density)
        steps, times = optional.to_steps(steps, unused), optional.to_times(times, unused)
        self.propensities, self.steps, self.times = (
            None if column is None else arrays.gather(column, rows)
            for column in (propensities, steps, times)
        )
        more = further.to_instruments(instruments, unused), further.to_outcomes(outcomes, unused)
        self.instruments, self.outcomes = (
            None if tree is None else tree_map(lambda leaf: arrays.gather(leaf, rows), tree)
            for tree in more
        )
        self.rewards = arrays.cast(arrays.gather(rewards, rows), np.float64)
        self.terminated = terminated[rows]

        if has_next:
            following = observation_checks.to_next(next_observations, observations, terminated)
            self._check_categories(following, "next_observations", terminated)
            observations, following = observation_checks.share_dtypes(observations, following)
            jumps = rowwise.shelve(episodes.jumps(observations, following), beside=beside)
        else:
            successors = rowwise.take(episodes.successors(beside), rows, beside=beside)
            following = tree_map(lambda leaf: arrays.gather(leaf, successors), observations)
            jumps = np.zeros(n, bool)
        self.observations = tree_map(lambda leaf: arrays.gather(leaf, rows), observations)
        self.next_observations = following

        starts = np.flatnonzero(episodes.logged(episodes.first) if is_first is None else is_first)
        self.initial_observations = take(observations, starts)
        lost_episode = self._set_episodes(episodes, unused, rows, starts, jumps)
        if initial_observations is not None:
            self._set_starts(initial_observations)
        elif not len(starts):
            raise DataError(
                "No row of the log starts an episode. Pass `%s`.", Option("initial_observations")
            )
        elif is_first is None and jumps.any():
            self.notes += (
                Advice(
                    f"In {jumps.sum():,} of {n:,} rows (first in row {jumps.argmax()}) the next "
                    "observation is not the observation of the row that follows, though no episode "
                    "ends there. If the rows are shuffled or endings are unmarked, the start "
                    "states may be wrong: pass `%s`, or mark the episodes.",
                    Option("initial_observations"),
                ),
            )
        self.unfollowed = None
        if self.n_dropped and not episodes.has_finals:
            lost = np.flatnonzero(unused)
            columns = *take((observations, checked.values, rewards), lost), lost_episode
            beside_them = propensities, *more, times
            others = (None if tree is None else take(tree, lost) for tree in beside_them)
            unfollowed_rows.add(self, Unfollowed._make((*columns, *others)), ~checked.filler[lost])
        if unfollowed is not None:
            unfollowed_rows.add_given(self, unfollowed, self._episode_numbers(episode_id, rows))
        if not has_flags and (ids is not None or not has_next):
            self.notes += (_NO_FLAGS if ids is not None else _ONE_TRAJECTORY,)
        self.notes = tuple(dict.fromkeys(self.notes))

    def _title_of(self, actions: Any) -> Any:
        """The name of a series, or those of a frame's continuous columns."""
        if not frames.is_frame(actions):
            return getattr(actions, "name", None)
        is_plain = not self.discrete and self.action_form is None
        return names.join_columns(frames.names_of(actions) or ()) or None if is_plain else None

    def _check_categories(self, observations: Any, name: str, excused: Array | None = None) -> None:
        columns = self.observation_names or ()
        names.check_categories(observations, name, columns, self.categories, excused)

    def _episode_numbers(self, ids: Any, rows: Array | slice) -> dict[Any, int]:
        """From each id that was passed to the number of its last episode."""
        if ids is None:
            return {number: number for number in range(self.n_episodes)}
        ends = np.flatnonzero(self.terminated | self.truncated)
        logged = np.ravel(ids)[ends if isinstance(rows, slice) else rows[ends]]
        return dict(zip(logged.tolist(), self.episode_id[ends].tolist(), strict=True))

    def _set_actions(self, checked: action_checks.Actions, rows: Array | slice) -> None:
        self.action_space = space = checked.space
        self.action_labels = checked.labels
        self.actions, self.n_actions = arrays.gather(checked.values, rows), None
        if checked.discrete:
            self.actions = arrays.cast(self.actions, np.int64)
            self.n_actions = len(checked.labels or ()) or action_checks.count_actions(
                self.actions, space
            )
            return
        if space is None and action_checks.looks_discrete(self.actions) and self.actions.any():
            self.notes += (
                "The actions are floats, so they were read as continuous, but all are whole "
                "numbers. If they are labels, pass them as integers.",
            )

    def _set_episodes(
        self, episodes: Episodes, unused: Array, rows: Array | slice, starts: Array, jumps: Array
    ) -> Array:
        """Number the episodes that have a usable row, in the order in which they first appear.

        Returns the episode of each `unused` row.
        """
        found = episodes.numbers(beside := leaves(self.observations)[0])
        heads = np.flatnonzero(episodes.logged(episodes.first) & ~unused)
        number = np.full(int(episodes.first.sum()), -1, np.int64)
        number[found[heads]] = np.arange(len(heads))
        self.initial_episode = number[found[starts]]

        self._finished = np.ones(len(heads), bool)
        self._finished[number[found[jumps]]] = False

        self.episode_id = arrays.gather(found, rows)
        for part in arrays.chunks(self.episode_id):
            self.episode_id[part] = number[self.episode_id[part]]
        ends = np.r_[episodes.arranged(unused)[1:] & ~episodes.first[1:], False]
        ends |= episodes.last
        self.truncated = rowwise.shelve(
            episodes.logged(ends)[rows] & ~self.terminated, beside=beside
        )
        self._finished[self.episode_id[self.truncated]] = False
        return number[found[unused]]

    def _set_starts(self, value: Any) -> None:
        given = observation_checks.to_initial(value, self.observations)
        self._check_categories(given, "initial_observations")
        previous_starts = self.initial_observations
        self.observations, self.next_observations, self.initial_observations = (
            observation_checks.share_dtypes(self.observations, self.next_observations, given)
        )
        if not all(map(np.array_equal, leaves(previous_starts), leaves(self.initial_observations))):
            self.initial_episode = None

    def __repr__(self) -> str:
        actions = (
            f"{self.n_actions} discrete actions"
            if self.discrete
            else f"actions in {len(form.names)} parts"
            if (form := self.action_form) is not None
            else f"continuous actions of size {self.actions.shape[1]}"
        )
        shapes = tree_map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", self.observations)
        dropped = f", {self.n_dropped:,} rows with no successor left out" if self.n_dropped else ""
        return (
            f"Dataset({len(self):,} transitions in {self.n_episodes:,} episodes, "
            f"observations {shapes}, {actions}{dropped})"
        )

    def arguments(self) -> dict[str, Any]:
        """The keywords from which `Dataset` builds these transitions again, to change some."""
        found = {name: getattr(self, name) for name in (*COLUMNS, "notes", "action_features")}
        return {
            **found,
            **self.naming(),
            "actions": self.logged_actions(),
            "action_space": self.action_space,
            "initial_observations": self.initial_observations,
            "unfollowed": self.logged_unfollowed(),
        }

    def select_episodes(self, episodes: Any) -> "Dataset":
        """The log of some episodes, by their `episode_id`, with all that is known of them.

        Start states and unfollowed steps that belong to no episode come along if -1 is listed.
        """
        return select_episodes(self, episodes)

    def split(self, share: float, seed: int = 0) -> tuple["Dataset", "Dataset"]:
        """Two logs of whole episodes, drawn at random, the first with about `share` of them.

        Learn a policy from one and judge it on the other: a log flatters what was learned from it.
        `initial_observations` that are not those of the episodes go to both.
        """
        share = check_share(share)
        partition = Partition.of(self, [share, 1 - share], seed)
        first, second = (partition.select(self.select_episodes, [part]) for part in (0, 1))
        return first, second

    def episode_returns(self, gamma: float) -> Array:
        """The discounted return of each episode that runs from a start to a termination."""
        if not 0 <= gamma <= 1:
            raise DataError(f"`%s` is {gamma}, but must lie between 0 and 1.", Option("gamma"))
        started = () if self.initial_episode is None else self.initial_episode
        whole = self._finished & np.isin(np.arange(self.n_episodes), started)
        if not whole.any():
            return np.zeros(0)
        return episode_returns(self.rewards, self.episode_id, gamma)[whole]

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
