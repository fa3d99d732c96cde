"""Decide whether logged actions are discrete or continuous, and check them."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from specope.data import arrays, frames, names
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.limits import check_depth
from specope.data.spaces import MAX_ACTIONS, as_columns, form_of, kind_of
from specope.support.advice import Advice, Option

_GIVE_A_SPACE = Advice(
    "If an action has several parts, pass a gymnasium MultiDiscrete, MultiBinary, Dict or Tuple as "
    "`%s`, or a Box if they are all amounts.",
    Option("action_space"),
)


class Actions(NamedTuple):
    """Checked actions in their stored form. `filler` marks the rows that hold no action."""

    values: Array
    filler: Array
    discrete: bool
    space: Any
    labels: names.Labels | None


def to_actions(
    value: Any, space: Any, labels: Any, unused: Array, name: str = "actions"
) -> Actions:
    """Check logged actions of any form. `unused` rows may hold any filler."""
    n = len(unused)
    labels = None if labels is None else names.to_labels(labels, "action_labels")
    if space is None and has_parts(value := _parts_of(value, name, n)):
        space = _guess_space(value, name, unused)
    if (form := form_of(space)) is not None:
        if labels is not None:
            raise DataError(
                f"`action_labels` name actions that are numbered from 0, but `action_space` is "
                f"{space!s:.80}. Leave one of them out."
            )
        values = form.to_stored(value, name, unused)
        filler = values < 0 if form.n_actions else arrays.non_finite_rows(values)
        return Actions(values, filler, form.n_actions is not None, space, None)

    value = arrays.check_length(arrays.to_numpy(value, name), name, n)
    if value.size == n and (frames.texts_in(value) or names.are_numbers(labels)):
        labels = labels or _text_labels(value.ravel()[~unused], name)
        value = names.positions(value, labels, name, unused)
    values = arrays.to_numbers(value, name)
    filler = arrays.check_finite(values, name, excused=unused)
    discrete = is_discrete(values, space) or (space is None and labels is not None)
    if (
        labels
        and space is not None
        and (not discrete or len(labels) != count_actions(values, space))
    ):
        raise DataError(
            f"`action_labels` has {len(labels)} labels, which does not fit `action_space` "
            f"{space!s:.80}. Give one label for each discrete action, counted from 0."
        )
    if not discrete:
        return Actions(to_continuous(values, space), filler, False, space, None)
    return Actions(*_to_discrete(values, space, labels, unused), True, space, labels)


def _text_labels(cells: Array, name: str) -> names.Labels:
    labels = tuple(sorted(frames.texts_in(cells)))
    numerals = [label for label in labels if re.fullmatch(r"[-+]?[0-9.]+|nan|", label.strip())]
    if numerals:
        row = (cells == numerals[0]).argmax()
        raise DataError(
            f"`{name}` is text, but has {numerals[0]!r:.40} in row {row}. Pass numbers as numbers, "
            "or list every label in `%s`.",
            Option("action_labels"),
        )
    return labels


def is_discrete(actions: Array, space: Any) -> bool:
    """Integers are discrete and floats continuous, unless a gymnasium space says otherwise."""
    return actions.dtype.kind != "f" if space is None else kind_of(space) == "Discrete"


def has_parts(value: Any) -> bool:
    """Whether a batch of actions is a dict or a tuple of batches."""
    if isinstance(value, tuple):
        return len(value) > 0 and all(hasattr(p, "shape") or has_parts(p) for p in value)
    return isinstance(value, Mapping)


def _parts_of(value: Any, name: str, n: int) -> Any:
    """A tuple of n rows, as `zip(*steps)` gives, is not a tuple of parts."""
    if isinstance(value, tuple) and len(value) == n:
        value = list(value)
    found = as_columns(value, name)
    if isinstance(found, Mapping):
        return found
    if isinstance(found, tuple) and found is not value:
        # Rows that are tuples of one kind of number are vectors.
        found = tuple(arrays.to_numpy(part, name) for part in found)
        return value if len({(p.dtype.kind, p.shape) for p in found}) == 1 else found
    return value


def _guess_space(value: Any, name: str, unused: Array, depth: int = 0) -> Any:
    """Whole numbers are discrete over the range that the log shows, and floats are continuous."""
    from gymnasium import spaces

    check_depth(depth, name)
    value = as_columns(value, name)
    if isinstance(value, Mapping):
        keys = sorted(value, key=str)
        return spaces.Dict(
            [(k, _guess_space(value[k], f"{name}/{k}", unused, depth + 1)) for k in keys]
        )
    if isinstance(value, tuple):
        return spaces.Tuple(
            [_guess_space(part, f"{name}/{i}", unused, depth + 1) for i, part in enumerate(value)]
        )
    leaf = arrays.check_length(arrays.to_numbers(value, name), name, len(unused))
    if leaf.dtype.kind == "f":
        return spaces.Box(-np.inf, np.inf, leaf.shape[1:], np.float64)
    used = np.broadcast_to(~unused.reshape(-1, *[1] * (leaf.ndim - 1)), leaf.shape)
    low = leaf.min(0, initial=0, where=used).astype(np.int64)
    sizes = leaf.max(0, initial=1, where=used).astype(np.int64) - low + 1
    if leaf.ndim == 1:
        return spaces.Discrete(int(sizes), start=int(low))
    return spaces.MultiDiscrete(sizes, start=low)


def _to_discrete(
    actions: Array, space: Any, labels: names.Labels | None, unused: Array
) -> tuple[Array, Array]:
    """Checked numbers of shape (n,), not yet cast, and the `unused` rows that hold no action."""
    if math.prod(actions.shape[1:]) != 1:
        raise DataError(
            f"`actions` has shape {actions.shape}, but a discrete action is one integer a step. "
            f"If the rows are one-hot, pass actions.argmax(axis=1). {_GIVE_A_SPACE}",
            quoting=_GIVE_A_SPACE,
        )
    actions = actions.reshape(len(actions))
    low = 0 if space is None else int(getattr(space, "start", 0))
    high = low + int(space.n) if space is not None else len(labels) if labels else MAX_ACTIONS
    filler = np.empty(len(actions), bool)
    for part in arrays.chunks(actions):
        numbers = actions[part].astype(np.float64)
        filler[part] = (numbers < low) | (numbers >= high) | (numbers != np.rint(numbers))
    if (bad := filler & ~unused).any():
        row = int(bad.argmax())
        problem = (
            Advice(
                f"but discrete actions must lie between 0 and {high - 1}. Renumber them from 0, "
                "pass an `%s` with a `start`, or pass floats if they are continuous.",
                Option("action_space"),
            )
            if space is None
            else f"which is not in `action_space` {space}. Correct the action or the space."
        )
        raise DataError(f"`actions` has {actions[row]} in row {row}, {problem}", quoting=problem)
    return actions, filler


def to_continuous(actions: Array, space: Any) -> Array:
    """Floats of shape (n, m)."""
    width = math.prod(actions.shape[1:])
    if not width:
        raise DataError(f"`actions` has shape {actions.shape}. Give at least one number a step.")
    if space is not None and width != math.prod(space.shape):
        raise DataError(
            f"`actions` has shape {actions.shape}, but an action of `action_space` has shape "
            f"{space.shape}. Correct the actions or the space."
        )
    if actions.dtype not in (np.float32, np.float64):
        actions = arrays.cast(actions, np.float32 if actions.dtype == np.float16 else np.float64)
    return actions.reshape(len(actions), width)


def count_actions(actions: Array, space: Any) -> int:
    """One more than the largest label, so that label j is column j of a policy's output."""
    if space is None:
        return int(actions.max()) + 1
    if (form := form_of(space)) is not None and form.n_actions is not None:
        return form.n_actions
    return int(getattr(space, "start", 0)) + int(space.n)


