"""Put the rows of a table in order, and find which row follows which."""

import functools
import itertools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from specope.data import arrays, durations, rowwise
from specope.data.arrays import Array
from specope.data.episodes import is_no_id
from specope.data.errors import DataError
from specope.data.tables import clock_change, dates, names, parts, spelling
from specope.data.tables.cells import Cells
from specope.data.tables.options import TableOptions
from specope.data.tables.roles import Roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import is_number, is_text, look_up, mask, matches, trimmed
from specope.support.advice import Advice, Option


class ReusedIdError(DataError):
    """One id covers what looks like several episodes."""


@dataclass(frozen=True)
class Arrangement:
    """The rows by episode and step. Every array but `rows` is indexed by position in that order.

    Attributes:
        rows: The table's row at each position.
        first: Whether a position opens an episode.
        linked: Whether the next position holds the very next step.
        start: Whether a position holds a start state.
        elapsed: How many steps its episode took before a position.
        is_counted: Whether a column of steps or of even times shows that.
        times: The time at each position, if the rows are ordered by a clock.
        has_ids: Whether the episodes are those of ids that the table states.
    """

    rows: Array
    first: Array
    linked: Array
    start: Array
    elapsed: Array
    is_counted: bool
    times: Array | None
    has_ids: bool

    @functools.cached_property
    def _is_as_stored(self) -> bool:
        return _ascend(self.rows)

    def arranged(self, values: Array) -> Array:
        """Values by position, from values by row, with no copy if the table was in order."""
        return values if self._is_as_stored else rowwise.take(values, self.rows)

    def positions(self, marked: Array) -> Array:
        """The positions that are marked, with no copy if they are the first of an orderly table."""
        count = np.count_nonzero(marked)
        if self._is_as_stored and marked[:count].all():
            return self.rows[:count]
        return rowwise.flatnonzero(marked)

    def rows_at(self, positions: Array) -> Array:
        """The rows at some positions, with no copy if the table was in order."""
        return positions if self._is_as_stored else rowwise.take(self.rows, positions)

    @property
    def last(self) -> Array:
        """Whether a position closes an episode."""
        return np.r_[self.first[1:], True]


def arrange(
    cells: Cells, roles: Roles, options: TableOptions, ended: Array, bare: Array
) -> Arrangement:
    """Order the rows. `ended` marks those with a flag, `bare` those with only an observation."""
    sheet, n = cells.sheet, len(cells.sheet)
    steps, is_clock = _read_steps(cells, roles, options)
    keys = parts.keep_apart(
        sheet,
        _rank(cells, [*roles.episode_id, *roles.stream], steps),
        has_ids=bool(roles.episode_id),
        steps=steps,
        is_clock=is_clock,
        ended=ended,
        span=options.episodes_span_files,
    )
    if steps is not None and roles.step is not None and dates.is_local(sheet.columns[roles.step]):
        steps = clock_change.undo(sheet, steps, keys, ended)
    rows = rowwise.order(keys, steps if roles.episode_id else None)
    first = rowwise.shelve(np.r_[True, _compare(np.not_equal, keys, rows)])
    # Without ids, sort only by a count that runs on through the episodes.
    if steps is not None and not roles.episode_id:
        restarts = (first[1:] | _compare(np.greater, steps, rows) | ended[rows][:-1]).all()
        if not restarts:
            by_step = rowwise.order(keys, steps)
            runs_on = (first[1:] | _compare(np.not_equal, steps, by_step)).all()
            rows = by_step if runs_on else rows
    marked = None if roles.is_first is None else cells.flags(roles.is_first, np.zeros(n, bool))
    if not _ascend(rows):
        ended, bare = rowwise.take(ended, rows), rowwise.take(bare, rows)
        steps, marked = (
            None if per_row is None else rowwise.take(per_row, rows) for per_row in (steps, marked)
        )
    after_end = _after_end(ended, bare, first)
    if not roles.episode_id:
        first |= after_end if marked is None else after_end | marked
        if steps is not None and not is_clock:
            first[1:] |= (steps[1:] <= steps[:-1]) & (steps[1:] == steps.min())

    linked, start = rowwise.shelve(np.r_[~first[1:], False]), first
    elapsed, size = None, None
    if is_clock and steps is not None and (steps[1:] == steps[:-1])[linked[:-1]].all():
        steps = None  # The date of each episode, and not of its steps.
    if steps is not None:
        _refuse_repeats(sheet, roles, rows, steps, linked, is_clock)
        size = _step_size(sheet, roles, options, steps, rows, linked, is_clock)
        if size is not None:
            jumps = rowwise.apply(lambda now, then: now - then > 1.5 * size, steps[1:], steps[:-1])
            _unlink_gaps(sheet, rows, linked, jumps, is_clock)
            is_thinned = (~linked).sum() - first.sum() > 0.1 * n
            late = (
                _late_starts(sheet, steps, first, is_thinned, is_clock) if marked is None else None
            )
            if late is not None:
                start = rowwise.shelve(first & ~late)
            elapsed = _count_steps(steps, size, first, start if late is not None else None)
    if roles.episode_id and roles.step is None and options.step is None:
        _refuse_unsorted(sheet, roles, options, rows, linked)
    if roles.episode_id:
        _refuse_overruns(sheet, roles, rows, after_end & ~first)
    if marked is not None:
        linked[:-1] &= ~marked[1:]
        start = marked
    elapsed = rowwise.elapsed(first) if elapsed is None else elapsed
    times = steps if is_clock or size is None else None
    is_counted, has_ids = size is not None, bool(roles.episode_id)
    return Arrangement(rows, first, linked, start, elapsed, is_counted, times, has_ids)


