"""Gather the columns that together hold an observation or an action."""

import fnmatch
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from specope.data.errors import DataError
from specope.data.limits import check_depth
from specope.data.tables import names
from specope.data.tables.sheet import Sheet
from specope.data.tree import Tree, named_leaves, tree_map
from specope.support.advice import Option


@dataclass(frozen=True)
class Group:
    """The columns that make one array.

    Attributes:
        shape: The shape of a row; (-1,) for a vector; None for one column with its own shape.
        dtype: The dtype, if the table records it.
    """

    columns: tuple[int, ...]
    shape: tuple[int, ...] | None = None
    dtype: str | None = None


def columns_of(tree: Tree) -> list[int]:
    """Every column in a tree of groups."""
    return [] if tree is None else [c for _, group in named_leaves(tree) for c in group.columns]


def _in_order(sheet: Sheet, columns: list[int]) -> tuple[int, ...]:
    """The table's order, except that names which differ only in a number go by that number."""
    ranks: dict[str, int] = {}
    for column in columns:
        ranks.setdefault(re.sub(r"\d+", "", sheet.names[column]), len(ranks))

    def place(column: int) -> tuple[int, Any]:
        name = sheet.names[column]
        return ranks[re.sub(r"\d+", "", name)], names.natural(name)

    return tuple(sorted(columns, key=place))


def named_group(sheet: Sheet, option: str, value: Any, depth: int = 0) -> Tree:
    """The columns that an option names: by name, pattern or prefix, or a list or dict of those."""
    check_depth(depth, option)
    if isinstance(value, Mapping) and value:
        return {key: named_group(sheet, option, part, depth + 1) for key, part in value.items()}
    if isinstance(value, str | int) and not isinstance(value, bool):
        found = _lookup(sheet, option, str(value))
        if found is not None:
            return found
        if "," not in str(value):
            raise DataError(
                f"`%s` names {value!r}, but the table has no such column. Its columns are "
                f"{sheet.listing(range(len(sheet.names)))}.",
                Option(option),
            )
        value = [name.strip() for name in str(value).split(",") if name.strip()]
    if isinstance(value, Mapping) or not hasattr(value, "__len__") or not len(value):
        raise DataError(f"`{option}` is {value!r:.60}, but must name columns of the table.")
    columns = [c for item in value for c in columns_of(named_group(sheet, option, item, depth + 1))]
    return Group(tuple(columns), (-1,))


def _lookup(sheet: Sheet, option: str, wanted: str) -> Tree:
    def where(test: Any) -> list[int]:
        return [column for column, name in enumerate(sheet.names) if name and test(name)]

    is_pattern = "*" in wanted or "?" in wanted
    found = where(wanted.__eq__)
    if not found and not is_pattern:
        found = where(lambda name: names.words(name) == names.words(wanted))
    if len(found) > 1:
        raise DataError(f"`{option}` names {wanted!r}, but {len(found)} columns have that name.")
    if found:
        return Group((found[0],))
    if is_pattern:
        pattern = wanted.casefold().replace("[", "[[]")
        found = where(lambda name: fnmatch.fnmatchcase(name.casefold(), pattern))
        # `x_*` is not meant to take in `x_0_next`.
        if not names.without_next(wanted)[0]:
            found = [c for c in found if not names.without_next(sheet.names[c])[0]] or found
    else:
        stem = re.escape(wanted)
        found = where(lambda name: re.fullmatch(stem + r"[\W_]*\d+\]?", name, re.IGNORECASE))
        if not found and (fields := where(lambda name: name.startswith(f"{wanted}/"))):
            paths = {c: tuple(sheet.names[c][len(wanted) + 1 :].split("/")) for c in fields}
            parts = {c: names.Part(False, wanted, path, (), ()) for c, path in paths.items()}
            return _assemble(sheet, option, parts, 0)
    return Group(_in_order(sheet, found), (-1,)) if found else None