def looks_discrete(actions: Array) -> bool:
    """Whether floats are one column of whole numbers from 0 up, as labels stored as floats are."""
    return (
        actions.dtype.kind == "f"
        and actions.ndim > 0
        and actions.size == len(actions) > 0
        and arrays.first_fraction(actions) is None
        and 0 <= actions.min() <= actions.max() < MAX_ACTIONS
    )


def retype(value: Any, discrete: bool | None, may_be_labels: bool) -> Any:
    """Actions in the dtype that says what they are.

    Args:
        value: The actions as stored.
        discrete: What the user says they are, if anything.
        may_be_labels: Whether the format is one that stores labels as floats.
    """
    if discrete not in (None, True, False):
        raise DataError(f"`%s` is {discrete!r}, but must be true or false.", Option("discrete"))
    if has_parts(as_columns(value, "actions")) or frames.texts_in(value):
        return value
    actions = arrays.to_numbers(value, "actions")
    if actions.dtype.kind != "f":
        return actions if discrete in (None, True) else arrays.cast(actions, np.float64)
    if discrete or (discrete is None and may_be_labels and looks_discrete(actions)):
        arrays.check_finite(actions, "actions")
        row = arrays.first_fraction(actions)
        if row is not None:
            raise DataError(
                f"`actions` has {actions[row]} in row {row}, which is not a discrete action. Leave "
                "out the option `%s`, or number the actions 0, 1, 2 ...",
                Option("discrete"),
            )
        return arrays.cast(actions, np.int64)
    return actions
