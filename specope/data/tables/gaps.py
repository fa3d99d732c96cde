"""Fill the gaps in observations with the last known value, and mark where they were."""

from typing import Any

import numpy as np

from specope.data import arrays, frames, names, rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.observations import conform, to_tree
from specope.data.rows import episodes_in, flags_of
from specope.data.spool import Fields
from specope.data.tree import leaves, unflatten
from specope.support.advice import Option
from specope.support.extended import GAP_SUFFIX


def carry(values: Array, gaps: Array, rows: Array, first: Array, *, is_label: bool) -> Array:
    """Each gap takes its episode's last known value, or else the median or the commonest label.

    `rows` lists the rows by episode and step, and `first` marks where in it each episode opens.
    """
    known = rowwise.take(values, rowwise.flatnonzero(~gaps)[:: 1 + len(values) // 1_000_000])
    distinct, counts = np.unique(known, return_counts=True)
    typical = distinct[counts.argmax()] if is_label else np.sort(known)[(len(known) - 1) // 2]
    since = rowwise.elapsed(first | ~gaps[rows])
    source = rowwise.apply(lambda at, back: rows[at - back], rowwise.arange(len(gaps)), since)
    filled = rowwise.empty(len(values), values.dtype)
    filled[rows] = rowwise.apply(lambda row: np.where(gaps[row], typical, values[row]), source)
    return filled


def note_on(listed: str) -> str:
    """What was done to the gaps of some columns."""
    return (
        f"A gap in {listed} took the last known value of its episode, or else a typical one. The "
        f"columns that end in {GAP_SUFFIX!r} mark the gaps."
    )


def fill_gaps(fields: Fields, missing: Any) -> Fields:
    """The keywords of `Dataset`, with NaN in observations treated as a table's gaps are."""
    if missing != "carry":
        raise DataError(f'`%s` is {missing!r:.60}, but must be "carry".', Option("missing"))
    n, given = len(fields["rewards"]), _without_frames(fields)
    now = to_tree(given["observations"], "observations", n)
    then = given.get("next_observations")
    then = None if then is None else conform(then, now, "next_observations")
    titles = names.to_names(given.get("observation_names"), now) or [
        names.place_of(now, column) for column in range(names.width_of(now))
    ]
    episodes, terminated = episodes_in(given), flags_of(fields, "terminated")
    order, labelled = episodes.arranged(rowwise.arange(n)), given.get("categories") or {}
    filled, all_titles, gappy = [], list[str](), list[str]()
    for leaf, later in zip(leaves(now), leaves(now if then is None else then), strict=True):
        pair = [
            leaf.reshape(n, -1),
            arrays.check_length(later, "next_observations", n).reshape(n, -1),
        ]
        leaf_titles, titles = titles[: pair[0].shape[1]], titles[pair[0].shape[1] :]
        marked = np.isnan(pair[0]).any(axis=0) | np.isnan(pair[1][~terminated]).any(axis=0)
        marked_titles = [title for title, has in zip(leaf_titles, marked, strict=True) if has]
        all_titles += [*leaf_titles, *(title + GAP_SUFFIX for title in marked_titles)]
        gappy += marked_titles
        pair = [np.c_[part, np.isnan(part[:, marked])] for part in pair] if marked.any() else pair
        for column in np.flatnonzero(marked):
            values, after = (part[:, column] for part in pair)
            if (gaps := np.isnan(values)).all():
                raise DataError(
                    f"{leaf_titles[column]!r} has no value to fill its gaps with. Leave it out."
                )
            values[:] = carry(
                values, gaps, order, episodes.first, is_label=leaf_titles[column] in labelled
            )
            after[:] = np.where(np.isnan(after), values, after)
        filled.append(pair if marked.any() else [leaf, later])
    if not gappy:
        return fields
    return given | {
        "observations": unflatten(now, [pair[0] for pair in filled]),
        "next_observations": None if then is None else unflatten(now, [pair[1] for pair in filled]),
        "observation_names": all_titles,
        "notes": (*fields.get("notes", ()), note_on(", ".join(map(repr, gappy[:12])))),
    }


def _without_frames(fields: Fields) -> Fields:
    """Observations in frames as arrays, with NaN for a gap in a column of text too."""
    if (column_names := frames.names_of(fields["observations"])) is None:
        return fields
    given: Fields = {key: fields.get(key) for key in ("observations", "next_observations")}
    categories = frames.find_categories(column_names, *given.values()) | dict(
        fields.get("categories") or {}
    )
    for key, frame in given.items():
        if (columns := frames.names_of(frame)) is None or len(columns) != len(column_names):
            continue
        found = []
        for name, column in zip(
            column_names,
            column_names if set(columns) == set(column_names) else columns,
            strict=True,
        ):
            cells = frame[column]
            if name in categories:
                places = names.positions(cells, categories[name], key, np.asarray(cells.isna()))
                cells = np.where(places < 0, np.nan, places)
            found.append(arrays.to_numbers(cells, f"{key}/{column}"))
        given[key] = np.stack(found, axis=1)
    titles = fields.get("observation_names") or column_names
    return fields | given | {"observation_names": titles, "categories": categories}
