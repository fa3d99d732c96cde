"""Reading what a policy returns: one meaning, or an error. Shapes: n rows, k actions, m values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import distributions

from specope.policies.batches import PolicyError, show, to_numpy
from specope.policies.model import is_instance
from specope.policies.schema import current
from specope.support.text import listing

ONE_OBSERVATION = (
    "If it handles one observation at a time, wrap it in specope.policies.per_observation."
)
_SCORES = (
    "If these are logits or Q-values, say how they choose an action with "
    "specope.policies.softmax, epsilon_greedy or greedy."
)
FLOAT_LOG = (
    "The log's actions are floats, so they count as continuous; if they are labels, "
    "log them as integers or give the Dataset action_space=gymnasium.spaces.Discrete(k)."
)
# Room for the rounding of float16, and of bfloat16, which keeps only 8 bits.
_SUM_TOLERANCE = 2e-3
_BFLOAT16_SUM_TOLERANCE = 1e-2
_NEGATIVE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Positions:
    """Discrete actions [n] that were given by label, so that what they mean is settled."""

    values: NDArray[np.int64]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.array(self.values, dtype)


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame")


def is_distribution(value: Any) -> bool:
    return isinstance(value, distributions.Distribution)


def exact_probabilities(output: Any) -> torch.Tensor | None:
    """The probabilities [..., k] of a torch distribution over a few labels, else None."""
    while isinstance(output, distributions.Independent):
        output = output.base_dist
    if isinstance(output, distributions.Categorical | distributions.OneHotCategorical):
        probs = output.probs
    elif isinstance(output, distributions.Bernoulli):
        probs = torch.stack([1 - output.probs, output.probs], dim=-1)
    else:
        return None
    return probs[:, 0] if probs.ndim == 3 and probs.shape[1] == 1 else probs


def as_numbers(output: Any, name: str) -> NDArray[Any]:
    """An array of real numbers; a distribution gives its probabilities, or else one draw."""
    if isinstance(output, distributions.Distribution):
        probs = exact_probabilities(output)
        output = output.sample() if probs is None else probs
    several = isinstance(output, tuple) and any(np.ndim(part) != 0 for part in output[:1])
    if output is None or several or isinstance(output, Mapping):
        kind = "None" if output is None else f"a {type(output).__name__}"
        raise PolicyError(
            f"{name} gives {kind}. Return one array, of actions or of probabilities, and "
            "nothing beside it, for example with `lambda obs: model(obs)[0]`."
        )
    try:
        values = to_numpy(output)
        if values.dtype == object:
            values = np.array(values.tolist())
    except (TypeError, ValueError, RuntimeError) as error:
        raise PolicyError(
            f"{name} gives something that is not one array ({error}). "
            "Return rows of numbers, all of the same length."
        ) from error
    schema = current().schema
    if values.dtype.kind == "U" and schema.action_labels is not None:
        return schema.positions(values.ravel(), name).reshape(values.shape)
    if is_frame(output) and schema.are_text_labels(output.columns):
        return schema.arrange(list(output.columns), values, name)
    if values.dtype.kind not in "biuf":
        raise PolicyError(
            f"{name} gives values of type {values.dtype}, such as {show(values.flat[:1])}. "
            "Return real numbers: actions as they were logged, or probabilities."
        )
    return values


def as_rows(output: Any, n: int, name: str) -> NDArray[Any]:
    """`as_numbers`, with one row for each of `n` observations."""
    values = as_numbers(output, name)
    if values.shape[:1] != (n,) or values.size == 0:
        raise PolicyError(
            f"{name} returned shape {values.shape} for a batch of {n} observations, but it must "
            f"return one row for each. {ONE_OBSERVATION}"
        )
    return values


def check_finite(values: NDArray[Any], name: str) -> None:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise PolicyError(
            f"{name} gives {show(values[row])}, but NaN and infinity "
            "are not allowed. Look for an overflow, a division by zero or damaged weights.",
            row=row,
        )


def check_probabilities(
    values: NDArray[Any], name: str, tolerance: float = _SUM_TOLERANCE
) -> NDArray[np.float64]:
    """Finite rows [n, k] as float64 probabilities, with their rounding error removed."""
    probs = values.astype(np.float64)
    lowest = probs.min()
    if lowest < -_NEGATIVE_TOLERANCE:
        row = int(np.argwhere(probs < -_NEGATIVE_TOLERANCE)[0, 0])
        raise PolicyError(
            f"{name} gives {show(values[row])}, but probabilities "
            f"cannot be negative and must sum to 1. {_SCORES}",
            row=row,
        )
    if lowest < 0:
        np.maximum(probs, 0, out=probs)
    totals = np.einsum("nk->n", probs)
    off = np.abs(totals - 1) > tolerance
    if off.any():
        row = int(off.argmax())
        raise PolicyError(
            f"{name} gives {show(values[row])}, which sums to "
            f"{totals[row]:.6g}, but probabilities must sum to 1. {_SCORES}",
            row=row,
        )
    probs /= totals[:, None]
    return probs


def sum_tolerance(output: Any) -> float:
    probs = exact_probabilities(output)
    dtype = getattr(output if probs is None else probs, "dtype", None)
    return _BFLOAT16_SUM_TOLERANCE if dtype is torch.bfloat16 else _SUM_TOLERANCE


def check_labels(output: Any, values: NDArray[Any], limit: int, name: str) -> NDArray[np.int64]:
    """The finite `values` [n] of a policy's `output` as positions in 0 .. limit - 1."""
    if values.dtype.kind == "f" and (fractional := values != np.rint(values)).any():
        row = int(fractional.argmax())
        raise PolicyError(
            f"{name} gives {values[row]:.6g}, but the actions are "
            "discrete. Return integer actions of shape (n,) or probabilities of shape (n, k); "
            "for the probability p of action 1, that is np.column_stack([1 - p, p]).",
            row=row,
        )
    scope = current()
    schema, by_label = scope.schema, _is_by_label(output)
    lowest = 0 if by_label else schema.offset
    limit = lowest + (len(schema.action_labels or ()) if schema.offset else limit)
    if (outside := (values < lowest) | (values >= limit)).any():
        row = int(outside.argmax())
        remedy = (
            f"Number the actions from {schema.first + schema.offset}, as they were logged."
            if schema.action_labels is None or schema.offset
            else "Integers are positions among the log's labels, counted from 0. To answer in "
            "the labels themselves, wrap the policy in specope.policies.by_name."
        )
        raise PolicyError(
            f"{name} takes action {int(values[row])}, which is not among the possible actions. "
            f"{remedy}",
            row=row,
        )
    if schema.action_labels is not None and not schema.offset and not by_label:
        scope.bare_positions.update(np.unique(values).astype(int).tolist())
    return values.astype(np.int64) - lowest


