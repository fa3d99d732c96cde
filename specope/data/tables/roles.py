"""Decide what each column of a table holds."""

import re
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from specope.data.errors import DataError
from specope.data.tables import dates, further, names
from specope.data.tables.groups import Group, columns_of, named_group, next_group, usual_group
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.data.tables.workbook import refuse_uncalculated
from specope.data.tree import Tree
from specope.support.advice import Option

_SINGLE = ("rewards", "terminated", "truncated", "is_first", "step", "propensities")
_KEYS = ("episode_id", "stream")
_ARRAYS = ("observations", "actions", "next_observations")


@dataclass
class Roles:
    """The columns that each field comes from. A field that the table lacks is None or empty."""

    observations: Tree
    actions: Group
    rewards: int
    next_observations: Tree = None
    terminated: int | None = None
    truncated: int | None = None
    done: int | None = None
    is_first: int | None = None
    step: int | None = None
    time_of_day: int | None = None
    propensities: int | None = None
    further: Tree = None  # For `instruments` and `outcomes`, a column for each name.
    episode_id: list[int] = field(default_factory=list)
    stream: list[int] = field(default_factory=list)
    unused: list[int] = field(default_factory=list)

    @property
    def flags(self) -> list[int]:
        """The columns that mark the ends of episodes."""
        return [c for c in (self.terminated, self.truncated, self.done) if c is not None]


def find_roles(sheet: Sheet, options: TableOptions, recorded: dict[str, Tree]) -> Roles:
    """Take the columns that the table records or the options name, and find the rest by name."""
    found: dict[str, Tree] = recorded | {"further": further.find_columns(sheet, options)}
    if options.propensities is not None:
        found["propensities"] = None
    for role in (*_ARRAYS, *_SINGLE, *_KEYS):
        value = getattr(options, role)
        if value is not None and (role != "propensities" or isinstance(value, str | bool)):
            found[role] = None if value is False else named_group(sheet, role, value)
            if role in _SINGLE and len(columns := columns_of(found[role])) > 1:
                raise DataError(
                    f"`%s` must name one column, not {sheet.listing(columns)}.", Option(role)
                )

    if options.one_step:
        found |= _no_episodes(options)

    def free() -> list[int]:
        taken = {column for tree in found.values() for column in columns_of(tree)}
        return [column for column in range(len(sheet.names)) if column not in taken]

    keys = [names.key(name) for name in sheet.names]
    for role in names.SINGLE:
        if role not in found:
            # A step counter still orders the rows when it is part of the observation too.
            shared = columns_of(found.get("observations")) if role == "step" else []
            candidates = free() + [column for column in shared if "step" in keys[column]]
            found[role] = _usual_column(sheet, role, {c: keys[c] for c in candidates})
    found |= _clock(sheet, found, options, {c: keys[c] for c in free()})
    for role in ("actions", "observations"):
        if role not in found:
            found[role] = usual_group(sheet, role, free())
    _check_complete(sheet, found, free())
    instruments = set(columns_of(found["further"].get("instruments")))
    if both := sorted(instruments & {*columns_of((found["observations"], found["actions"]))}):
        raise DataError(
            f"`%s` names {sheet.listing(both)}, which the observations or the actions hold too. "
            "An instrument moves the action and is no part of either, so leave it out of them.",
            Option("instruments"),
        )
    if "next_observations" not in found:
        found["next_observations"] = next_group(sheet, found["observations"], free())

    if not isinstance(found["actions"], Group):
        columns = sorted(columns_of(found["actions"]))
        found["actions"] = Group(tuple(columns), (-1,))
        if options.action_space is None:
            sheet.notes.append(f"The actions are {sheet.listing(columns)}, in that order.")
    unused = [column for column in free() if not _is_filler(sheet, column)]
    if isinstance(options.lengths, str):
        unused = [column for column in unused if sheet.names[column] != options.lengths]
    refuse_uncalculated(sheet, sorted(set(range(len(sheet.names))) - set(free())))
    single = (*_SINGLE, "done", "time_of_day")
    found |= {role: found[role] and columns_of(found[role])[0] for role in single}
    found |= {role: columns_of(found[role]) for role in _KEYS}
    roles = Roles(**found, unused=unused)
    if (
        all(v is None for v in (roles.terminated, roles.done, options.terminated))
        and not options.one_step
    ):
        _refuse_hidden_endings(sheet, unused, options)
    if unused:
        sheet.notes.append(f"These columns were not used: {sheet.listing(unused)}.")
    return roles


