"""What a log calls its columns and actions, and how the adapters in a policy come to know it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves
from specope.support.advice import Advice, Option
from specope.support.extended import as_logged
from specope.support.text import listing

_TRUTHS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True, eq=False)
class Schema:
    """The names in a log. A discrete action's *position* is its column among the probabilities.

    Attributes:
        n_actions: The number of positions, or None if the actions are not discrete.
        action_labels: The label at each position. Without labels, an action is its position.
        first: The lowest position that is an action. `Discrete(3, start=1)` leaves 0 empty.
        offset: The logged number at position 0, such as -1 for `Discrete(3, start=-1)`.
        form: `Dataset.action_form`, if an action has several parts.
        categories: For each column of text, its labels. The observation holds their positions.
        action_columns: The names of a continuous action's numbers, if it has several.
    """

    n_actions: int | None = None
    action_labels: tuple[Any, ...] | None = None
    observation_names: tuple[str, ...] | None = None
    categories: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    first: int = 0
    offset: int = 0
    form: Any = None
    action_columns: tuple[str, ...] | None = None

    @classmethod
    def of(cls, log: Any, n_actions: int | None) -> "Schema":
        """From a `Dataset`, or from anything that has some of its attributes."""
        labels, names, categories, space, form = (
            getattr(log, name, None)
            for name in (
                *("action_labels", "observation_names", "categories"),
                *("action_space", "action_form"),
            )
        )
        if names is not None and hasattr(log, "observations"):  # Not those that `history` added.
            names = names[: sum(leaf[0].size for leaf in leaves(as_logged(log.observations)))]
        categories = {k: v for k, v in (categories or {}).items() if k in (names or ())}
        schema = cls(n_actions, labels, names, categories)
        if not hasattr(space, "start") or getattr(space, "shape", None) != ():
            return replace(schema, form=form, action_columns=getattr(log, "action_columns", None))
        start, size = int(space.start), int(space.n)  # type: ignore[union-attr]
        if form is None:
            return replace(schema, first=start)
        return replace(schema, offset=start, action_labels=tuple(range(start, start + size)))

    def from_start(self, columns: NDArray[Any], fill: float = 0) -> NDArray[Any]:
        """`columns` [n, k] by position, if they leave out the empty ones before `first`."""
        if self.first and columns.ndim == 2 and self.first + columns.shape[1] == self.n_actions:
            return np.pad(columns, ((0, 0), (self.first, 0)), constant_values=fill)
        return columns

    @cached_property
    def _by_spelling(self) -> dict[Any, int]:
        labels = list(enumerate(self.action_labels or ()))
        numbers = {as_number(label): position for position, label in reversed(labels)}
        numbers.pop(None, None)
        return numbers | {str(label): position for position, label in labels}

    def position(self, label: Any) -> int | None:
        """None if there is no such action. 1, 1.0 and "1" are one label, unless both are logged."""
        number = as_number(label)
        if self.action_labels is None:
            is_position = number is not None and number.is_integer() and 0 <= number < 2**31
            return int(number or 0) if is_position else None
        return self._by_spelling.get(str(label).strip(), self._by_spelling.get(number))

    def positions(self, labels: NDArray[Any], name: str) -> NDArray[np.int64]:
        """The position of each of `labels` [n]."""
        given = labels.tolist()
        found = {label: self.position(label) for label in dict.fromkeys(given)}
        for label, position in found.items():
            if position is None:
                raise PolicyError(self._unknown(f"{name} gives", label), row=given.index(label))
        return np.array([found[label] for label in given], np.int64)

    def arrange(self, labels: Sequence[Any], columns: NDArray[Any], name: str) -> NDArray[Any]:
        """`columns` [n, labels] in the order of the positions. Probabilities may lack some."""
        places: dict[int, int] = {}
        for column, label in enumerate(labels):
            position = self.position(label)
            if position is None and columns[:, column].any():
                raise PolicyError(self._unknown(f"{name} has a column for", label))
            if position is not None and places.setdefault(position, column) != column:
                raise PolicyError(f"{name} has two columns for the action {label!r}. Keep one.")
        width = max(self.n_actions or 1, max(places, default=0) + 1)
        lacking = next((p for p in range(self.first, width) if p not in places), None)
        if lacking is not None and not np.allclose(columns.sum(1), 1, atol=0.01):
            raise PolicyError(
                f"{name} has no column for the action {self.label(lacking)!r}, and its columns "
                "are not probabilities that sum to 1. Give a column for each action."
            )
        arranged = np.zeros((len(columns), width), columns.dtype)
        arranged[:, list(places)] = columns[:, list(places.values())]
        return arranged

    def label(self, position: int) -> Any:
        labels = self.action_labels or ()
        return labels[position] if position < len(labels) else position

    def are_text_labels(self, names: Sequence[Any]) -> bool:
        """Whether a table's column names speak of the log's actions, with no room for doubt."""
        texts = [name for name in names if isinstance(name, str)]
        named = self.action_labels is not None and len(texts) == len(names)
        return named and any(self.position(name) is not None for name in texts)

    def _unknown(self, opening: str, label: Any) -> Advice:
        seen = f"{opening} {label!r:.60}"
        if self.action_labels is None:
            return Advice(
                f"{seen}, but this log's actions have no labels. Return the logged "
                "integers, or give the log its `%s`.",
                Option("action_labels"),
            )
        return Advice(
            f"{seen}, which is not among the log's actions, {listing(self.action_labels)}. "
            "Correct the spelling. If it is an action that was never logged, add it to `%s`.",
            Option("action_labels"),
        )


def as_number(label: Any) -> float | None:
    text = str(label).strip().lower()
    try:
        return _TRUTHS[text] if text in _TRUTHS else float(text)
    except ValueError:
        return None


@dataclass(frozen=True)
class Scope:
    """What the adapters inside a policy are told during a call, and what they report back.

    It reaches them however they are nested, even through a user's own function.

    Attributes:
        masks: What `masked` was told to allow in this batch, as an agent takes it.
        allowed: The same with a column for each position, if the actions are numbered.
        memory: What is `Carried` to a recurrent policy in this batch, if anything.
        remarks: Sentences for the result, each with whether it is a doubt.
        bare_positions: The actions that were given as plain integers, and so taken as positions.
        takes_gaps: For a model's id and a column, whether it was found to accept NaN there.
    """

    schema: Schema = field(default_factory=Schema)
    masks: NDArray[np.bool_] | None = None
    allowed: NDArray[np.bool_] | None = None
    memory: Any = None
    remarks: dict[str, bool] = field(default_factory=dict)
    bare_positions: set[int] = field(default_factory=set)
    takes_gaps: dict[tuple[int, str], bool] = field(default_factory=dict)

    @contextmanager
    def entered(self) -> Iterator[None]:
        token = _SCOPE.set(self)
        try:
            yield
        finally:
            _SCOPE.reset(token)


_SCOPE: ContextVar[Scope | None] = ContextVar("scope", default=None)


def current() -> Scope:
    """An empty scope, if the policy was called outside the library."""
    return _SCOPE.get() or Scope()


def numbers_taken_as_positions(scope: Scope, name: str) -> dict[str, bool]:
    """A remark if the labels are numbers too. It is a doubt if the answers fit either reading."""
    schema, given = scope.schema, sorted(scope.bare_positions)
    as_labels = {number: schema.position(number) for number in given}
    differing = [number for number in given if as_labels[number] not in (None, number)]
    if not differing:
        return {}
    first = differing[0]
    taken = (
        f"the action labelled {schema.label(first)}"
        if first < len(schema.action_labels or ())
        else "an action that the log lacks"
    )
    sentence = (
        f"{name} returned {first}, which was taken as position {first}, that is {taken}, though "
        f"the log also has a label {first}. To answer in labels, wrap it in "
        "specope.policies.by_name. To keep positions, return probabilities, a column for each."
    )
    return {sentence: None not in as_labels.values()}
