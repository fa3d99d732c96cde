"""Check observations, and bring next and initial ones into the same structure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.limits import check_depth
from specope.data.tree import Tree, leaves, named_leaves, take, tuple_like, unflatten


def _has_rows(value: Any, n: int) -> bool:
    if isinstance(value, Mapping | tuple):
        return True
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list) else ())
    return tuple(shape[:1]) == (n,)


def _is_record(row: Any) -> bool:
    """Whether one step's observation has parts, as opposed to being a vector in a tuple."""
    if isinstance(row, tuple):
        return hasattr(row, "_fields") or not all(np.isscalar(part) for part in row)
    return isinstance(row, Mapping)


def columns_of(rows: Any, name: str) -> Any:
    """A dict or tuple of lists from a sequence of dicts or tuples."""
    first = rows[0]
    for i, row in enumerate(rows):
        if isinstance(first, Mapping):
            same = isinstance(row, Mapping) and row.keys() == first.keys()
        else:
            same = isinstance(row, tuple | list) and len(row) == len(first)
        if not same:
            raise DataError(
                f"`{name}` has other parts in row {i} than in row 0. Give every row the same parts."
            )
    if isinstance(first, Mapping):
        return {key: [row[key] for row in rows] for key in first}
    return tuple_like(first, map(list, zip(*rows, strict=True)))


def _unbox(value: Any) -> Any:
    """A column of Python objects as a list, and a structured array as a dict."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.names:
        return {key: value[key] for key in dtype.names}
    if isinstance(dtype, np.dtype) and dtype.kind == "O" and np.ndim(value) == 1:
        return list(value)
    return value


def to_tree(value: Any, name: str, n: int, depth: int = 0) -> Tree:
    """A tree of arrays with `n` rows, from a tree of columns or from a sequence of rows."""
    check_depth(depth, name)
    value = _unbox(value)
    if isinstance(value, list | tuple) and value:
        if isinstance(value, tuple):
            # `zip(*steps)` gives a tuple of n rows, which is not a tuple of parts.
            is_rows = len(value) == n and not (
                all(_has_rows(part, n) for part in value) and not (n > 8 and _is_record(value[0]))
            )
        else:
            is_rows = len(value) == n or not all(
                hasattr(part, "shape") and _has_rows(part, n) for part in value
            )
        if not is_rows:
            value = value if isinstance(value, tuple) else tuple(value)
        else:
            value = columns_of(value, name) if _is_record(value[0]) else list(value)
    if isinstance(value, Mapping | tuple):
        if not value:
            raise DataError(f"`{name}` has no parts. Give it at least one array.")
        if isinstance(value, Mapping):
            return {key: to_tree(value[key], f"{name}/{key}", n, depth + 1) for key in value}
        parts = [to_tree(part, f"{name}/{i}", n, depth + 1) for i, part in enumerate(value)]
        return tuple_like(value, parts)
    return arrays.check_length(arrays.to_numbers(value, name), name, n)


def conform(value: Any, like: Tree, name: str) -> Tree:
    """`value` with the parts and the row shapes of the observations `like`."""
    value = _unbox(value)
    if not isinstance(like, dict | tuple):
        if isinstance(value, Mapping):
            raise DataError(f"`{name}` is a dict but `observations` is not. Give both alike.")
        return _reshape(arrays.to_numbers(value, name), like, name)
    row_type = Mapping if isinstance(like, dict) else tuple
    is_rows = isinstance(value, list) or (isinstance(value, tuple) and _differs(value, like))
    if is_rows and value and isinstance(value[0], row_type):
        value = columns_of(value, name)
    if _differs(value, like):
        parts = f"the keys {list(like)}" if isinstance(like, dict) else f"{len(like)} parts"
        raise DataError(f"`{name}` must have the structure of `observations`, which has {parts}.")
    if isinstance(like, dict):
        return {key: conform(value[key], like[key], f"{name}/{key}") for key in like}
    return tuple_like(like, [conform(value[i], like[i], f"{name}/{i}") for i in range(len(like))])


def _differs(value: Any, like: Tree) -> bool:
    if isinstance(like, dict):
        return not isinstance(value, Mapping) or set(value) != set(like)
    return not isinstance(value, tuple | list) or len(value) != len(like)


def _reshape(array: Array, like: Array, name: str) -> Array:
    row = like.shape[1:]
    if array.shape == row:
        return array[None]
    if not array.ndim or [d for d in array.shape[1:] if d != 1] != [d for d in row if d != 1]:
        raise DataError(
            f"`{name}` has shape {array.shape}, but a row of `observations` has shape {row}. "
            "Give its rows that shape too."
        )
    return array.reshape(len(array), *row)


def to_next(value: Any, like: Tree, terminated: Array) -> Tree:
    """Checked next observations. A terminal row may hold any filler, since none is read."""
    value = _unbox(value)
    if isinstance(value, list) and len(value) == len(terminated):
        value = [
            take(like, i) if row is None and terminated[i] else row for i, row in enumerate(value)
        ]
    result = []
    named = named_leaves(conform(value, like, "next_observations"), "next_observations")
    for (name, leaf), current in zip(named, leaves(like), strict=True):
        arrays.check_length(leaf, name, len(terminated))
        filler = arrays.check_finite(leaf, name, excused=terminated)
        if filler.any():
            leaf = arrays.gather(leaf, np.arange(len(leaf)))
            leaf[filler] = current[filler]
        result.append(leaf)
    return unflatten(like, result)


def to_initial(value: Any, like: Tree) -> Tree:
    """Checked start states. One observation with no batch axis is one start."""
    tree = conform(value, like, "initial_observations")
    lengths = sorted({len(leaf) for leaf in leaves(tree)})
    if len(lengths) > 1:
        raise DataError(
            f"The parts of `initial_observations` have {lengths} rows. Give them the same length."
        )
    if lengths == [0]:
        raise DataError(
            "`initial_observations` is empty. Give at least one start state, or leave it out to "
            "use the first row of each episode."
        )
    for name, leaf in named_leaves(tree, "initial_observations"):
        arrays.check_finite(leaf, name)
    return tree


def share_dtypes(*trees: Tree) -> list[Tree]:
    """Give the trees the dtypes of the first, widened only where that would change values."""
    columns = []
    for first, *others in zip(*map(leaves, trees), strict=True):
        dtype = first.dtype
        for other in others:
            if not _fits(other, dtype):
                dtype = np.result_type(dtype, other.dtype)
        columns.append([arrays.cast(leaf, dtype) for leaf in (first, *others)])
    return [unflatten(trees[0], row) for row in zip(*columns, strict=True)]


def _fits(array: Array, dtype: np.dtype[Any]) -> bool:
    if array.dtype == dtype:
        return True
    with np.errstate(all="ignore"):
        pairs = ((array[part], array[part].astype(dtype)) for part in arrays.chunks(array))
        if dtype.kind == "f":
            return all(np.isfinite(narrow).all() for _, narrow in pairs)
        return all((wide == narrow).all() for wide, narrow in pairs)
