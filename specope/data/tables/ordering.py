"""Put the rows of a table in order, and find which row follows which."""

import functools
from dataclasses import dataclass

import numpy as np

from specope.data import rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables import clock_change, dates, parts
from specope.data.tables.cells import Cells
from specope.data.tables.ids import rank_ids
from specope.data.tables.options import TableOptions
from specope.data.tables.roles import Roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.steps import count_steps, late_starts, read_steps, step_size, unlink_gaps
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
    steps, is_clock = read_steps(cells, roles, options)
    keys = parts.keep_apart(
        sheet,
        rank_ids(cells, [*roles.episode_id, *roles.stream], steps),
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
        size = step_size(sheet, roles, options, steps, rows, linked, is_clock)
        if size is not None:
            jumps = rowwise.apply(lambda now, then: now - then > 1.5 * size, steps[1:], steps[:-1])
            unlink_gaps(sheet, rows, linked, jumps, is_clock)
            is_thinned = (~linked).sum() - first.sum() > 0.1 * n
            late = (
                late_starts(sheet, steps, first, is_thinned, is_clock) if marked is None else None
            )
            if late is not None:
                start = rowwise.shelve(first & ~late)
            elapsed = count_steps(steps, size, first, start if late is not None else None)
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


def _after_end(ended: Array, bare: Array, first: Array) -> Array:
    """The positions that follow an ending, and the row of its final observation if it has one."""
    closing = np.r_[False, bare[1:] & ~bare[:-1] & ~first[1:]]
    after_end = rowwise.shelve(np.r_[False, ended[:-1]] & ~closing)
    after_end[2:] |= ended[:-2] & closing[1:-1]
    return after_end


def _ascend(rows: Array) -> bool:
    return bool((rows[1:] > rows[:-1]).all())


def _compare(test: np.ufunc, values: Array, rows: Array) -> Array:
    """The test of each value against the one before it, with the values in the order `rows`."""
    if _ascend(rows):
        return np.asarray(test(values[1:], values[:-1]))
    return rowwise.apply(lambda now, then: test(values[now], values[then]), rows[1:], rows[:-1])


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
