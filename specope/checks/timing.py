"""Whether each row is one step, by the log's own clock or count."""

import numpy as np

from specope.checks.excerpt import Excerpt, mode
from specope.checks.fault import Fault
from specope.data.arrays import Array
from specope.data.durations import ROWS_ARE_STEPS
from specope.support.advice import Advice, Option

_UNEVEN = 0.15  # The mean departure from the usual interval. Calendar months have 0.02.
_DATES = 1e6  # Larger times are most likely dates or durations, which are kept as seconds.


def _intervals(rows: Excerpt, column: Array) -> tuple[Array, Array]:
    """The rows whose transition leads to the next row, and by how much `column` grows in it."""
    at = np.flatnonzero(~rows.last & ~rows.jumps & (np.roll(rows.source, -1) >= 0))
    return at, column[rows.source[at + 1]] - column[rows.source[at]]


def uneven_time(rows: Excerpt) -> Fault | None:
    """Without `per`, `gamma` discounts by the row, however long its step took."""
    if rows.log.times is None or ROWS_ARE_STEPS in rows.log.notes:
        return None
    at, gaps = _intervals(rows, rows.log.times)
    if (gaps < 0).any() and not rows.has_next:
        return Fault(
            "broken_order",
            f"The time runs backwards after {rows.name(at[gaps < 0])}, within an episode.",
            "Sort the rows by time, or mark where episodes end.",
            matters=bool(np.mean(gaps < 0) > 0.002),
        )
    # A clock that is coarser than the steps says nothing of their length.
    if not len(at) or (usual := np.median(gaps)) <= 0:
        return None
    departure = np.abs(gaps / usual - 1)
    if departure.mean() < _UNEVEN / 3 or not (departure > _UNEVEN).any():
        return None
    return Fault(
        "uneven_time",
        f"The rows are unevenly spaced in time: the intervals run from {gaps.min() / usual:.2g} to "
        f"{gaps.max() / usual:.3g} times the usual one (after {rows.name(at[departure > _UNEVEN])})"
        ". Each row was read as one step, so `gamma` discounts by the row and not by time.",
        Advice(
            "To discount by the clock, pass the span of time that `gamma` is for, as in `%s`. If "
            "every step is to count alike, however long it took, pass `%s`.",
            Option("per", "1D" if rows.log.times.max() > _DATES else 1),
            Option("step_size", "any"),
        ),
        matters=departure.mean() > _UNEVEN,
    )


def miscounted_steps(rows: Excerpt) -> Fault | None:
    """Step numbers that skip within a transition, or that begin late in a start state."""
    if (steps := rows.log.steps) is None:
        return None
    at, gaps = _intervals(rows, steps)
    if len(at) and not rows.has_next and (odd := gaps != mode(gaps)).any():
        return Fault(
            "missing_steps",
            f"The step number does not grow as usual after {rows.name(at[odd])}. Rows seem to be "
            "missing or out of order there, but the next row was taken as the next observation.",
            "Give each unbroken run of steps an `episode_id` of its own and mark the true starts "
            "with `is_first`, or load the log as a table, which does so.",
            matters=odd.mean() > 0.002,
        )
    heads = rows.heads[rows.is_start & (rows.source[rows.heads] >= 0)]
    if rows.log.initial_episode is None or len(heads) < 10:
        return None
    late = steps[rows.source[heads]] > steps[rows.source[heads]].min()
    # If hardly any episode begins at the least number, the column is a running count.
    if not 0 < late.mean() < 0.8:
        return None
    return Fault(
        "missing_steps",
        f"Some episodes begin at a later step than the others ({rows.name(heads[late])}), so their "
        "first rows seem to be missing. They were still read as start states.",
        Advice(
            "Mark the true starts with `is_first`, or pass `%s`.", Option("initial_observations")
        ),
        matters=late.mean() > 0.01,
    )
