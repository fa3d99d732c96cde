"""The labels by which start states are grouped: a user's own, or those of a logged column."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from specope.data import Dataset, names
from specope.data.arrays import Array
from specope.data.chunking import to_array

# For each column, its labels and each start's position among them.
Columns: TypeAlias = Mapping[str, tuple[tuple[Any, ...], Array]]

# A column makes groups if it holds categories, so many whole numbers, or so many other numbers.
_MOST_WHOLE, _MOST_OTHER = 1000, 20
_MOST_COLUMNS = 1000  # More are pixels or an embedding.


def start_columns(dataset: Dataset) -> Columns:
    """The columns of the start states that can make groups."""
    starts, found = dataset.initial_observations, {}
    width, named = names.width_of(starts), dataset.observation_names
    for column in range(width if named or width <= _MOST_COLUMNS // 10 else 0)[:_MOST_COLUMNS]:
        name = named[column] if named else names.place_of(starts, column)
        values, known = names.column_of(starts, column), dataset.categories.get(name)
        whole = values.dtype.kind != "f" or bool((values == np.rint(values)).all())
        most = len(known) if known else _MOST_WHOLE if whole else _MOST_OTHER
        if len(np.unique(values[: 4 * most])) > most:
            continue
        distinct, codes = np.unique(values, return_inverse=True)
        if len(distinct) <= most:
            # By way of text, so that 0.1 in float32 is still 0.1.
            labels = [int(v) if whole else float(str(v)) for v in distinct]
            shown = tuple(known[int(v)] for v in labels) if known else tuple(labels)
            found[name] = shown, codes.astype(np.min_scalar_type(len(distinct)))
    return found


def members_by_label(labels: Any, columns: Columns, n: int) -> dict[Hashable, Array]:
    """The numbers of the starts that have each label, in the order of the labels."""
    distinct, codes = find_column(labels, columns) if isinstance(labels, str) else _coded(labels, n)
    order = np.argsort(codes, kind="stable")
    found = dict(zip(distinct, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True))
    with suppress(TypeError):
        return {label: found[label] for label in sorted(found)}
    return found


def find_column(name: str, columns: Columns) -> tuple[tuple[Any, ...], Array]:
    if name not in columns:
        choice = f"Choose from {list(columns)!s:.300}, load" if columns else "Load"
        raise ValueError(
            f"The observations have no column {name!r:.60} of categories or of few values. "
            f"{choice} that column among the observations, or give a label for each start state."
        )
    return columns[name]


def _coded(labels: Any, n: int) -> tuple[tuple[Any, ...], Array]:
    if not isinstance(labels, list | tuple):
        is_series = getattr(labels, "ndim", None) == 1 and hasattr(labels, "tolist")
        given = labels if is_series else to_array(labels)
        if given.shape[1:] not in ((), (1,)) or not given.ndim:
            raise ValueError(
                f"`labels` is {labels!r:.60}, but must be the name of a column, or a list with a "
                "label for each start state."
            )
        labels = (given if is_series else given.ravel()).tolist()
    if len(labels) != n:
        raise ValueError(
            f"`labels` has {len(labels):,} entries, but the log has {n:,} start states. Give one "
            "for each of `initial_observations`, or name a column. If a note says that the log "
            "was repaired, its start states may have changed."
        )
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels])
    except TypeError:
        raise ValueError("`labels` must hold a number or a text for each start state.") from None
    for label, code in seen.items():
        if label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT")):
            raise ValueError(
                f"`labels` is missing for start state {(codes == code).argmax()}. Give such starts "
                'a label of their own, such as "unknown".'
            )
    return tuple(key.item() if isinstance(key, np.generic) else key for key in seen), codes
