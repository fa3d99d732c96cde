"""The labels by which start states are grouped: a user's own, or those of a logged column."""

import itertools
import math
import numbers
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.results.columns import Column, Columns
from specope.support.advice import AdvisedError, Option

_MOST_BINS = 100


def members_by_label(
    labels: Any, columns: Columns, n: int, bins: int | None = None
) -> dict[Hashable, Array]:
    """The numbers of the starts that have each label, in the order of the labels."""
    column = _named(labels, columns, bins) if isinstance(labels, str) else _coded(labels, n)
    distinct, codes, _ = column if bins is None else _binned(column, bins)
    order = np.argsort(codes, kind="stable")
    found = dict(zip(distinct, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True))
    if bins is None:
        with suppress(TypeError):
            return {label: found[label] for label in sorted(found)}
    return found


def _named(name: str, columns: Columns, bins: int | None) -> Column:
    if name not in columns:
        kind = "of categories or of few values" if bins is None else "that this result kept"
        choice = f"Choose from {list(columns)!s:.300}, load" if columns else "Load"
        raise ValueError(
            f"The observations have no column {name!r:.60} {kind}. "
            f"{choice} that column among the observations, or give a label for each start state."
        )
    if bins is None and not columns[name].exact:
        raise AdvisedError(
            f"The column {name!r:.60} has too many values for a group each. Pass `%s` for four "
            "groups of equal size.",
            Option("bins", 4),
        )
    return columns[name]


def _binned(column: Column, bins: Any) -> Column:
    """Ranges that hold equally many rows, as far as equal values allow, from the lowest up."""
    if not isinstance(bins, numbers.Integral) or not 2 <= int(bins) <= _MOST_BINS:
        raise AdvisedError(
            f"`%s` is {bins!r:.60}, but must be a whole number from 2 to {_MOST_BINS}.",
            Option("bins"),
        )
    for label in column.labels:
        if not isinstance(label, numbers.Real) or not math.isfinite(label):
            raise AdvisedError(
                f"Only finite numbers can be binned, and one label is {label!r:.60}. Leave `%s` "
                "out.",
                Option("bins"),
            )
    if column.exact:  # Categories, and a user's own labels, come in any order.
        column = Column.of(np.array(column.labels)[column.codes])
    before = np.r_[0, np.bincount(column.codes).cumsum()]
    even = np.linspace(0, before[-1], int(bins) + 1)
    cuts = np.unique(np.abs(before[:, None] - even).argmin(0))
    if len(cuts) == 2 < len(before):  # One value is so common that no even cut falls beside it.
        common = int(np.diff(before).argmax())
        cuts = np.union1d(cuts, [common, common + 1])
    spans = itertools.starmap(column.span, itertools.pairwise(cuts.tolist()))
    return Column(tuple(spans), np.searchsorted(cuts[1:], column.codes, "right"))


def _coded(labels: Any, n: int) -> Column:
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
    return Column(tuple(key.item() if isinstance(key, np.generic) else key for key in seen), codes)
