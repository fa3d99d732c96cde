"""Which rows end an episode, and whether the task was over there or only the record."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from specope.data import rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables import names
from specope.data.tables.cells import Cells
from specope.data.tables.options import TableOptions
from specope.data.tables.ordering import Arrangement
from specope.data.tables.roles import Roles
from specope.data.tables.sheet import Sheet
from specope.support.advice import Advice, Option


@dataclass(frozen=True)
class Flags:
    """For each row of the table, whether the task ended, and whether the episode did at all."""

    terminated: Array
    ended: Array


def read_flags(cells: Cells, roles: Roles, options: TableOptions, bare: Array) -> Flags:
    """The flags of each row, with `done` resolved into one kind of ending or the other."""
    if options.one_step:
        return Flags(np.ones(len(bare), bool), np.ones(len(bare), bool))
    terminated, truncated, done = (
        np.zeros(len(bare), bool) if column is None else cells.flags(column, bare)
        for column in (roles.terminated, roles.truncated, roles.done)
    )
    if roles.terminated is None and options.terminated is None and done.any():
        assert roles.done is not None
        name = cells.sheet.names[roles.done]
        if roles.truncated is not None:
            # Where some time-outs are not `done`, it is the older name for `terminated`.
            terminated = done if (truncated & ~done).any() else done & ~truncated
        elif options.episodes_end is not None or options.time_limit or options.truncated is False:
            terminated = done & (options.episodes_end != "truncated")
        else:
            raise DataError(
                f"Column {name!r} does not tell true endings from time-outs, and the value depends "
                "on which they are. If all are true endings, pass `%s`; if all are time-outs, "
                "`%s`; if episodes time out, give their length as `%s`.",
                Option("episodes_end", "terminated"),
                Option("episodes_end", "truncated"),
                Option("time_limit"),
            )
    return Flags(rowwise.shelve(terminated), rowwise.shelve(terminated | truncated | done))


def final_observation_rows(
    cells: Cells, roles: Roles, options: TableOptions, rewards: Array
) -> Array:
    """In a flattened RLDS log, the rows that hold a final observation and filler for the rest."""
    sheet = cells.sheet
    keys = [
        None if c is None else names.key(sheet.names[c]) for c in (roles.done, roles.terminated)
    ]
    if keys != ["islast", "isterminal"] or options.terminated or roles.next_observations:
        return np.zeros(len(sheet), bool)
    assert roles.done is not None
    last = cells.flags(roles.done, np.zeros(len(sheet), bool))
    if (earned := last & (rewards != 0) & ~np.isnan(rewards)).any():
        raise DataError(
            "With 'is_last' and 'is_terminal', as in RLDS, a last row holds only the final "
            f"observation, but {sheet.place(earned.argmax())} has a reward. If last rows are real "
            "steps, pass `%s`. If their rewards are filler, set them to 0.",
            Option("terminated", "is_terminal"),
        )
    return last


def find_terminations(
    sheet: Sheet, roles: Roles, options: TableOptions, flags: Flags, order: Arrangement, bare: Array
) -> Array:
    """By position, the steps that ended the task."""
    terminated, ended, bare = (
        rowwise.take(mask, order.rows) for mask in (flags.terminated, flags.ended, bare)
    )
    ended[1:] |= ended[:-1] & bare[1:] & ~order.first[1:]
    if options.episodes_end == "terminated" and roles.done is None:
        terminated |= order.last & ~ended
    elif options.episodes_end is None and roles.terminated is None and roles.done is None:
        _note_no_endings(sheet, roles, options, order)
    if roles.flags:
        _check_last_line(sheet, roles, order, ended | bare)
    # A flag beside the final observation speaks of the step that led there.
    terminated[:-1] |= terminated[1:] & bare[1:] & order.linked[:-1]
    terminated &= ~bare
    if options.time_limit is not None:
        taken = rowwise.apply(lambda idle, done: np.where(idle, 0, done + 1), bare, order.elapsed)
        if taken.max() > options.time_limit:
            raise DataError(
                f"`%s` is {options.time_limit}, but {sheet.place(order.rows[taken.argmax()])} is "
                f"step {taken.max():.0f} of its episode. Correct it.",
                Option("time_limit"),
            )
        terminated &= taken < options.time_limit
    return terminated


def _note_no_endings(sheet: Sheet, roles: Roles, options: TableOptions, order: Arrangement) -> None:
    if roles.flags or options.terminated is False or options.one_step:
        return
    if order.first.sum() > 1:
        sheet.notes.append(
            Advice(
                "No column says how episodes end, so each was read as cut off while the task went "
                "on. If they truly end, pass `%s`.",
                Option("episodes_end", "terminated"),
            )
        )
    else:
        sheet.notes.append(
            Advice(
                "No column marks episodes, so the table was read as one unbroken trajectory. If it "
                "holds several, name their column with `%s` or `%s`. If each row is an episode, as "
                "in a bandit's log, pass `%s`.",
                Option("episode_id", ...),
                Option("terminated", ...),
                Option("one_step", True),
            )
        )


def _check_last_line(sheet: Sheet, roles: Roles, order: Arrangement, ended: Array) -> None:
    """Look for signs that a text file was cut off."""
    if sheet.delimiter is None:
        return
    final, column = len(sheet) - 1, len(sheet.columns) - 1
    unfinished = order.rows[order.last & ~ended]
    stops_midway = unfinished.tolist() == [final] and order.first.sum() > 1
    if sheet.open_ended:
        cell = sheet.columns[column][final].as_py()
        if column in (*roles.flags, roles.is_first):
            others = set(pc.unique(sheet.columns[column][:final]).to_pylist())
            is_cut = cell not in others and any(other.startswith(cell) for other in others)
        else:
            is_cut = stops_midway
        if is_cut:
            raise DataError(
                f"The file stops in the middle of {sheet.place(final)} or of an episode, so "
                "it seems cut off. Export it again or, if it is whole, add a line end to that line."
            )
    if stops_midway:
        sheet.notes.append(
            "The last episode is the only one with no ending, so the file may be cut off. The "
            "episode was read as truncated."
        )
