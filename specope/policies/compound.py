"""Reading a policy's answer for an action of several parts. Shapes: n rows, m numbers an action.

The log's *form* (`Dataset.action_form`) knows the action space, and how its actions are stored.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import distributions

from specope.policies import densities, outputs
from specope.policies.batches import PolicyError, to_numpy

Floats = NDArray[np.float64]


class CompoundAnswer:
    """For each of the m numbers of an action, its value or its distribution. They are independent.

    Args:
        output: Dicts and tuples as in the action space, of actions, probabilities or torch
            distributions. Or else the m numbers side by side, in an array or a frame.
    """

    def __init__(self, output: Any, n: int, form: Any, name: str) -> None:
        self._form, self._name = form, name
        # A random number holds its lowest value here until it is drawn.
        self._values = np.tile(form.starts.astype(np.float64), (n, 1))
        self._probabilities: dict[int, Floats] = {}
        self._reals: list[tuple[slice, Any]] = []
        if _has_parts(form.space) and not _is_structured(output):
            self._read_whole(output)
            return
        start = 0
        for part, space in _pairs(output, form.space, name):
            columns = slice(start, start := start + math.prod(space.shape))
            self._read_part(part, columns, type(space).__name__ == "MultiBinary")

    @property
    def exact(self) -> bool:
        """Whether every number comes with its distribution, so that no draw is hidden in it."""
        n_real = sum(columns.stop - columns.start for columns, _ in self._reals)
        return len(self._probabilities) + n_real == self._values.shape[1]

    def restrict(self, masks: list[NDArray[np.bool_]]) -> bool:
        """Renormalises each number's probabilities within its mask, if all have some left."""
        left = {column: p * masks[column] for column, p in self._probabilities.items()}
        if possible := all(p.any(1).all() for p in left.values()):
            self._probabilities = {c: p / p.sum(1, keepdims=True) for c, p in left.items()}
        return possible

    def probabilities(self) -> Floats:
        """[n, combinations], if the log numbers them. The last part changes fastest."""
        form, joint = self._form, np.ones((len(self._values), 1))
        levels = form.columns(self._stored(self._values)) - form.starts
        for column, size in enumerate(form.sizes):
            marginal = self._probabilities.get(column)
            part = outputs.one_hot(levels[:, column], size) if marginal is None else marginal
            joint = (joint[:, :, None] * part[:, None]).reshape(len(joint), -1)
        return joint

    def draw(self) -> Floats:
        """The m numbers, [n, m]."""
        values = self._values.copy()
        for column, probabilities in self._probabilities.items():
            values[:, column] += torch.multinomial(torch.as_tensor(probabilities), 1)[:, 0].numpy()
        for columns, distribution in self._reals:
            values[:, columns] = self._block(distribution.sample(), columns)
        self._stored(values)
        return values

    def log_density(self, actions: Floats) -> Floats | None:
        """Of the actions [n, m]."""
        if not self.exact:
            return None
        total, rows = np.zeros(len(actions)), np.arange(len(actions))
        for column, probabilities in self._probabilities.items():
            levels = np.rint(actions[:, column] - self._form.starts[column]).astype(np.intp)
            with np.errstate(divide="ignore"):
                total += np.log(probabilities[rows, levels])
        for columns, distribution in self._reals:
            if (part := densities.log_density(distribution, actions[:, columns])) is None:
                return None
            total += part
        return total

    def _stored(self, logged: Any) -> NDArray[Any]:
        try:
            stored: NDArray[Any] = self._form.to_stored(logged, "its answer")
        except ValueError as error:
            raise PolicyError(f"{self._name} must answer in the logged form, but {error}") from None
        return stored

    def _read_whole(self, output: Any) -> None:
        if output is None or outputs.is_distribution(output):
            raise PolicyError(
                f"{self._name} must return a dict or tuple with an entry for each part of "
                f"{self._form.space!s:.200}."
            )
        whole = to_numpy(output) if torch.is_tensor(output) else output
        columns = self._form.columns(self._stored(whole))
        self._values[:] = self._block(columns, slice(0, len(self._form.sizes)))

    def _read_part(self, part: Any, columns: slice, binary: bool) -> None:
        n, sizes = len(self._values), self._form.sizes[columns]
        while isinstance(part, distributions.Independent) and sizes.all():
            part = part.base_dist
        if not sizes.all() and outputs.is_distribution(part):
            self._reals.append((columns, part))
        elif isinstance(part, tuple | list) and len(part) == len(sizes) and _is_structured(part):
            for column, element in enumerate(part, columns.start):
                self._read_part(element, slice(column, column + 1), binary)
        elif outputs.is_frame(part) and set(part.columns) == set(self._form.names[columns]):
            self._read_part(part[list(self._form.names[columns])].to_numpy(), columns, binary)
        else:
            values = outputs.as_rows(part, n, self._name)
            outputs.check_finite(values, self._name)
            if binary and values.size == n * len(sizes) and (values != np.rint(values)).any():
                values = np.stack([1 - values, values], axis=-1)
            if sizes.all() and values.size == n * len(sizes) * sizes.max() > n * len(sizes):
                self._read_probabilities(values.reshape(n, len(sizes), -1), columns)
            else:
                self._values[:, columns] = self._block(values, columns)

    def _read_probabilities(self, values: NDArray[Any], columns: slice) -> None:
        """From [n, numbers, most values]. A number with fewer values has zeros at the end."""
        for column, padded in enumerate(values.swapaxes(0, 1), columns.start):
            size = self._form.sizes[column]
            self._probabilities[column] = outputs.check_probabilities(padded[:, :size], self._name)

    def _block(self, part: Any, columns: slice) -> NDArray[Any]:
        n, names = len(self._values), self._form.names[columns]
        values = outputs.as_rows(part, n, self._name)
        if values.size != n * len(names):
            which = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
            raise PolicyError(
                f"{self._name} returned shape {values.shape} for {which}, but actions in "
                f"{self._form.space!s:.200} need {(n, len(names))} there. Answer in the logged "
                "form."
            )
        return values.reshape(n, -1)


