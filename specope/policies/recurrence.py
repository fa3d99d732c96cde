"""Policies with a memory, which the library carries from each step of an episode to the next.

A memory reaches its policy through the `Scope`, so any adapter or function may lie in between.
Outside the policy it is *flat*: a row of numbers for each episode, less those that it starts with.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves, map_leaves, n_rows, to_numpy
from specope.policies.schema import current

Array = NDArray[Any]

_PROBED = 7  # No layer count or width is likely to pass for so many rows.


def recurrent(
    step: Callable[[Any, Any], tuple[Any, Any]], initial_state: Callable[[int], Any]
) -> Callable[[Any], Any]:
    """A policy that remembers what it has observed in the episode.

    Args:
        step: From n observations and n memories to `(answers, memories)`. The answers are those
            of any policy, and may be random. The memories must not be.
        initial_state: Gives n equal memories: an array or a tensor with n rows, or a tuple or a
            dict of them.
    """
    for name, given in (("step", step), ("initial_state", initial_state)):
        if not callable(given):
            raise PolicyError(f"{name} must be a function, not a {type(given).__name__}.")
    return _Recurrent(step, initial_state)


@dataclass(frozen=True, eq=False)
class _Recurrent:
    step: Callable[[Any, Any], tuple[Any, Any]]
    initial_state: Callable[[int], Any]

    def __call__(self, observations: Any) -> Any:
        with memory_of(self, self.initial_state, n_rows(observations)) as memory, torch.no_grad():
            found = self.step(observations, memory.held)
            if not isinstance(found, tuple | list) or len(found) != 2:
                raise PolicyError(
                    f"step returned a {type(found).__name__}, but must return (answers, memories)."
                )
            answers, memory.held = found
        return answers


class Layout:
    """Converts between the memories of one policy and their flat form."""

    def __init__(self, initial_state: Callable[[int], Any]) -> None:
        self._like = _as_tree(initial_state(_PROBED))
        parts = _rows(self._like, _PROBED, "initial_state(n)")
        self._shapes = [part.shape[1:] for part in parts]
        self._whole = [part.dtype.kind != "f" for part in parts]
        self._dtype = np.result_type(np.float32, *(part.dtype for part in parts))
        flat = self._joined(parts)
        if (flat != flat[0]).any() or not np.isfinite(flat).all():
            raise PolicyError(
                "initial_state(n) must give n equal memories of finite numbers. Keep what differs "
                "between episodes in the observation."
            )
        self._start = flat[0]

    def at_starts(self, n: int) -> Array:
        return np.zeros((n, len(self._start)), self._dtype)

    def _joined(self, parts: list[Array]) -> Array:
        return np.hstack([part.reshape(len(part), -1) for part in parts], dtype=self._dtype)

    def flat(self, memories: Any, n: int) -> Array:
        parts = _rows(_as_tree(memories), n, "step")
        if (shapes := [part.shape[1:] for part in parts]) != self._shapes:
            raise PolicyError(
                f"step gave memories whose rows have the shapes {shapes}, but those of "
                f"initial_state have {self._shapes}. Keep one form."
            )
        if not np.isfinite(flat := self._joined(parts)).all():
            raise PolicyError("step gave memories that are not finite. Look for an overflow.")
        if any(whole and (part % 1).any() for whole, part in zip(self._whole, parts, strict=True)):
            raise PolicyError(
                "step gave memories with fractions, where initial_state gives whole numbers. Let "
                "it give floats."
            )
        return flat - self._start

    def unflat(self, flat: Array) -> Any:
        cuts = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        parts = zip(np.split(flat + self._start, cuts, 1), self._shapes, self._whole, strict=True)

        def restored(like: Any) -> Any:
            part, shape, whole = next(parts)
            part = (np.rint(part) if whole else part).reshape(len(flat), *shape)
            if isinstance(like, torch.Tensor):
                return torch.as_tensor(np.ascontiguousarray(part)).to(like)
            return part.astype(np.asarray(like).dtype)

        return map_leaves(restored, self._like)


def _as_tree(memories: Any) -> Any:
    """With the keys of a dict in one order."""
    if isinstance(memories, dict):
        return {key: _as_tree(memories[key]) for key in sorted(memories, key=str)}
    return memories


def _rows(memories: Any, n: int, source: str) -> list[Array]:
    parts = [to_numpy(leaf) for leaf in leaves(memories)]
    if not parts or any(p.shape[:1] != (n,) or p.dtype.kind not in "biuf" for p in parts):
        raise PolicyError(
            f"{source} gave memories of the shapes {[part.shape for part in parts]} for {n} "
            "episodes. Give numbers, with a row for each episode along the first axis."
        )
    return parts


class NeedsMemory(PolicyError):
    """A recurrent policy was called where no memory is carried. Those who can, catch this.

    Attributes:
        policy: Its name in a comparison, which whoever knows it fills in.
    """

    def __init__(self, message: str, layout: Layout) -> None:
        super().__init__(message)
        self.layout, self.policy = layout, ""

    def __reduce__(self) -> tuple[Any, ...]:
        return PolicyError, (str(self),)


@dataclass(eq=False)
class Carried:
    """The flat memories of one call: those `before` it, and those that the policy leaves."""

    layout: Layout
    before: Array
    after: Array | None = None
    held: Any = field(default=None, repr=False)
    owner: object = None  # The recurrent part that has taken them.

    def through(self, policy: Callable[[Any], Any], observations: Any) -> Any:
        with replace(current(), memory=self).entered():
            answers = policy(observations)
        if self.after is None:
            raise PolicyError("a policy with a recurrent part must call it on every batch.")
        return answers


@contextmanager
def memory_of(owner: object, initial_state: Callable[[int], Any], n: int) -> Iterator[Carried]:
    """Its `held` has the memories of this call's n rows, and is to be given the next ones."""
    if (carried := current().memory) is None:
        raise NeedsMemory(
            "this policy is recurrent, so it needs its episodes in order. Only `evaluate_policy`, "
            "`compare_policies`, `sweep`, a prepared log and `record` give it those.",
            Layout(initial_state),
        )
    if carried.owner is None:
        carried.owner = owner
    if carried.owner is not owner or len(carried.before) != n:
        raise PolicyError(
            "a policy may hold one recurrent part, which must be given whole batches. "
            "Join several in one `recurrent`, with a tuple of their memories."
        )
    carried.held = carried.layout.unflat(carried.before)
    yield carried
    carried.after = carried.layout.flat(carried.held, n)


@dataclass(frozen=True, eq=False)
class Remembering:
    """A recurrent `policy`, for states that hold its memory.

    Attributes:
        recall: From that part of the states to flat memories.
    """

    policy: Any
    layout: Layout
    recall: Callable[[Array], Array] = np.asarray
