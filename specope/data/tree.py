"""Observations in several parts. A tree is an array, or a dict or tuple of trees.

Dicts are walked in the order of their sorted keys, so two logs that list the same parts in
another order have the same leaves.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "Tree",
    "concatenate",
    "leaves",
    "named_leaves",
    "take",
    "tree_map",
    "tuple_like",
    "unflatten",
]

Tree: TypeAlias = Any


def named_leaves(tree: Tree, name: str = "") -> list[tuple[str, Any]]:
    """Each leaf with its path, such as `observations/goal` or `observations/0`."""
    if isinstance(tree, dict):
        parts = [(key, tree[key]) for key in sorted(tree, key=str)]
    elif isinstance(tree, tuple):
        parts = list(enumerate(tree))
    else:
        return [(name, tree)]
    prefix = f"{name}/" if name else ""
    return [pair for key, part in parts for pair in named_leaves(part, f"{prefix}{key}")]


def leaves(tree: Tree) -> list[NDArray[Any]]:
    """The arrays of a tree, in a fixed order."""
    return [leaf for _, leaf in named_leaves(tree)]


def tuple_like(like: tuple[Any, ...], parts: Iterable[Any]) -> tuple[Any, ...]:
    """A tuple of `parts`, which is a named tuple if `like` is one."""
    return type(like)(*parts) if hasattr(like, "_fields") else tuple(parts)


def unflatten(like: Tree, leaves: Iterable[Any]) -> Tree:
    """The inverse of `leaves`: a tree with the structure of `like`."""
    return _fill(like, iter(leaves))


def _fill(like: Tree, supply: Iterator[Any]) -> Tree:
    if isinstance(like, dict):
        filled = {key: _fill(like[key], supply) for key in sorted(like, key=str)}
        return {key: filled[key] for key in like}
    if isinstance(like, tuple):
        return tuple_like(like, [_fill(part, supply) for part in like])
    return next(supply)


def tree_map(fn: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `fn` to each leaf, together with the matching leaves of `others`."""
    columns = zip(leaves(tree), *map(leaves, others), strict=True)
    return unflatten(tree, [fn(*column) for column in columns])


def take(tree: Tree, index: Any) -> Tree:
    """The rows `index` (a slice, a mask or row numbers) of every leaf."""
    return tree_map(lambda leaf: leaf[index], tree)


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join trees of one structure along their rows."""
    return tree_map(lambda *parts: np.concatenate(parts), *trees)