def _no_episodes(options: TableOptions) -> dict[str, None]:
    """The roles that no column has where each row is a whole episode."""
    for name in ("terminated", "truncated", "next_observations", "episodes_end", "time_limit"):
        if getattr(options, name) not in (None, False):
            raise DataError(
                "With `%s` every row ends its task. Leave out `%s`.",
                Option("one_step", True),
                Option(name),
            )
    roles = ("next_observations", "terminated", "truncated", "done", "is_first", "step", *_KEYS)
    return dict.fromkeys(roles)


def _clock(
    sheet: Sheet, found: dict[str, Tree], options: TableOptions, free: dict[int, str]
) -> dict[str, Tree]:
    """The step column and any time of day, where a date and a time have a column each."""
    step, date, time = found["step"], None, None
    if step is not None:
        (column,) = columns_of(step)
        if dates.holds_times_of_day(sheet.columns[column]):
            date = _usual_column(sheet, "step", {c: k for c, k in free.items() if k in names.DATES})
            time = date and step
        elif dates.holds_dates(sheet.columns[column]) or "date" in names.key(sheet.names[column]):
            times = [c for c, key in free.items() if key == "time"]
            time = next(
                (Group((c,)) for c in times if dates.holds_times_of_day(sheet.columns[c])), None
            )
        # Beside flags and no ids, a date is as likely that of the run as that of the step.
        has_flags = any(found[role] for role in ("terminated", "truncated", "done"))
        is_guess = options.step is None and names.key(sheet.names[column]) in names.DATES
        if is_guess and has_flags and not found["episode_id"]:
            return {"step": None, "time_of_day": None}
    return {"step": date or step, "time_of_day": time}


def _usual_column(sheet: Sheet, role: str, keys: dict[int, str]) -> Group | None:
    for rank in names.SINGLE[role]:
        columns = [column for column, key in keys.items() if key in rank]
        if not columns:
            continue
        if not all(sheet.columns[columns[0]].equals(sheet.columns[c]) for c in columns):
            option = "terminated" if role == "done" else role
            raise DataError(
                f"The columns {sheet.listing(columns)} differ, but each could hold `{option}`. "
                "Name the right one, as in `%s`, or remove one.",
                Option(option, sheet.names[columns[0]]),
            )
        return Group((columns[0],))
    return None


def _check_complete(sheet: Sheet, found: dict[str, Tree], free: list[int]) -> None:
    usual = {"observations": "obs_0, obs_1 ... or state", "actions": "action", "rewards": "reward"}
    lacking = [role for role in usual if found[role] is None]
    if not lacking:
        return
    examples = {"observations": "x,y", "actions": "move", "rewards": "gain"}
    if lacking == ["observations"] and 0 < len(free) <= 12:
        examples["observations"] = ",".join(sheet.names[c][:60] for c in free)
    left = f"The columns left are {sheet.listing(free)}. " if free else ""
    raise DataError(
        f"The table has no column for the {' or the '.join(lacking)} (usually "
        f"{'; '.join(usual[role] for role in lacking)}). {left}Name the right ones, as in "
        f"{', '.join(['`%s`'] * len(lacking))}.",
        *(Option(role, examples[role]) for role in lacking),
    )


def _is_filler(sheet: Sheet, column: int) -> bool:
    """The row numbers that pandas and R write, or what a spare separator leaves."""
    if not re.fullmatch(r"(Unnamed: \d+|__index_level_\d+__)?", sheet.names[column]):
        return False
    if column == 0 or sheet.names[column].startswith("__"):
        return True
    if set(pc.unique(sheet.columns[column]).to_pylist()) <= {None, ""}:
        return True
    if sheet.names[column] or any(sheet.names[column:]):
        return False
    raise DataError(
        f"The rows have more cells than the header has names: cell {column + 1} holds values. "
        "Name every column, and put quotes around numbers with a decimal comma."
    )


def _refuse_hidden_endings(sheet: Sheet, unused: list[int], options: TableOptions) -> None:
    """Reading a table as if no episode ended would be wrong where some column says otherwise."""
    for column in unused if options.episodes_end is None else ():
        name, cells = sheet.names[column], sheet.columns[column]
        if not names.ENDING_WORDS & {*names.words(name), names.key(name)}:
            continue
        if not pa.types.is_nested(cells.type) and 2 <= len(pc.unique(cells)) <= 3:
            raise DataError(
                f"No column is called 'terminated', but {name!r} may tell where episodes end. If "
                "it is true on the step that ends the task, pass `%s`. If the task never ends, "
                "pass `%s`. Otherwise add a column 'terminated'.",
                Option("terminated", name),
                Option("terminated", False),
            )