def _count_steps(steps: Array, size: float, first: Array, start: Array | None) -> Array:
    """The steps since the origin that the `start` positions share, or else since each `first`."""
    if start is None:
        origin = rowwise.take(steps[first], rowwise.runs(first))
    else:
        origin = np.broadcast_to(common := steps[start].max(), len(steps))
        if size == 1 and common == 0 and steps.dtype == np.int64:
            return steps
    return rowwise.apply(lambda a, b: np.rint((a - b) / size).astype(np.int64), steps, origin)


def _after_end(ended: Array, bare: Array, first: Array) -> Array:
    """The positions that follow an ending, and the row of its final observation if it has one."""
    closing = np.r_[False, bare[1:] & ~bare[:-1] & ~first[1:]]
    after_end = rowwise.shelve(np.r_[False, ended[:-1]] & ~closing)
    after_end[2:] |= ended[:-2] & closing[1:-1]
    return after_end


def _ascend(rows: Array) -> bool:
    return bool((rows[1:] > rows[:-1]).all())


def _changes(steps: Array, linked: Array) -> tuple[Array, Array]:
    """The distinct changes of the step between linked positions, sorted, and their counts."""
    found = [
        np.unique((steps[1:][part] - steps[:-1][part])[linked[:-1][part]], return_counts=True)
        for part in arrays.chunks(steps)
    ]
    values, counts = map(np.concatenate, zip(*found, strict=True))
    changes, places = np.unique(values, return_inverse=True)
    return changes, np.bincount(places, counts)


def _compare(test: np.ufunc, values: Array, rows: Array) -> Array:
    """The test of each value against the one before it, with the values in the order `rows`."""
    if _ascend(rows):
        return np.asarray(test(values[1:], values[:-1]))
    return rowwise.apply(lambda now, then: test(values[now], values[then]), rows[1:], rows[:-1])


def _read_steps(cells: Cells, roles: Roles, options: TableOptions) -> tuple[Array | None, bool]:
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


def _rank(cells: Cells, columns: list[int], steps: Array | None) -> Array:
    """A number for each row that sorts the distinct ids in `columns`."""
    if not columns:
        return np.broadcast_to(np.int64(0), len(cells.sheet))
    return functools.reduce(_rank_pairs, (_rank_ids(cells, column, steps) for column in columns))


def _rank_pairs(major: Array, minor: Array) -> Array:
    major, minor = rowwise.ranks(major), rowwise.ranks(minor)
    base = minor.max() + 1
    return rowwise.ranks(rowwise.apply(lambda high, low: high * base + low, major, minor))


def _rank_ids(cells: Cells, column: int, steps: Array | None) -> Array:
    ids = cells.sheet.columns[column]
    if is_number(ids) or pa.types.is_nested(ids.type):
        numbers, missing = cells.scalars(column)
        cells.require(column, missing)
        return numbers if numbers.dtype.kind == "i" else rowwise.ranks(numbers)
    if not is_text(ids):
        ids = cells.sheet.whole(column)
        ids = getattr(ids, "storage", ids)
        cells.require(column, mask(ids.is_null(nan_is_null=True)))
        return np.unique(ids.to_numpy(zero_copy_only=False), return_inverse=True)[1]
    number: dict[str, int] = {}

    def code(distinct: Any) -> list[int]:
        spelt = (re.sub(r"^(-?\d+)[.,]0*$", r"\1", text) for text in trimmed(distinct).to_pylist())
        return [number.setdefault(text, len(number)) for text in spelt]

    codes = look_up(ids, code)
    blank = np.array([is_no_id(text) for text in number])
    signs = np.array([text.lower() in spelling.MISSING for text in number])
    if all(map(_spells_number, itertools.compress(number, ~blank & ~signs))):
        blank |= signs  # "NA" and "-" are gaps among numbers.
    cells.require(column, blank[codes])

    key: Any = names.natural
    if all(map(_spells_number, number)):
        key = _by_value
    elif len({re.sub(r"\d+", "0", text) for text in number}) > 1:
        # Names or hashes have no order of their own, so an orderly table keeps the one it has.
        same = codes[1:] == codes[:-1]
        together = (codes[1:] >= codes[:-1]).all()
        if steps is None or (together and (steps[1:] > steps[:-1])[same].all()):
            return codes
    ranks = np.empty(len(number), np.int64)
    ranks[[number[text] for text in sorted(number, key=key)]] = np.arange(len(number))
    return rowwise.take(ranks, codes)


