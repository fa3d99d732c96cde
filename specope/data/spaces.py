"""Actions whose logged form is not the stored one: several parts, or a range that starts below 0.

Estimators see one of two things. A few combinations of discrete parts are numbered, and count as
ordinary discrete actions. Anything else is a row of floats with a column for each part, so that
twenty levers take twenty columns.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.limits import check_depth
from specope.data.observations import columns_of
from specope.data.tree import Tree
from specope.support.advice import Option

MAX_ACTIONS = 100_000
MOST_COMBINATIONS = 64  # Saved logs depend on it.

_KINDS = ("Discrete", "Box", "MultiDiscrete", "MultiBinary", "Dict", "Tuple")


def kind_of(space: Any) -> str:
    """The space's class, by name, so that the spaces of the older gym package pass too."""
    for kind in type(space).__mro__:
        if kind.__name__ in _KINDS:
            return kind.__name__
    raise DataError(
        f"`action_space` has {space!r:.80}, but must be made of gymnasium's {', '.join(_KINDS)}. "
        "Pass one such as gymnasium.spaces.Discrete(3)."
    )


def form_of(space: Any) -> "ActionForm | None":
    """None for a space whose actions are stored just as they are logged."""
    if space is None or kind_of(space) == "Box":
        return None
    if kind_of(space) == "Discrete" and 0 <= _start(space) <= MAX_ACTIONS - space.n:
        return None
    return ActionForm(space)


