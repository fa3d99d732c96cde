"""The column that counts or times a table's steps: its values, its unit and its gaps."""

import functools

import numpy as np

from specope.data import arrays, durations, rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables import dates, names
from specope.data.tables.cells import Cells
from specope.data.tables.options import TableOptions
from specope.data.tables.roles import Roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import is_text, matches
from specope.support.advice import Advice, Option


def read_steps(cells: Cells, roles: Roles, options: TableOptions) -> tuple[Array | None, bool]:
    """The step or time of each row, and whether it is a time."""
    if roles.step is None:
        return None, False
    sheet, name = cells.sheet, cells.sheet.names[roles.step]
    if dates.holds_dates(sheet.columns[roles.step]):
        steps = dates.read_dates(sheet, roles.step, options.day_first)
        if roles.time_of_day is not None and not (steps % 86_400).any():
            steps += dates.read_times_of_day(sheet, roles.time_of_day)
        return steps, True
    is_clock = names.key(name) in names.CLOCKS or "date" in names.words(name)
    try:
        steps, missing = cells.scalars(roles.step)
        cells.require(roles.step, missing)
    except DataError:
        column = sheet.columns[roles.step]
        if is_clock and is_text(column) and matches(column[:1], r"\D(19|20)\d\d\b").all():
            raise DataError(
                f"{sheet.cell(roles.step, 0)}, which is a date in an unknown spelling. Write dates "
                "as in 2024-02-03, or pass `%s` to take the rows in the table's order.",
                Option("step", False),
            ) from None
        if options.step is not None or not is_clock:
            raise
        sheet.notes.append(
            f"Column {name!r} does not hold a number or a date in every row, so it was not used "
            "and the rows were taken in the table's order."
        )
        return None, False
    if "date" in names.key(name) and is_clock:
        steps = dates.from_numbers(steps)
        if roles.time_of_day is not None:
            steps = steps + dates.read_times_of_day(sheet, roles.time_of_day)
    elif is_clock and 30_000 <= steps.min() <= steps.max() < 60_000:
        sheet.notes.append(
            f"Column {name!r} was read as plain numbers. If they are a spreadsheet's serial days, "
            "name it 'datetime'."
        )
    return arrays.cast(steps, np.float64 if steps.dtype.kind == "f" else np.int64), is_clock


def step_size(
    sheet: Sheet,
    roles: Roles,
    options: TableOptions,
    steps: Array,
    rows: Array,
    linked: Array,
    is_clock: bool,
) -> float | None:
    """By how much the step column grows in one step; None if it only orders the rows."""
    assert roles.step is not None
    name = sheet.names[roles.step]
    if options.step_size == "any":
        return None
    changes, counts = _changes(steps, linked)
    if options.step_size is not None:
        if (changes < 0.5 * float(options.step_size)).any():
            raise DataError(
                f"`%s` is {options.step_size}, but {name!r} grows by as little as "
                f"{changes.min():g} in one step. Correct it.",
                Option("step_size"),
            )
        return float(options.step_size)
    whole = arrays.first_fraction(changes) is None
    is_counter = any(word in names.key(name) for word in ("step", "index"))
    if not len(changes) or (whole and (changes == 1).any() and not is_clock):
        return 1
    if whole and is_counter:
        raise DataError(
            f"Column {name!r} never grows by 1 within an episode, so either steps are missing "
            f"between all rows or it counts in other units. If one step adds {changes.min():g}, "
            "pass `%s`. If any amount, pass `%s`. If steps are missing, pass `%s`.",
            Option("step_size", changes.min()),
            Option("step_size", "any"),
            Option("step_size", 1),
        )
    among = functools.partial(np.average, weights=counts)
    least, usual = float(changes[0]), float(changes[np.argmax(2 * counts.cumsum() >= counts.sum())])
    # A time that counts from 0 or 1 is likely in steps. In a calendar, one spacing must prevail.
    share = 0.6 if is_clock and steps.min() > 1 else 0.2
    if least > 0:
        multiples = np.rint(changes / least)
        if np.allclose(changes / least, multiples, atol=0.01) and among(multiples == 1) >= share:
            return least
    if usual > 0 and among(np.isclose(changes, usual, rtol=0.2, atol=0)) >= max(share, 0.5):
        return usual
    reorders = (rows[1:] < rows[:-1])[linked[:-1]].any()
    if reorders and options.step is None and not is_clock:
        raise DataError(
            f"Column {name!r} is uneven and out of order, so it may not be a time. Pass `%s` to "
            "sort by it, or `%s` to keep the order of the table.",
            Option("step", name),
            Option("step", False),
        )
    sheet.notes.append(
        Advice(
            f"Column {name!r} is unevenly spaced, so missing steps cannot be found: each row was "
            "taken to follow the one before. If steps have one length, give it as `%s`.",
            Option("step_size", ...),
        )
    )
    return None


def _changes(steps: Array, linked: Array) -> tuple[Array, Array]:
    """The distinct changes of the step between linked positions, sorted, and their counts."""
    found = [
        np.unique((steps[1:][part] - steps[:-1][part])[linked[:-1][part]], return_counts=True)
        for part in arrays.chunks(steps)
    ]
    values, counts = map(np.concatenate, zip(*found, strict=True))
    changes, places = np.unique(values, return_inverse=True)
    return changes, np.bincount(places, counts)


def unlink_gaps(sheet: Sheet, rows: Array, linked: Array, jumps: Array, is_clock: bool) -> None:
    """No transition is made where the steps jump."""
    gaps = np.flatnonzero(linked[:-1] & jumps)
    linked[gaps] = False
    if len(gaps):
        note = (
            f"Steps are missing at {len(gaps):,} place(s), first after {sheet.place(rows[gaps[0]])}"
            f". {durations.GAPS}, and the row after one is not a start state."
        )
        uneven = Advice(
            f"{note} If each row is a step, however long it took, pass `%s`. To discount by the "
            "clock as well, add the span that `gamma` is for, as in `%s`.",
            Option("step_size", "any"),
            Option("per", "1D"),
        )
        sheet.notes.append(uneven if is_clock else note)


def late_starts(
    sheet: Sheet, steps: Array, first: Array, is_thinned: bool, is_clock: bool
) -> Array | None:
    """The episodes that lost their beginning; None unless each counts its steps from 0 or 1."""
    origin = steps.min()
    at_origin = steps[first] == origin
    if at_origin.sum() == 1 and rowwise.ranks(steps).max() + 1 == len(steps):
        return None
    if origin not in (0, 1) or (at_origin.mean() < 0.5 and not is_thinned):
        if not at_origin.all() and not is_clock:
            sheet.notes.append(
                "The episodes begin at different steps, and each first row was taken for a start "
                "state. If some lost their beginning, mark the true starts in a column 'is_first'."
            )
        return None
    if not at_origin.all():
        sheet.notes.append(
            f"{(~at_origin).sum():,} episode(s) begin after step {origin:g}, where others "
            "begin, so their first rows were not taken for start states."
        )
    return first & (steps != origin)


def count_steps(steps: Array, size: float, first: Array, start: Array | None) -> Array:
    """The steps since the origin that the `start` positions share, or else since each `first`."""
    if start is None:
        origin = rowwise.take(steps[first], rowwise.runs(first))
    else:
        origin = np.broadcast_to(common := steps[start].max(), len(steps))
        if size == 1 and common == 0 and steps.dtype == np.int64:
            return steps
    return rowwise.apply(lambda a, b: np.rint((a - b) / size).astype(np.int64), steps, origin)
