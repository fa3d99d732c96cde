"""The field names of named tuples, by which a user's policy or encoder may read observations."""

from collections import namedtuple
from collections.abc import Iterator

from specope.data.tree import Tree


def tuple_fields(tree: Tree) -> Iterator[tuple[str, ...] | None]:
    """The field names of each tuple, outermost first."""
    if isinstance(tree, tuple):
        yield getattr(tree, "_fields", None)
    if isinstance(tree, dict | tuple):
        for part in tree.values() if isinstance(tree, dict) else tree:
            yield from tuple_fields(part)


def with_fields(tree: Tree, fields: Iterator[list[str] | None]) -> Tree:
    """The inverse of `tuple_fields`, for a tree of plain tuples."""
    if isinstance(tree, dict):
        return {key: with_fields(part, fields) for key, part in tree.items()}
    if not isinstance(tree, tuple):
        return tree
    names = next(fields)
    parts = [with_fields(part, fields) for part in tree]
    return tuple(parts) if names is None else namedtuple("Parts", names, rename=True)(*parts)
