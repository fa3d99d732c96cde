"""What a checked log holds, for the formats to write without knowing of `Dataset`."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from specope.data import names
from specope.data.arrays import Array
from specope.data.names import Labels
from specope.data.spaces import ActionForm, form_of
from specope.data.tree import Tree, concatenate, leaves, take
from specope.support.text import printable, shortened, that_fit

NAMING = ("observation_names", "categories", "action_name", "action_labels")
OPTIONAL_COLUMNS = ("propensities", "steps", "times")
FURTHER_COLUMNS = ("instruments", "outcomes")
TRANSITION = ("observations", "actions", "rewards", "next_observations", "terminated", "truncated")
COLUMNS = (*TRANSITION, "episode_id", *OPTIONAL_COLUMNS, *FURTHER_COLUMNS)  # A row for each step.


class Unfollowed(NamedTuple):
    """Steps that did not terminate, and whose next observation is not known.

    A step that terminates needs no successor, so it is never lost in this way. Estimators use
    these rows to give the surviving steps their true weight again. Their instruments, outcomes
    and times are NaN where they were not logged.
    """

    observations: Tree
    actions: Any
    rewards: Array
    episode_id: Array
    propensities: Array | None = None
    instruments: Array | None = None
    outcomes: dict[str, Array] | None = None
    times: Array | None = None

    def rows(self, index: Any) -> "Unfollowed":
        """Some of the steps."""
        return Unfollowed._make(None if column is None else take(column, index) for column in self)

    def after(self, earlier: "Unfollowed | None") -> "Unfollowed":
        """The `earlier` steps and then these, with the columns that both have."""
        if earlier is None:
            return self
        both = zip(earlier, self, strict=True)
        return Unfollowed._make(
            None if a is None or b is None else concatenate([a, b]) for a, b in both
        )


class TransitionRecord:
    """The attributes of a log. `Dataset` sets them, and says what each one means."""

    observations: Tree
    actions: Array
    rewards: Array
    next_observations: Tree
    terminated: Array
    truncated: Array
    episode_id: Array
    initial_observations: Tree
    initial_episode: Array | None
    action_space: Any
    n_actions: int | None
    n_dropped: int
    notes: tuple[str, ...]
    observation_names: tuple[str, ...] | None
    categories: dict[str, Labels]
    action_name: str | None
    action_labels: Labels | None
    propensities: Array | None
    steps: Array | None
    times: Array | None
    instruments: Array | None
    outcomes: dict[str, Array] | None
    action_features: Array | None
    unfollowed: Unfollowed | None
    ordered_by_ids: bool
    _finished: Array  # For each episode, whether it runs unbroken to a termination.

    @property
    def discrete(self) -> bool:
        """Whether the actions are labels."""
        return self.n_actions is not None

    @property
    def n_episodes(self) -> int:
        """The number of episodes that have a usable row."""
        return len(self._finished)

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def action_form(self) -> ActionForm | None:
        """What converts between `actions` and the form of `action_space`, if the two differ."""
        return form_of(self.action_space)

    def logged_actions(self, actions: Array | None = None) -> Tree:
        """The log's actions, or others stored like them, as `Dataset` takes them.

        That is the form of `action_space`, or the labels if they are numbers.
        """
        actions = self.actions if actions is None else actions
        if (form := self.action_form) is not None:
            return form.to_logged(actions)
        if names.are_numbers(self.action_labels):
            return np.array(self.action_labels)[actions]
        return actions

    def in_action_space(self, actions: Array) -> Tree:
        """Stored actions as a Q function takes them: in the form of `action_space`."""
        return actions if (form := self.action_form) is None else form.to_logged(actions)

    def logged_unfollowed(self) -> Unfollowed | None:
        """`unfollowed`, with its actions as `logged_actions` gives them."""
        lost = self.unfollowed
        return lost and lost._replace(actions=self.logged_actions(lost.actions))

    def naming(self) -> dict[str, Any]:
        """The names and labels, as keywords of `Dataset`. They can be written as JSON."""
        return {key: getattr(self, key) for key in NAMING}

    def describe_action(self, action: Any) -> str:
        """One stored action in the log's words, such as "dose = high", or else "action 2"."""
        if (form := self.action_form) is not None and (
            not form.n_actions or action < form.n_actions
        ):
            values = form.columns(np.asarray(action)).tolist()
            return _listed([f"{n} = {v:g}" for n, v in zip(form.names, values, strict=True)])
        if not self.discrete:
            values = np.ravel(action).tolist()
            return _listed([f"{self.action_part_name(i)} = {v:g}" for i, v in enumerate(values)])
        labels = self.action_labels or ()
        if action < len(labels):
            return printable(f"{self.action_name or 'action'} = {labels[action]}")
        if self.action_name is None or labels:
            return f"action {action}"
        return printable(f"{self.action_name} = {action}")

    @property
    def action_columns(self) -> tuple[str, ...] | None:
        """The name of each number of a continuous action, if `action_name` lists them all."""
        listed = names.split_columns(self.action_name or "")
        is_plain = not self.discrete and self.action_form is None
        return listed if is_plain and len(set(listed)) == self.actions[:1].size > 1 else None

    def action_part_name(self, column: int) -> str:
        """What to call one column of actions that are stored as floats."""
        if (form := self.action_form) is not None:
            return printable(form.names[column])
        if self.action_columns:
            return printable(self.action_columns[column])
        name = printable(self.action_name or "action")
        return name if self.actions[:1].size == 1 else f"{name}[{column}]"

    def column_name(self, column: int) -> str:
        """What to call one number of an observation, counted through its parts in order."""
        if self.observation_names is None:
            return printable(names.place_of(self.observations, column))
        return printable(self.observation_names[column])

    def describe_column(self, column: int, value: float) -> str:
        """One number of an observation in the log's words, such as "ward = ICU"."""
        name = self.observation_names[column] if self.observation_names else ""
        labels = self.categories.get(name)
        shown = f"{value:g}" if labels is None else printable(str(labels[int(value)]))
        return f"{self.column_name(column)} = {shown}"

    def describe_observation(self, observation: Tree) -> str:
        """One observation, with no batch axis, such as "ward = ICU, lactate = 2.5".

        Of a large one, such as a grid, the numbers that differ from its commonest come first.
        """
        values = np.concatenate([np.ravel(leaf) for leaf in leaves(observation)])
        columns = np.arange(len(values))
        if len(values) > _MOST_SHOWN and self.observation_names is None:
            distinct, counts = np.unique(values, return_counts=True)
            columns = np.argsort(values == distinct[counts.argmax()], kind="stable")
        shown = (self.describe_column(i, float(values[i])) for i in columns[:_MOST_SHOWN].tolist())
        return _listed(list(shown), len(values))


Log = TypeVar("Log", bound=TransitionRecord)
_MOST_SHOWN = 8


def _listed(parts: list[str], total: int | None = None) -> str:
    shown = that_fit(parts[:_MOST_SHOWN])
    more = (total or len(parts)) - len(shown)
    return shortened(printable(", ".join(shown))) + (f" and {more:,} more" if more else "")