def read_compound(output: Any, n: int, form: Any, name: str) -> CompoundAnswer:
    return output if isinstance(output, CompoundAnswer) else CompoundAnswer(output, n, form, name)


def combination_probabilities(output: Any, n: int, form: Any, name: str) -> tuple[Floats, bool]:
    """The probabilities [n, k] of the numbered combinations, and whether they hide no draw."""
    joint = outputs.exact_probabilities(output) if outputs.is_distribution(output) else output
    if getattr(joint, "shape", None) == (n, form.n_actions) and form.n_actions != len(form.sizes):
        values = outputs.as_rows(joint, n, name)
        outputs.check_finite(values, name)
        return outputs.check_probabilities(values, name), True
    answer = CompoundAnswer(output, n, form, name)
    return answer.probabilities(), answer.exact


def stack_parts(actions: list[Any]) -> Any:
    """A batch of single actions, which are arrays, or dicts and tuples of them."""
    first = actions[0]
    try:
        if isinstance(first, Mapping):
            return {key: stack_parts([action[key] for action in actions]) for key in first}
        if isinstance(first, tuple):
            return tuple(stack_parts(list(parts)) for parts in zip(*actions, strict=True))
        return np.stack(actions)
    except (LookupError, TypeError, ValueError):
        raise PolicyError(
            "the actions differ in their parts or shapes. Give every observation the same form."
        ) from None


def _has_parts(space: Any) -> bool:
    return hasattr(space, "spaces")


def _is_structured(output: Any) -> bool:
    """Whether a dict, tuple or list holds parts with n rows each, and not the rows themselves."""
    if isinstance(output, list):
        return any(outputs.is_distribution(p) or getattr(p, "ndim", 0) > 1 for p in output[:1])
    return isinstance(output, Mapping | tuple)


def _pairs(output: Any, space: Any, name: str) -> Iterator[tuple[Any, Any]]:
    """Each innermost part of the answer, with its space."""
    if not _has_parts(space):
        yield output, space
        return
    if isinstance(space.spaces, Mapping):
        keys = list(space.spaces)
        fits = isinstance(output, Mapping) and set(output) == set(keys)
        wanted = f"a dict with the keys {keys}"
    else:
        keys = list(range(len(space.spaces)))
        fits = isinstance(output, tuple | list) and len(output) == len(keys)
        wanted = f"a tuple of {len(keys)} parts"
    if not fits:
        raise PolicyError(f"{name} must return {wanted}, as the log's actions have.")
    for key in keys:
        yield from _pairs(output[key], space.spaces[key], name)