class ActionForm:
    """Takes a batch of actions from the form of their space to the stored form, and back.

    Attributes:
        names: For each of the m numbers in an action, a name such as `dose` or `levers[3]`.
        sizes: For each, how many values it can take, or 0 if it is continuous.
        starts: For each discrete one, its lowest value.
        n_actions: The number of combinations if they are numbered, and otherwise None.
    """

    def __init__(self, space: Any) -> None:
        self.space = space
        self._parts = list(_parts(space, ()))
        names, sizes, starts = [], [], []
        for path, part in self._parts:
            names += _names(path, part.shape)
            sizes.append(np.broadcast_to(_size(part), part.shape).ravel())
            starts.append(np.broadcast_to(_start(part), part.shape).ravel())
        if not names:
            raise DataError(
                f"`%s` is {space}, which has no parts. Give it at least one.",
                Option("action_space"),
            )
        self.names = tuple(names)
        self.sizes, self.starts = (np.concatenate(a).astype(np.int64) for a in (sizes, starts))
        combinations = math.prod(self.sizes.tolist())
        most = MAX_ACTIONS if len(names) == 1 else MOST_COMBINATIONS
        self.n_actions = combinations if 0 < combinations <= most else None

    def to_stored(self, logged: Any, name: str = "actions", excused: Array | None = None) -> Array:
        """int64 (n,) if the combinations are numbered, and otherwise floats (n, m).

        Args:
            logged: A batch as a vector environment takes it, a sequence of single actions, or a
                frame or an array with the m numbers side by side.
            name: What errors call the batch.
            excused: Rows that may hold any filler. They are stored as -1 or NaN if they do.
        """
        blocks = self._blocks(logged, name)
        n, single = len(blocks[0]), all(np.can_cast(b.dtype, np.float32) for b in blocks)
        if excused is not None:
            arrays.check_length(blocks[0], name, len(excused))
        shape, dtype = (n, len(self.names)), np.float32 if single else np.float64
        stored = arrays.allocate(
            shape[:1] if self.n_actions else shape,
            np.int64 if self.n_actions else dtype,
            beside=blocks[0],
        )
        for rows in arrays.chunks(np.broadcast_to(0.0, shape)):
            columns = np.hstack([block[rows] for block in blocks], dtype=np.float64)
            levels = columns - self.starts
            outside = (levels < 0) | (levels >= self.sizes) | (levels != np.rint(levels))
            bad = np.where(self.sizes > 0, outside, ~np.isfinite(columns))
            filler = bad.any(1)
            if (refused := filler if excused is None else filler & ~excused[rows]).any():
                row = int(refused.argmax())
                column = int(bad[row].argmax())
                raise DataError(
                    f"`{name}` has {self.names[column]} = {columns[row, column]:g} in row "
                    f"{rows.start + row}, which is not in `action_space` {self.space!s:.200}. "
                    "Correct the action or the space."
                )
            if self.n_actions:
                levels[filler] = 0
                numbers = levels.astype(np.int64) @ self._strides
                stored[rows] = np.where(filler, -1, numbers)
            else:
                stored[rows] = np.where(np.expand_dims(filler, 1), np.nan, columns)
        return stored

    def columns(self, stored: Array) -> Array:
        """The logged numbers side by side, (n, m). A discrete part goes to its nearest value."""
        if self.n_actions:
            return np.asarray(stored)[..., None] // self._strides % self.sizes + self.starts
        nearest = np.clip(np.rint(stored), self.starts, self.starts + self.sizes - 1)
        return np.where(self.sizes > 0, nearest, stored)

    def to_logged(self, stored: Array) -> Tree:
        """A batch in the form of the space: an array, or dicts and tuples of arrays."""
        found, start = [], 0
        for _, part in self._parts:
            stop = start + math.prod(part.shape)
            # A float32 Box may have been logged in double precision, which is kept.
            is_real = np.dtype(part.dtype).kind == "f" or kind_of(part) == "Box"
            dtype = stored.dtype if is_real else part.dtype
            leaf = arrays.allocate((len(stored), *part.shape), dtype, beside=stored)
            for rows in arrays.chunks(np.broadcast_to(0.0, (len(stored), len(self.names)))):
                leaf[rows] = self.columns(stored[rows])[:, start:stop].reshape(-1, *part.shape)
            found.append(leaf)
            start = stop
        return _assemble(self.space, iter(found))

    @property
    def _strides(self) -> Array:
        """The last part changes fastest, as in `numpy.ravel_multi_index`."""
        return np.r_[np.cumprod(self.sizes[:0:-1])[::-1], 1].astype(np.int64)

    def _blocks(self, logged: Any, name: str) -> list[Array]:
        """Arrays of n rows that hold the m numbers between them."""
        if hasattr(logged, "columns") and set(map(str, logged.columns)) == set(self.names):
            logged = logged.rename(columns=str)[list(self.names)].to_numpy()
        elif hasattr(logged, "columns") and kind_of(self.space) == "Dict":
            logged = {key: logged[key].to_numpy() for key in logged.columns}
        if isinstance(logged, np.ndarray) and logged.dtype.kind in "biuf":
            found = [(name, logged, len(self.names))]
        else:
            found = list(_split(logged, self.space, name))
        blocks = []
        for path, value, width in found:
            array = arrays.to_numbers(value, path)
            if not array.ndim or math.prod(array.shape[1:]) != width:
                raise DataError(
                    f"`{path}` has shape {array.shape}, but `action_space` {self.space!s:.200} "
                    f"needs {width} number(s) in each row. Correct the actions or the space."
                )
            blocks.append(array.reshape(len(array), width))
        if len(lengths := sorted({len(block) for block in blocks})) > 1:
            raise DataError(f"The parts of `{name}` have {lengths} rows. Give them one length.")
        return blocks


def _children(space: Any) -> list[tuple[Any, Any]] | None:
    kind = kind_of(space)
    if kind == "Dict":
        return list(space.spaces.items())
    return list(enumerate(space.spaces)) if kind == "Tuple" else None


def _parts(space: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    check_depth(len(path), "action_space")
    if (children := _children(space)) is None:
        yield path, space
    for key, child in children or ():
        yield from _parts(child, (*path, key))


def _names(path: tuple[Any, ...], shape: tuple[int, ...]) -> list[str]:
    name = "" if path and isinstance(path[0], str) else "action"
    name += "".join(f"/{key}" if isinstance(key, str) else f"[{key}]" for key in path)
    name = name.removeprefix("/")
    if math.prod(shape) == 1:
        return [name]
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(*shape)]


def _size(part: Any) -> Any:
    kind = kind_of(part)
    if kind == "MultiDiscrete":
        return part.nvec
    return part.n if kind == "Discrete" else 2 if kind == "MultiBinary" else 0


def _start(part: Any) -> Any:
    return getattr(part, "start", 0)