def _spells_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _by_value(text: str) -> tuple[float, str]:
    return float(text), text


def _refuse_repeats(
    sheet: Sheet, roles: Roles, rows: Array, steps: Array, linked: Array, is_clock: bool
) -> None:
    assert roles.step is not None
    name = sheet.names[roles.step]
    bad = linked[:-1] & (steps[1:] <= steps[:-1])
    if not bad.any():
        return
    onward = (steps[1:] >= steps[:-1]) & (rows[1:] > rows[:-1])
    if is_clock and onward[linked[:-1]].all():
        sheet.notes.append(f"Rows with the same {name!r} were taken in the table's order.")
        return
    at = int(bad.argmax())
    step = sheet.columns[roles.step][int(rows[at + 1])].as_py()
    ignore = _also_files(
        sheet, Advice(f"If {name!r} does not count steps, pass `%s`.", Option("step", False))
    )
    if not roles.episode_id:
        raise DataError(
            f"Column {name!r} repeats or goes back to {step} in {sheet.place(rows[at + 1])}, where "
            "no episode starts. Remove duplicate rows and put the rest in order, or name the "
            f"column of episode ids with `%s`. {ignore}",
            Option("episode_id", ...),
            quoting=ignore,
        )
    ids = sheet.names[roles.episode_id[0]]
    episode = sheet.columns[roles.episode_id[0]][int(rows[at])].as_py()
    raise ReusedIdError(
        f"Episode {episode!r:.40} has {name} {step} twice: in {sheet.place(rows[at])} and "
        f"{sheet.place(rows[at + 1])}. Remove the duplicate. If ids are reused, name all the "
        "columns that identify an episode, as in `%s`, or pass `%s` to let the flags and steps "
        f"part the episodes. {ignore}",
        Option("episode_id", f"run,{ids}"),
        Option("stream", ids),
        quoting=ignore,
    )


def _step_size(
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


def _unlink_gaps(sheet: Sheet, rows: Array, linked: Array, jumps: Array, is_clock: bool) -> None:
    gaps = np.flatnonzero(linked[:-1] & jumps)
    linked[gaps] = False
    if len(gaps):
        note = (
            f"Steps are missing at {len(gaps):,} place(s), first after {sheet.place(rows[gaps[0]])}"
            f". {durations.GAPS}, and the row after one is not a start state."
        )
        uneven = Advice(
            f"{note} If each row is a step, however long it took, pass `%s`.",
            Option("step_size", "any"),
        )
        sheet.notes.append(uneven if is_clock else note)


def _late_starts(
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


def _refuse_unsorted(
    sheet: Sheet, roles: Roles, options: TableOptions, rows: Array, linked: Array
) -> None:
    """Dates under a name that is not a usual one may show that the rows are out of order."""
    for column in roles.unused:
        if not dates.holds_dates(sheet.columns[column]):
            continue
        try:
            times = dates.read_dates(sheet, column, options.day_first)
        except DataError:
            continue
        if (back := linked[:-1] & _compare(np.less, times, rows)).any():
            raise DataError(
                f"{sheet.cell(column, rows[back.argmax() + 1])}, which is earlier than in the "
                "episode's row before. Pass `%s` to sort by it, or `%s` to keep the order of the "
                "table.",
                Option("step", sheet.names[column]),
                Option("step", False),
            )


def _refuse_overruns(sheet: Sheet, roles: Roles, rows: Array, overrun: Array) -> None:
    if overrun.any():
        at, ids = int(overrun.argmax()), sheet.names[roles.episode_id[0]]
        advice = Advice(
            f"A flag ends the episode in {sheet.place(rows[at - 1])}, but {sheet.place(rows[at])} "
            f"goes on with the same {ids!r}. Flag the last step only, leave out padding with `%s` "
            "or `%s`, and add a 'step' column if the rows are out of order. If one id covers "
            "several episodes, pass `%s`.",
            Option("mask", ...),
            Option("lengths", ...),
            Option("stream", ids),
        )
        raise ReusedIdError(_also_files(sheet, advice))


def _also_files(sheet: Sheet, advice: Advice) -> Advice:
    if len(sheet.origins) == 1:
        return advice
    afresh = Option("episodes_span_files", False)
    return Advice(f"{advice} If each file begins afresh, pass `%s`.", afresh, quoting=advice)
