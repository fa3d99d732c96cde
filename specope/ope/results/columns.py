"""A log's columns as labels and codes, and ranges of them in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from specope.data import Dataset, names
from specope.data.arrays import Array
from specope.data.tree import Tree
from specope.learn.trainer import fixed_sample

# A column keeps its values if it holds categories, so many whole numbers, or so many others.
_MOST_WHOLE, _MOST_OTHER = 1000, 20
# Any other keeps the cell of each value, in a byte. Most numbers of bins divide this one.
_CELLS = 240
_ROWS_FOR_CELLS = 100_000
_MOST_NAMED, _MOST_UNNAMED = 1000, 100  # More columns are pixels or an embedding.


class Column(NamedTuple):
    """Attributes:
    labels: The distinct values if `exact`. Otherwise the least value of each of many equally
        full cells.
    codes: Each row's position among the labels.
    """

    labels: tuple[Any, ...]
    codes: Array
    exact: bool = True

    @classmethod
    def of(cls, values: Array, categories: names.Labels | None = None) -> Self:
        """With `categories`, the values are positions among those."""
        whole = values.dtype.kind != "f" or bool((values == np.rint(values)).all())
        most = len(categories) if categories else _MOST_WHOLE if whole else _MOST_OTHER
        exact = all(len(np.unique(part)) <= most for part in (values[: 4 * most], values))
        if exact:
            distinct = np.unique(values)
        else:
            sample = np.sort(values[fixed_sample(len(values), _ROWS_FOR_CELLS)])
            distinct = np.unique(sample[np.arange(_CELLS) * len(sample) // _CELLS])
        codes = np.searchsorted(distinct[1:], values, "right")
        # By way of text, so that 0.1 in float32 is still 0.1.
        labels = [int(value) if whole else float(str(value)) for value in distinct]
        shown = tuple(categories[int(label)] for label in labels) if categories else tuple(labels)
        return cls(shown, codes.astype(np.min_scalar_type(len(distinct))), exact)

    def span(self, start: int, stop: int) -> str:
        """The numbers from one label up to before another, such as "3 to under 7"."""
        if self.exact and stop - start == 1:
            return f"{self.labels[start]:,}"
        if stop == len(self.labels):
            return f"{self._edge(start)} or more" if start else "any"
        under = f"under {self._edge(stop)}"
        return f"{self._edge(start)} to {under}" if start else under

    def _edge(self, place: int) -> str:
        """A cell's edge has only the digits that tell it from the edges beside it."""
        edge = self.labels[place]
        if self.exact:
            return f"{edge:,}"
        low, high = (
            (edge + other) / 2 for other in (*self.labels, edge)[place - 1 : place + 2 : 2]
        )
        first = -math.floor(math.log10(max(abs(low), abs(high)))) - 2
        rounded = (round(edge, places) + 0.0 for places in range(first, first + 18))
        return f"{next((x for x in rounded if low < x <= high), edge):,.15g}"


Columns: TypeAlias = Mapping[str, Column]


def columns_of(dataset: Dataset, observations: Tree) -> Iterator[tuple[str, Column]]:
    """The columns of some of a log's observations, by name."""
    width, named = names.width_of(observations), dataset.observation_names
    for place in range(width if named or width <= _MOST_UNNAMED else 0)[:_MOST_NAMED]:
        name = named[place] if named else names.place_of(observations, place)
        yield name, Column.of(names.column_of(observations, place), dataset.categories.get(name))


def start_columns(dataset: Dataset) -> Columns:
    """Those by which the start states can be grouped."""
    return dict(columns_of(dataset, dataset.initial_observations))
