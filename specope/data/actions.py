"""Decide whether logged actions are discrete or continuous, and check them."""

import math
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError

MAX_ACTIONS = 100_000

_NUMBER_THEM = (
    "Number the combinations 0, 1, 2 ... (numpy.ravel_multi_index does it) in the log and in the "
    "policy, or pass a gymnasium Box as `action_space` if the actions are continuous."
)


def is_discrete(actions: Array, space: Any) -> bool:
    """Integers are discrete and floats continuous, unless a gymnasium space says otherwise."""
    if space is None:
        return actions.dtype.kind != "f"
    # By name, so that the spaces of the older gym package pass too.
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if kinds & {"Discrete", "Box"}:
        return "Discrete" in kinds
    remedy = _NUMBER_THEM if "Space" in kinds else "Pass one such as gymnasium.spaces.Discrete(3)."
    raise DataError(
        f"`action_space` is {space!r:.80}, but must be a gymnasium Discrete or Box. {remedy}"
    )


def to_discrete(actions: Array, space: Any, unused: Array | None) -> Array:
    """Checked labels of shape (n,), not yet cast. `unused` rows may hold any filler."""
    if math.prod(actions.shape[1:]) != 1:
        raise DataError(
            f"`actions` has shape {actions.shape}, but a discrete action is one integer a step. "
            f"If the rows are one-hot, pass actions.argmax(axis=1). {_NUMBER_THEM}"
        )
    actions = actions.reshape(len(actions))
    low = 0 if space is None else int(getattr(space, "start", 0))
    high = MAX_ACTIONS if space is None else low + int(space.n)
    if low < 0 or high > MAX_ACTIONS:
        raise DataError(
            f"`action_space` is {space}, but discrete actions must lie between 0 and "
            f"{MAX_ACTIONS - 1}. Renumber them from 0, in the log and in the policy."
        )
    for part in arrays.chunks(actions):
        labels = actions[part].astype(np.float64)
        bad = (labels < low) | (labels >= high) | (labels != np.rint(labels))
        if unused is not None:
            bad &= ~unused[part]
        if bad.any():
            row = part.start + int(bad.argmax())
            problem = (
                f"but discrete actions must lie between 0 and {high - 1}. Renumber them from 0, "
                "in the log and in the policy, or pass floats if they are continuous."
                if space is None
                else f"which is not in `action_space` {space}. Correct the action or the space."
            )
            raise DataError(f"`actions` has {actions[row]} in row {row}, {problem}")
    return actions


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
        raise DataError(f"`discrete` is {discrete!r}, but must be true or false.")
    actions = arrays.to_numbers(value, "actions")
    if actions.dtype.kind != "f":
        return actions if discrete in (None, True) else arrays.cast(actions, np.float64)
    if discrete or (discrete is None and may_be_labels and looks_discrete(actions)):
        arrays.check_finite(actions, "actions")
        row = arrays.first_fraction(actions)
        if row is not None:
            raise DataError(
                f"`actions` has {actions[row]} in row {row}, which is not a discrete action. "
                "Leave out the option `discrete`, or number the actions 0, 1, 2 ..."
            )
        return arrays.cast(actions, np.int64)
    return actions
