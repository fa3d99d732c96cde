"""The actions of a table: discrete or continuous, in words or numbers, in one part or several."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.catalogue import index_of
from specope.data.errors import DataError
from specope.data.names import Labels, are_numbers
from specope.data.spaces import MAX_ACTIONS, ActionForm, form_of, kind_of
from specope.data.tables import categories, names
from specope.data.tables.cells import Cells
from specope.data.tables.groups import Group
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import trimmed
from specope.data.tables.values import read_group
from specope.support.advice import Advice, Option
from specope.support.text import listing


@dataclass(frozen=True)
class Acted:
    """The action of each row, as `Dataset` takes it. The `lacking` rows have none."""

    values: Array
    lacking: Array
    space: Any
    labels: Labels | None = None


def read_actions(cells: Cells, group: Group, options: TableOptions, excused: Array) -> Acted:
    """Integers for discrete actions and floats for continuous ones. `excused` rows may be empty."""
    sheet, space = cells.sheet, options.action_space
    in_words = [categories.holds_labels(sheet.columns[column]) for column in group.columns]
    if options.action_labels is not None or (all(in_words) and options.discrete is not False):
        return _from_labels(cells, group, options, excused, in_words=all(in_words))
    worded = [c for c, is_word in zip(group.columns, in_words, strict=True) if is_word]
    for column in worded if len(group.columns) > 1 else ():
        labels = categories.find_labels(sheet, [column], "spell them further apart")
        positions = categories.encode(sheet, column, labels, "action_labels")
        sheet.columns[column] = pa.array(positions, mask=positions < 0)
        sheet.notes.append(
            f"A policy gives {sheet.names[column]!r} as a number, counted from 0 in this order: "
            f"{listing(labels)}."
        )
    if (form := form_of(space)) is not None and group.dtype is None:
        group = _match_parts(sheet, group, form)
    hint = Advice("If the actions are labels, list them in `%s`.", Option("action_labels"))
    actions, lacking = read_group(cells, group, excused, lambda _: hint)
    if lacking.any():
        gaps = [cells.numbers(column)[1] for column in group.columns]
        for column, missing in zip(group.columns, gaps, strict=True):
            cells.require(column, missing & ~np.all(gaps, axis=0))
    flat = actions.reshape(len(actions), -1)
    if form is not None:
        return Acted(flat, lacking, space)
    discrete = options.discrete
    if discrete is None and space is not None:
        discrete = kind_of(space) == "Discrete"
    if worded and space is None:
        return _from_parts(sheet, group, Acted(flat, lacking, None), discrete, worded)
    if discrete is False:
        is_float = actions.dtype.kind == "f"
        return Acted(actions if is_float else arrays.cast(actions, float), lacking, space)
    read = _from_several if flat.shape[1] > 1 else _from_one
    found = read(sheet, group, Acted(flat, lacking, space), replace(options, discrete=discrete))
    return found or Acted(actions, lacking, space)


def _from_one(sheet: Sheet, group: Group, found: Acted, options: TableOptions) -> Acted | None:
    """Discrete actions from one number a row; None if they are continuous."""
    numbers, is_float = found.values[:, 0], found.values.dtype.kind == "f"
    invalid = ~rowwise.apply(_is_label, numbers)
    if invalid.any() and (options.discrete or not is_float):
        seen = np.unique(numbers[:100_000][~found.lacking[:100_000]])
        example = ",".join(map(str, seen)) if len(seen) <= 12 else "-1,0,1"
        raise DataError(
            f"{sheet.cell(group.columns[0], invalid.argmax())}, but discrete actions are whole "
            f"numbers from 0 to {MAX_ACTIONS - 1}. If they are continuous, pass `%s`; if they are "
            "labels, list them, as in `%s`.",
            Option("discrete", False),
            Option("action_labels", example),
        )
    if invalid.any():
        return None
    if is_float and options.discrete is None:
        sheet.notes.append(
            Advice(
                f"The actions ({sheet.listing(group.columns)}) are all whole numbers, so they were "
                "read as discrete. If they are continuous, pass `%s`.",
                Option("discrete", False),
            )
        )
    return replace(found, values=rowwise.cast(numbers, np.int64))


def _from_several(sheet: Sheet, group: Group, found: Acted, options: TableOptions) -> Acted | None:
    """Discrete actions from several numbers a row; None if they are continuous."""
    from gymnasium import spaces

    flat = found.values
    one_hot = (rowwise.apply(_is_one_hot, flat) | found.lacking).all()
    if one_hot and (options.discrete or options.one_hot):
        positions = rowwise.apply(lambda part: part.argmax(axis=1), flat)
        return Acted(positions, found.lacking, found.space or spaces.Discrete(flat.shape[1]))
    if not (options.discrete or one_hot or flat.dtype.kind != "f"):
        return None
    if (options.discrete or options.one_hot) and found.space is None:
        return _from_parts(sheet, group, found, True, [])
    raise _unclear(sheet, group)


def _unclear(sheet: Sheet, group: Group) -> DataError:
    return DataError(
        f"The actions ({sheet.listing(group.columns)}) are several numbers a step. If they are "
        "amounts, pass `%s`. If they are one-hot, or those that are whole numbers are each a "
        "choice, pass `%s`. Otherwise give their space as `%s`.",
        Option("discrete", False),
        Option("discrete", True),
        Option("action_space"),
    )


def _from_parts(
    sheet: Sheet, group: Group, found: Acted, discrete: bool | None, worded: list[int]
) -> Acted:
    """Words are choices, and with `discrete` whole numbers are too. Other parts are amounts."""
    from gymnasium import spaces

    flat = found.values
    low, high = flat.min(axis=0, initial=0).astype(float), flat.max(axis=0, initial=1).astype(float)
    whole = np.array([arrays.first_fraction(part) is None for part in flat.T])
    whole &= high - low < MAX_ACTIONS
    keys = [sheet.names[column] for column in group.columns]
    is_named = len(set(keys)) == len(keys) == flat.shape[1]
    is_vector = not is_named or all((part := names.split(key)) and part.index for key in keys)
    if is_vector and whole.all() and discrete:
        sizes, start = (high - low + 1).astype(np.int64), low.astype(np.int64)
        return replace(found, space=spaces.MultiDiscrete(sizes, start=start))
    if not is_named or not whole.any():
        raise _unclear(sheet, group)
    is_word = np.isin(group.columns, worded)
    if discrete is None and (whole & ~is_word).any():
        raise _unclear(sheet, group)
    parts: list[Any] = [
        spaces.Discrete(int(most - least) + 1, start=int(least))
        if is_choice
        else spaces.Box(-np.inf, np.inf, (), np.float64)
        for least, most, is_choice in zip(low, high, whole if discrete else is_word, strict=True)
    ]
    return replace(found, space=spaces.Dict(list(zip(keys, parts, strict=True))))


def _is_one_hot(rows: Array) -> Array:
    return np.asarray(((rows == 0) | (rows == 1)).all(axis=1) & (rows.sum(axis=1) == 1))


def _is_label(values: Array) -> Array:
    values = values.astype(np.float64)
    return np.asarray((values >= 0) & (values < MAX_ACTIONS) & (values == np.rint(values)))


def _match_parts(sheet: Sheet, group: Group, form: ActionForm) -> Group:
    """The columns in the order of a Dict space's parts, which need not be that of the table."""
    if kind_of(form.space) != "Dict" or len(group.columns) == 1:
        return group
    spelt = {column: names.words(sheet.names[column]) for column in group.columns}
    found: dict[int, None] = {}
    for part in form.names:
        for wanted in (names.words(part), names.words(re.sub(r"(\[\d+\])+$", "", part))):
            fits = [c for c, words in spelt.items() if words[-len(wanted) :] == wanted]
            if fits:
                found[min(fits, key=lambda column: len(spelt[column]))] = None
                break
    if len(found) != len(group.columns):
        raise DataError(
            f"The actions ({sheet.listing(group.columns)}) do not match the parts of "
            f"`action_space` ({listing(form.names)}) by name. Name each column after its part."
        )
    return Group(tuple(found), (-1,))