def _assemble(space: Any, supply: Iterator[Array]) -> Tree:
    if (children := _children(space)) is None:
        return next(supply)
    parts = {key: _assemble(child, supply) for key, child in children}
    return parts if kind_of(space) == "Dict" else tuple(parts.values())


def _split(value: Any, space: Any, name: str) -> Iterator[tuple[str, Any, int]]:
    """Each part's name, batch and width. A list holds rows, and a tuple holds parts."""
    if (children := _children(space)) is None:
        yield name, value, math.prod(space.shape)
        return
    value = as_columns(value, name, len(children))
    keys = [key for key, _ in children]
    if kind_of(space) == "Dict":
        fits = isinstance(value, Mapping) and set(value) == set(keys)
    else:
        fits = isinstance(value, tuple | list) and len(value) == len(keys)
    if not fits:
        parts = f"the keys {keys}" if kind_of(space) == "Dict" else f"a tuple of {len(keys)} parts"
        raise DataError(f"`{name}` must have {parts}, as `action_space` has, each with n rows.")
    for key, child in children:
        yield from _split(value[key], child, f"{name}/{key}")


def as_columns(value: Any, name: str, n_parts: int | None = None) -> Any:
    """A dict or tuple of batches, from a sequence of dicts or tuples. Anything else is kept."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.names:
        return {key: value[key] for key in dtype.names}
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        value = [tuple(row) for row in value] if np.ndim(value) > 1 else list(value)
    if not isinstance(value, list | tuple) or not value:
        return value
    if isinstance(value, tuple) and n_parts in (None, len(value)):
        return value
    if isinstance(value[0], list) and len(value[0]) == n_parts:
        value = [tuple(row) if isinstance(row, list) else row for row in value]
    return columns_of(value, name) if isinstance(value[0], Mapping | tuple) else value


def space_to_json(space: Any) -> dict[str, Any] | None:
    """A space, in the words that Minari uses too."""
    if space is None:
        return None
    kind = kind_of(space)
    spec: dict[str, Any] = {"type": kind}
    if kind == "Discrete":
        return spec | {"n": int(space.n), "start": int(_start(space))}
    if kind == "MultiBinary":
        return spec | {"n": np.asarray(space.n).tolist()}
    if kind == "Tuple":
        return spec | {"subspaces": [space_to_json(part) for part in space.spaces]}
    if kind == "Dict":
        if not all(isinstance(key, str) for key in space.spaces):
            raise DataError(f"Cannot save the keys {list(space.spaces)} of the actions. Use text.")
        return spec | {"subspaces": {k: space_to_json(part) for k, part in space.spaces.items()}}
    spec["dtype"] = str(space.dtype)
    if kind == "MultiDiscrete":
        start = np.broadcast_to(_start(space), space.shape)
        return spec | {"nvec": space.nvec.tolist(), "start": start.tolist()}
    bounds = {"low": space.low.tolist(), "high": space.high.tolist()}
    return spec | {"shape": list(space.shape), **bounds}


def space_from_json(spec: Mapping[str, Any] | None, depth: int = 0) -> Any:
    """The inverse of `space_to_json`. Other kinds give None, and the actions' dtype decides."""
    if spec is None or spec["type"] not in _KINDS:
        return None
    from gymnasium import spaces

    check_depth(depth, "action_space")
    kind = spec["type"]
    if kind == "Discrete":
        return spaces.Discrete(spec["n"], start=spec.get("start", 0))
    if kind == "MultiBinary":
        return spaces.MultiBinary(spec["n"])
    if kind == "MultiDiscrete":
        dtype = np.dtype(spec.get("dtype", "int64")).type
        return spaces.MultiDiscrete(spec["nvec"], dtype=dtype, start=spec.get("start"))
    if kind == "Box":
        low, high = (np.array(spec[key], spec["dtype"]) for key in ("low", "high"))
        return spaces.Box(low, high, dtype=low.dtype.type)
    inner = spec["subspaces"]
    parts = [space_from_json(p, depth + 1) for p in (inner.values() if kind == "Dict" else inner)]
    if any(part is None for part in parts):
        return None
    # Given as pairs, the keys keep their order, on which the stored form depends.
    return (
        spaces.Dict(list(zip(inner, parts, strict=True))) if kind == "Dict" else spaces.Tuple(parts)
    )
