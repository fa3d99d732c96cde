"""Policies that look their answer up by state."""

import copy
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves, n_rows, show, to_numpy
from specope.policies.compound import stack_parts
from specope.policies.outputs import as_numbers
from specope.policies.schema import Schema, current
from specope.support.text import shortened

_OTHERWISE = "Pass a function of the observations instead."


class TablePolicy:
    """Looks up an action, or a row of probabilities, for each state.

    An array, list, tensor, mapping or pandas table passed as a policy is wrapped in this
    automatically. Entries are checked when they are used, so those of unvisited states may be
    anything.

    Args:
        table: An array whose first axis is the integer state, with one more such axis for each
            further part of a tuple observation. Or a mapping from states (numbers, the labels of a
            column of text, or flat tuples of them) to actions, rows of probabilities or
            `{action: probability}`. The table is copied.
    """

    def __init__(self, table: Any) -> None:
        self._header = list(getattr(table, "columns", ()))
        if hasattr(table, "iloc"):
            table = _by_label(table)
        self.table: Any
        if isinstance(table, Mapping):
            self.table = copy.deepcopy(table if isinstance(table, dict) else dict(table))
            named = (row for row in table.values() if isinstance(row, Mapping))
            self._actions = list(dict.fromkeys(action for row in named for action in row))
        else:
            table = list(table) if isinstance(table, tuple) else table
            self.table = np.array(table if _is_text(table) else as_numbers(table, "The table"))
            if self.table.ndim == 0 or self.table.size == 0:
                raise PolicyError(
                    f"The table has shape {self.table.shape}. Give it a row for each state."
                )

    def __call__(self, observations: Any) -> Any:
        n = n_rows(observations)
        parts = [to_numpy(leaf).reshape(n, -1) for leaf in leaves(observations)]
        if isinstance(observations, Mapping) and len(parts) > 1:
            raise PolicyError(
                f"a table cannot be indexed by a dict, whose parts have no set order. {_OTHERWISE}"
            )
        if isinstance(self.table, Mapping):
            columns = [column for part in parts for column in part.T.tolist()]
            schema = current().schema
            columns = self._in_labels(columns, schema)
            keys = columns[0] if len(columns) == 1 else zip(*columns, strict=True)
            answer = _answer([self._entry(key) for key in keys], self._actions)
            if schema.are_text_labels(self._header):
                return schema.arrange(self._header, answer, "the table")
            return answer
        # Several columns could as well be a one-hot code, so they are not read as indices.
        if len(parts) > self.table.ndim or any(part.shape[1] != 1 for part in parts):
            raise PolicyError(
                f"a table of shape {self.table.shape} needs one integer state a row, or a tuple "
                f"of them, but an observation has {sum(p.shape[1] for p in parts)} values. "
                f"{_OTHERWISE}"
            )
        sizes = self.table.shape
        return self.table[tuple(_index(p[:, 0], s) for p, s in zip(parts, sizes, strict=False))]

    def _in_labels(self, columns: list[Any], schema: Schema) -> list[Any]:
        """The columns of categories as text, where the table's keys have text."""
        key = next(iter(self.table), ())
        parts = key if isinstance(key, tuple) else (key,)
        for place, (name, part) in enumerate(
            zip(schema.observation_names or (), parts, strict=False)
        ):
            if isinstance(part, str) and name in schema.categories:
                columns[place] = [schema.categories[name][int(code)] for code in columns[place]]
        return columns

    def _entry(self, state: Any) -> Any:
        try:
            return self.table[state]
        except KeyError:
            raise PolicyError(
                f"the table has no entry for state {shortened(repr(state))}. Add one for every "
                "logged state."
            ) from None


def _is_text(table: Any) -> bool:
    is_sequence = isinstance(table, list) or (isinstance(table, np.ndarray) and table.ndim == 1)
    return is_sequence and all(isinstance(entry, str) for entry in table)


def _answer(entries: list[Any], actions: list[Any]) -> Any:
    """`actions` are all the keys of entries that are mappings."""
    scope = current()
    if scope.schema.form is not None:
        return stack_parts(entries)
    if not actions:
        return np.array(entries) if _is_text(entries) else as_numbers(entries, "The table")
    by_label = scope.schema.offset or any(not isinstance(a, Integral) or a < 0 for a in actions)
    if not by_label:
        scope.bare_positions.update(actions if scope.schema.action_labels else ())
        actions = list(range(max(max(actions) + 1, scope.schema.n_actions or 0)))
    rows = [[e.get(a, 0.0) for a in actions] if isinstance(e, Mapping) else e for e in entries]
    columns = as_numbers(rows, "The table")
    return scope.schema.arrange(actions, columns, "the table") if by_label else columns


def _by_label(table: Any) -> dict[Any, Any]:
    """A pandas series or frame, whose index holds the states in any order."""
    if not table.index.is_unique:
        raise PolicyError("The table's index repeats a state. Give each state one row.")
    if table.ndim == 2 and table.shape[1] > 1 and table.columns.dtype.kind in "iu":
        return table.to_dict("index")
    return dict(zip(table.index, table.to_numpy(), strict=True))


def _index(states: NDArray[Any], size: int) -> NDArray[np.intp]:
    valid = (states >= 0) & (states < size) & (states == np.rint(states))
    if not valid.all():
        raise PolicyError(
            f"the table covers the states 0 to {size - 1}, but was asked for state "
            f"{show(states[valid.argmin()])}. Give it a row for every logged state. If the states "
            "are not numbered from 0, pass a dict or a function."
        )
    return states.astype(np.intp)
