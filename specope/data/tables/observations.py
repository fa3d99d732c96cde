"""The observations of a table, with their names, their categories and their gaps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from specope.data import rowwise
from specope.data.arrays import Array, by_row
from specope.data.errors import DataError
from specope.data.names import Labels, to_labels
from specope.data.observations import conform
from specope.data.tables import categories
from specope.data.tables.cells import Cells
from specope.data.tables.gaps import carry, note_on
from specope.data.tables.groups import Group, columns_of, named_group
from specope.data.tables.options import TableOptions
from specope.data.tables.ordering import Arrangement
from specope.data.tables.roles import Roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import among, trimmed
from specope.data.tables.values import read_group
from specope.data.tree import Tree, leaves, named_leaves, tree_map, unflatten
from specope.support.advice import Advice, Option
from specope.support.extended import GAP_SUFFIX

_CARRY = Advice(
    "If it is a gap, pass `%s`, which takes the last known value and marks the gap.",
    Option("missing", "carry"),
)


@dataclass(frozen=True)
class Observed:
    """What was observed in each row of the table.

    Attributes:
        following: The next observations, or None if the table holds none.
        lacking: The rows whose next observation is left empty.
    """

    current: Tree
    following: Tree
    lacking: Array
    names: list[str] | None
    categories: dict[str, Labels]


def read_observations(
    cells: Cells, roles: Roles, options: TableOptions, order: Arrangement, terminated: Array
) -> Observed:
    """The observations. Their columns in the sheet are replaced by the numbers they stand for."""
    sheet, n = cells.sheet, len(cells.sheet)
    groups, later = roles.observations, roles.next_observations
    now, then = columns_of(groups), columns_of(later)
    twins = dict(zip(now, then, strict=True)) if len(now) == len(then) else {}
    labelled = _encode_categories(sheet, now, twins, options)

    excused, lacking = rowwise.empty(n, bool), np.zeros(n, bool)
    excused[order.rows] = terminated | ~order.linked
    if options.missing == "carry":
        if twins:
            lacking = excused.copy()
            for twin in then:
                lacking &= _read_gaps(cells, twin)[1].all(axis=1)
            if lacking.all():
                later, twins = None, {}
        over = np.empty(n, bool)
        over[order.rows] = terminated
        changes: dict[int, tuple[list[int], list[int]]] = {}
        for column in dict.fromkeys(now):
            pair = (column, twins.get(column))
            changes |= _carry(cells, *pair, order, lacking | over, column in labelled)
        groups = _with_marks(groups, changes)
        later = later and _with_marks(later, changes)
        if gappy := [column for column in now if column in changes]:
            sheet.notes.append(note_on(sheet.listing(gappy)))

    current = _read_tree(cells, groups, np.zeros(n, bool))[0]
    following = None
    if later is not None:
        following, empty = _read_tree(cells, later, excused)
        lacking = lacking | empty
        following = None if lacking.all() else conform(following, current, "next_observations")
    found = _names(cells, groups, current)
    if labelled and found is None:
        raise DataError(
            f"The observations have categories ({sheet.listing(list(labelled))}), so each of their "
            "columns needs a name of its own. Rename those that repeat."
        )
    for group, leaf in zip(_groups(groups), leaves(current), strict=True) if found else ():
        # Beside numbers, True and False would lose their type.
        for column in group.columns if leaf.dtype != bool else ():
            if column not in labelled and _holds_truths(cells, column):
                labelled[column] = (False, True)
    names = None if found is None else [name for _, name in found]
    if options.observation_names is not None:
        names = list(options.observation_names) or None
    places = zip(found or (), names or (), strict=False)
    kinds = {name: labelled[column] for (column, _), name in places if column in labelled}
    return Observed(current, following, lacking, names, kinds)


def _groups(tree: Tree) -> list[Group]:
    return [group for _, group in named_leaves(tree)]


def _holds_truths(cells: Cells, column: int) -> bool:
    if str(cells.sheet.columns[column][0].as_py()).lower() not in ("true", "false"):
        return False
    return bool(cells.numbers(column)[0].dtype == bool)


def _as_labels(name: str) -> Advice:
    return Advice("If the column holds labels, pass `%s`.", Option("categories", name))


def _read_tree(cells: Cells, groups: Tree, excused: Array) -> tuple[Tree, Array]:
    parts = [read_group(cells, group, excused, _as_labels, _CARRY) for group in _groups(groups)]
    values, lacking = zip(*parts, strict=True)
    return unflatten(groups, values), np.any(lacking, axis=0)


def _encode_categories(
    sheet: Sheet, columns: list[int], twins: dict[int, int], options: TableOptions
) -> dict[int, Labels]:
    """Put positions in place of labels, and give the labels of each such column."""
    given: dict[int, Any] = {}
    if isinstance(options.categories, Mapping):
        for name, labels in options.categories.items():
            for column in columns_of(named_group(sheet, "categories", name)):
                given[column] = to_labels(labels, f"categories[{name!r}]")
    elif options.categories is not None:
        given = dict.fromkeys(columns_of(named_group(sheet, "categories", options.categories)))
    if strays := [column for column in given if column not in columns]:
        raise DataError(f"`categories` names {sheet.listing(strays)}, which is no observation.")
    wanted = [c for c in columns if c in given or categories.holds_labels(sheet.columns[c])]
    numeric = [column for column in columns if column not in wanted]
    signs = categories.signs_for_gaps(sheet, numeric) if wanted else []
    labelled = {}
    for column in dict.fromkeys(wanted):
        pair = [column, *([twins[column]] if column in twins else [])]
        for each in pair if signs and not given.get(column) else ():
            categories.blank(sheet, each, among(trimmed(sheet.columns[each]), signs))
        accept = Advice("pass `%s`", Option("categories", sheet.names[column]))
        remedy = None if column in given else accept
        labelled[column] = given.get(column) or categories.find_labels(sheet, pair, remedy)
        for each in pair:
            positions = categories.encode(sheet, each, labelled[column], "categories")
            sheet.columns[each] = pa.array(positions, mask=positions < 0)
    return labelled


def _read_gaps(cells: Cells, column: int) -> tuple[Array, Array]:
    """The numbers of a column as (n, w), and which of them are gaps."""
    values, missing = cells.numbers(column, _as_labels)
    values = values.reshape(len(values), -1)
    gaps = np.broadcast_to(missing[:, None], values.shape)
    if values.dtype.kind == "f" and missing.any():
        cells.require(column, by_row(np.isinf(values)))
        some = np.isnan(values)
        gaps = np.where(some.any(axis=1, keepdims=True), some, gaps)
    return values, gaps


def _carry(
    cells: Cells, column: int, twin: int | None, order: Arrangement, idle: Array, is_label: bool
) -> dict[int, tuple[list[int], list[int]]]:
    """For a column with gaps, and its next value: the filled columns and those that mark the gaps.

    The next value of the `idle` rows is never used.
    """
    sheet = cells.sheet
    values, gaps = _read_gaps(cells, column)
    later, later_gaps = (values, gaps) if twin is None else _read_gaps(cells, twin)
    marked = np.asarray(gaps.any(axis=0))
    if later.shape == values.shape:
        marked |= (later_gaps & ~idle[:, None]).any(axis=0)
    if not marked.any():
        return {}
    for each, empty in ((column, gaps), (twin, later_gaps)):
        if each is not None and (empty.all(axis=0).any() or later.shape != values.shape):
            raise DataError(
                f"Column {sheet.names[each]!r} has no value to fill its gaps with. Leave it out of "
                "`observations`."
            )
    changes: dict[int, tuple[list[int], list[int]]] = {}

    def put(each: int, part: int, filled: Array, empty: Array) -> None:
        whole, marks = changes.setdefault(each, ([], []))
        name = sheet.names[each] + (f"[{part}]" if values.shape[1] > 1 else "")
        if values.shape[1] == 1:
            sheet.columns[each] = pa.array(filled)
        whole.append(each if values.shape[1] == 1 else sheet.add(name, pa.array(filled)))
        if marked[part]:
            marks.append(sheet.add(name + GAP_SUFFIX, pa.array(empty.astype(np.int8))))

    for part in range(values.shape[1]):
        filled = carry(values[:, part], gaps[:, part], order.rows, order.first, is_label=is_label)
        put(column, part, filled, gaps[:, part])
        if twin is not None:
            empty = later_gaps[:, part]
            put(twin, part, rowwise.apply(np.where, empty, filled, later[:, part]), empty)
    return changes


def _with_marks(groups: Tree, changes: dict[int, tuple[list[int], list[int]]]) -> Tree:
    """The groups, with the marks of their gaps after their own columns."""

    def extend(group: Group) -> Group:
        if changes.keys().isdisjoint(group.columns):
            return group
        parts = [changes.get(column, ([column], [])) for column in group.columns]
        columns = [column for side in zip(*parts, strict=True) for part in side for column in part]
        return replace(group, columns=tuple(columns), shape=(-1,), dtype=None)

    return tree_map(extend, groups)


def _names(cells: Cells, groups: Tree, observations: Tree) -> list[tuple[int, str]] | None:
    """The column and the name of each number; None for images, and for names that repeat."""
    sheet, found = cells.sheet, []
    if max(math.prod(leaf.shape[1:]) for leaf in leaves(observations)) > 10_000:
        return None
    for group, leaf in zip(_groups(groups), leaves(observations), strict=True):
        is_split = len(group.columns) == math.prod(leaf.shape[1:])
        for column in group.columns:
            shape = leaf.shape[1:] if len(group.columns) == 1 else ()
            if not is_split and not shape:
                shape = cells.part(slice(0, 1)).numbers(column)[0].shape[1:]
            indices = [()] if math.prod(shape) == 1 else np.ndindex(*shape)
            name = sheet.names[column]
            found += [(column, name + "".join(f"[{i}]" for i in index)) for index in indices]
    # The fields of one column of dicts go by their own names.
    stems = {name.partition("/")[0] for _, name in found}
    if isinstance(groups, dict) and len(stems) == 1 and all("/" in name for _, name in found):
        found = [(column, name.partition("/")[2]) for column, name in found]
    return found if len({name for _, name in found}) == len(found) else None