def usual_group(sheet: Sheet, role: str, free: list[int], *, following: bool = False) -> Tree:
    """The `free` columns with a usual name for observations or actions; None if there are none."""
    option = f"next_{role}" if following else role
    about = names.ABOUT_ACTIONS if role == "actions" else names.ABOUT_WORDS
    parts = {
        column: part
        for column in free
        if (part := names.split(sheet.names[column]))
        and part.following == following
        and not about & set(part.label)
    }
    for rank in names.STEMS[role]:
        families = [{c: p for c, p in parts.items() if p.stem == stem} for stem in sorted(rank)]
        families = [family for family in families if family]
        if len(families) > 1:
            families = [f for f in families if not _holds_words(sheet, min(f))] or families
        if len(families) > 1:
            raise _ambiguous(sheet, option, [min(family) for family in families])
        if families:
            return _assemble(sheet, option, families[0], 0)
    return None


def _holds_words(sheet: Sheet, column: int) -> bool:
    cell = sheet.columns[column][0].as_py()
    return isinstance(cell, str) and not re.search(r"\d", cell)


def _ambiguous(sheet: Sheet, option: str, columns: list[int]) -> DataError:
    example = re.sub(r"\d+\]?$", "*", sheet.names[columns[-1]])
    return DataError(
        f"The columns {sheet.listing(columns)} could each hold the {option.replace('_', ' ')}. "
        "Name the right ones, as in `%s`.",
        Option(option, example),
    )


def _assemble(sheet: Sheet, option: str, parts: dict[int, names.Part], depth: int) -> Tree:
    check_depth(depth, option)
    keyed = [column for column, part in parts.items() if len(part.path) > depth]
    indexed = [c for c, part in parts.items() if len(part.path) == depth and part.index]
    plain = [c for c, p in parts.items() if len(p.path) == depth and not (p.index or p.label)]
    if len(plain) + bool(keyed) + bool(indexed) > 1:
        raise _ambiguous(sheet, option, plain + keyed[:1] + indexed[:1])
    if plain:
        return Group((plain[0],))
    if keyed:
        branches: dict[str, dict[int, names.Part]] = {}
        for column in keyed:
            branches.setdefault(parts[column].path[depth], {})[column] = parts[column]
        return {key: _assemble(sheet, option, part, depth + 1) for key, part in branches.items()}
    if not indexed:
        group = Group(_in_order(sheet, list(parts)), (-1,))
        if len(parts) > 1 and not option.startswith("next"):
            sheet.notes.append(f"The {option} are {sheet.listing(group.columns)}, in that order.")
        return group
    indexed.sort(key=lambda column: parts[column].index)
    found = [parts[column].index for column in indexed]
    axes = [range(min(low, 1), high + 1) for low, high in zip(found[0], found[-1], strict=False)]
    shape = tuple(map(len, axes))
    if math.prod(shape) != len(found) or list(itertools.product(*axes)) != found:
        pattern = re.sub(r"\d.*", "*", sheet.names[indexed[0]])
        raise DataError(
            f"The numbers of the columns {sheet.listing(indexed)} skip or repeat, so a column may "
            "be missing. If these are the right ones, pass `%s`.",
            Option(option, pattern),
        )
    return Group(tuple(indexed), shape if len(shape) > 1 else (-1,))


def next_group(sheet: Sheet, observations: Tree, free: list[int]) -> Tree:
    """The columns that hold the same quantities as `observations` one step later, or None."""

    def quantity(column: int) -> tuple[str, ...]:
        rest = names.without_next(sheet.names[column])[1]
        return ("obs", *rest[1:]) if names.role("".join(rest[:1])) == "observations" else (*rest,)

    later: dict[tuple[str, ...], list[int]] = {}
    for column in free:
        if names.without_next(sheet.names[column])[0]:
            later.setdefault(quantity(column), []).append(column)
    current = columns_of(observations)
    twins = {column: later.get(quantity(column), []) for column in current}
    if not any(twins.values()):
        other = usual_group(sheet, "observations", free, following=True)
        if other is None:
            return None
        raise DataError(
            f"The columns {sheet.listing(columns_of(other))} do not match the observations "
            f"({sheet.listing(current)}) by name. Name them in that order with `%s`, or leave them "
            "out with `%s`.",
            Option("next_observations", ...),
            Option("next_observations", False),
        )
    if lacking := [column for column in current if len(twins[column]) != 1]:
        raise DataError(
            "The table holds next observations, but not exactly one column for each of "
            f"{sheet.listing(lacking)}. Name them with `%s`, or take them from the following row "
            "with `%s`.",
            Option("next_observations", ...),
            Option("next_observations", False),
        )
    return tree_map(
        lambda group: replace(group, columns=tuple(twins[c][0] for c in group.columns)),
        observations,
    )