def _is_by_label(output: Any) -> bool:
    if isinstance(output, Positions) or is_distribution(output):
        return isinstance(output, Positions)
    return isinstance(to_numpy(output).flat[0], str)


def within_masks(scores: NDArray[Any]) -> NDArray[Any]:
    """Scores [n, k], with minus infinity for the actions that an enclosing `masked` forbids."""
    allowed = current().allowed
    if allowed is None or allowed.shape != scores.shape:
        return scores
    return np.where(allowed, scores, -np.inf)


def one_hot(labels: NDArray[np.int64], k: int) -> NDArray[np.float64]:
    probs = np.zeros((len(labels), k))
    probs[np.arange(len(labels)), labels] = 1.0
    return probs


def check_continuous(output: Any, n: int, m: int | None, name: str) -> NDArray[np.float64]:
    """A policy's answer as real actions [n, m]."""
    if exact_probabilities(output) is not None:
        raise PolicyError(f"{name} returned a distribution over discrete actions. {FLOAT_LOG}")
    values = as_rows(output, n, name)
    check_finite(values, name)
    actions = values.reshape(n, -1).astype(np.float64)
    if m is not None and actions.shape[1] != m:
        raise PolicyError(
            f"{name} returned shape {values.shape} for {n} observations, but it must return "
            f"actions of shape {(n, m)}. {FLOAT_LOG if m == 1 else ''}".rstrip()
        )
    if is_frame(output) and output.shape[1] > 1 and isinstance(output.columns[0], str):
        current().remarks[
            f"The log does not name the numbers of its action, so the columns of {name} were read "
            f"in the order given: {listing(list(output.columns))}. Check that it is the logged one."
        ] = False
    return actions