def _from_labels(
    cells: Cells, group: Group, options: TableOptions, excused: Array, *, in_words: bool
) -> Acted:
    sheet, column, labels = cells.sheet, group.columns[0], options.labels
    if len(group.columns) > 1:
        if not in_words:
            raise DataError("`action_labels` needs the actions in one column, or all in words.")
        column = _combine(cells, group, excused)
    if labels is None:
        labels = categories.find_labels(
            sheet, [column], Advice("list them all in `%s`", Option("action_labels"))
        )
        sheet.notes.append(
            Advice(
                "A policy that answers in numbers counts the actions from 0 in this order: "
                f"{listing(labels)}. For another order, list them in `%s`.",
                Option("action_labels"),
            )
        )
    are_words = categories.holds_labels(pa.array([str(label) for label in labels]))
    if are_words and not in_words and not _has_any(sheet, column, labels):
        # The labels name actions that the table gives by number.
        plain = replace(options, action_labels=None, discrete=True)
        return replace(read_actions(cells, group, plain, excused), labels=labels)
    is_indexed = labels == index_of(options.action_features)
    option = "action_features" if is_indexed else "action_labels"
    positions = categories.encode(sheet, column, labels, option)
    lacking = positions < 0
    cells.require(column, lacking & ~excused, 'If nothing was done, write a word such as "none".')
    values = rowwise.take(np.array(labels), positions) if are_numbers(labels) else positions
    return Acted(values, lacking, options.action_space, labels)


def _has_any(sheet: Sheet, column: int, labels: Labels) -> bool:
    cells = sheet.columns[column]
    return not pa.types.is_nested(cells.type) and not set(labels).isdisjoint(
        pc.unique(cells).to_pylist()
    )


def _combine(cells: Cells, group: Group, excused: Array) -> int:
    """A column with the words of several, such as "fluids, high"."""
    sheet = cells.sheet
    parts = [trimmed(sheet.columns[column]) for column in group.columns]
    gaps = [np.asarray(pc.equal(part, "")) for part in parts]
    for column, missing in zip(group.columns, gaps, strict=True):
        cells.require(column, missing & ~(excused & np.all(gaps, axis=0)))
    joined = pc.binary_join_element_wise(*parts, pa.scalar(", ", pa.large_string()))
    name = ", ".join(sheet.names[column] for column in group.columns)
    return sheet.add(name, pc.if_else(pa.array(gaps[0]), None, joined))
