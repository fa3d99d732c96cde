"""The names of a log's columns and the labels of its categories and actions, checked."""

import csv
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tree import Tree, leaves, named_leaves

Label: TypeAlias = str | int | float | bool
Labels: TypeAlias = tuple[Label, ...]


def join_columns(columns: Iterable[str]) -> str:
    """Several names as one, such as "dose, fluid". As in CSV, one with a comma is quoted."""
    return ", ".join(
        '"{}"'.format(name.replace('"', '""')) if "," in name or '"' in name else name
        for name in columns
    )


def split_columns(joined: str) -> tuple[str, ...]:
    """The inverse of `join_columns`."""
    try:
        found = next(csv.reader([joined], skipinitialspace=True, strict=True), [])
    except csv.Error:
        found = []
    return tuple(found if join_columns(found) == joined else joined.split(", "))


def to_labels(value: Any, name: str) -> Labels:
    """Distinct numbers or texts, as plain Python values."""
    if isinstance(value, str | Mapping | set) or not hasattr(value, "__iter__"):
        raise DataError(f"`{name}` is {value!r:.60}, but must be a list.")
    plain = (item.item() if isinstance(item, np.generic) else item for item in value)
    labels = tuple(item if type(item) in (str, int, float, bool) else str(item) for item in plain)
    if not labels or any(label != label for label in labels):
        raise DataError(f"`{name}` is empty or holds NaN. List each one once.")
    repeated, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise DataError(f"`{name}` has {repeated!r:.60} {count} times. List each one once.")
    return labels


def are_numbers(labels: Labels | None) -> bool:
    """Whether the labels could be taken for positions."""
    return labels is not None and not any(isinstance(label, str) for label in labels)


def positions(values: Any, labels: Labels, name: str, excused: Array | None = None) -> Array:
    """Where each value stands in `labels`. An `excused` row with no such label gets -1."""
    values = arrays.column(arrays.to_numpy(values, name), name)
    if values.dtype.kind == "f" and are_numbers(labels):
        labels = tuple(np.array(labels, values.dtype).tolist())  # 0.1 in float32 is still 0.1.
    place = {label: i for i, label in enumerate(labels)}
    found = arrays.allocate(values.shape, np.int64, beside=values)
    for part in arrays.chunks(found):
        found[part] = [place.get(value, -1) for value in values[part].tolist()]
    unknown = found < 0 if excused is None else (found < 0) & ~excused
    if unknown.any():
        row = int(unknown.argmax())
        raise DataError(
            f"`{name}` has {values[row : row + 1].tolist()[0]!r:.40} in row {row}, which is not "
            f"one of its labels {list(labels)!s:.200}. Correct it, or add it to the labels."
        )
    return found


def width_of(observations: Tree) -> int:
    """How many numbers an observation holds."""
    return sum(math.prod(leaf.shape[1:]) for leaf in leaves(observations))


def column_of(observations: Tree, column: int) -> Array:
    """One number of each observation, counted through the leaves in order."""
    for leaf in leaves(observations):
        if column < (width := math.prod(leaf.shape[1:])):
            place: Any = (slice(None), *np.unravel_index(column, leaf.shape[1:] or 1))
            return leaf[place[: leaf.ndim]]
        column -= width
    raise IndexError(column)


def place_of(observations: Tree, column: int) -> str:
    """What to call a column that has no name, such as `observation[2]` or `goal[0]`."""
    for path, leaf in named_leaves(observations):
        if column < (width := math.prod(leaf.shape[1:])):
            name = path if isinstance(observations, dict) else f"observation/{path}".rstrip("/")
            index = np.unravel_index(column, leaf.shape[1:]) if width > 1 else ()
            return name + "".join(f"[{i}]" for i in index)
        column -= width
    raise IndexError(column)


def to_names(value: Any, observations: Tree) -> tuple[str, ...] | None:
    """A checked name for each number of an observation."""
    if value is None:
        return None
    listed = to_labels([value] if isinstance(value, str) else value, "observation_names")
    names = tuple(map(str, listed))
    if len(set(names)) != (width := width_of(observations)) or len(names) != width:
        raise DataError(
            f"`observation_names` has {len(names)} names, but an observation has {width} "
            "columns. Give each column a name of its own."
        )
    return names


def to_categories(
    value: Mapping[str, Any] | None, names: Sequence[str] | None
) -> dict[str, Labels]:
    """Checked labels for some of the named columns, in the order of the columns."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise DataError("`categories` must map the name of a column to the list of its labels.")
    for name in value:
        if name not in (names or ()):
            raise DataError(
                f"`categories` has {name!r:.60}, which is not in `observation_names`. Name every "
                "column there."
            )
    return {n: to_labels(value[n], f"categories[{n!r}]") for n in names or () if n in value}


def check_categories(
    observations: Tree,
    name: str,
    names: Sequence[str],
    categories: Mapping[str, Labels],
    excused: Array | None = None,
) -> None:
    """Refuse a value in a category's column that is not the position of a label."""
    for column, labels in categories.items():
        values = column_of(observations, names.index(column))
        for part in arrays.chunks(values):
            found = values[part].astype(np.float64)
            bad = (found < 0) | (found >= len(labels)) | (found != np.rint(found))
            if (bad if excused is None else bad & ~excused[part]).any():
                row = int((bad if excused is None else bad & ~excused[part]).argmax())
                raise DataError(
                    f"`{name}` has {found[row]:g} for {column!r} in row {part.start + row}, but "
                    f"must hold the position of a label there, from 0 to {len(labels) - 1}."
                )
