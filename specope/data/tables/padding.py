"""Tables whose episodes show only in the places of their rows: padded, or taking turns."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.rereading import from_lengths
from specope.data.tables.cells import Cells
from specope.data.tables.groups import columns_of, named_group
from specope.data.tables.options import TableOptions
from specope.data.tables.roles import Roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import look_up
from specope.support.advice import Option


def take_mask(sheet: Sheet, options: TableOptions) -> Array | None:
    """The rows that `mask` calls real steps. A column that it names leaves the sheet."""
    if options.mask is None or options.mask is False:
        return None
    if isinstance(options.mask, str):
        column = columns_of(named_group(sheet, "mask", options.mask))[0]
        real = Cells(sheet, (), options.decimal).flags(column, np.ones(len(sheet), bool))
        sheet.remove([sheet.names[column]])
    else:
        real = arrays.to_flags(options.mask, "mask", len(sheet))
    if not real.any():
        raise DataError("`mask` is false in every row. It must be true on the real steps.")
    return real


def unpad(sheet: Sheet, roles: Roles, options: TableOptions, real: Array | None) -> TableOptions:
    """Add the columns that `n_envs` and `lengths` stand for, and drop the rows of padding."""
    n, lengths = len(sheet), options.lengths
    if lengths is not None and (real is not None or options.n_envs):
        raise DataError("`lengths` cannot go with `mask` or `n_envs`. Leave it out.")
    is_marked = roles.episode_id or roles.stream or roles.flags or options.n_envs
    if not is_marked and roles.step is None and roles.is_first is None and real is None:
        lengths = options.time_limit if lengths is None else lengths
    if isinstance(lengths, str):
        real = _within(sheet, roles, options, lengths)
    elif lengths is not None:
        ids, real = from_lengths(lengths, n)
        roles.stream.append(sheet.add("lengths", pa.array(ids)))
    if options.n_envs:
        roles.stream.append(sheet.add("n_envs", pa.array(np.arange(n) % options.n_envs)))
    if real is None or real.all():
        return options
    if roles.step is None:
        _mark_breaks(sheet, roles, real)
    sheet.keep(real)
    if np.ndim(options.propensities):
        given = arrays.to_numbers(options.propensities, "propensities")
        return replace(options, propensities=arrays.check_length(given, "propensities", n)[real])
    return options


def _keys(sheet: Sheet, roles: Roles) -> Array:
    """A number for each id. Unlike in real rows, an empty cell is an id too."""
    keys = np.zeros(len(sheet), np.int64)
    for column in (*roles.episode_id, *roles.stream):
        codes = look_up(pc.cast(sheet.columns[column], pa.string()), lambda ids: range(len(ids)))
        keys = rowwise.ranks(keys * (codes.max() + 1) + codes)
    return keys


def _within(sheet: Sheet, roles: Roles, options: TableOptions, name: str) -> Array:
    """The first rows of each episode, as many as the column `name` says in the very first."""
    if not roles.episode_id:
        raise DataError(
            "A column of `lengths` needs episode ids. Name them with `%s`.",
            Option("episode_id", ...),
        )
    column, keys = columns_of(named_group(sheet, "lengths", name))[0], _keys(sheet, roles)
    cells, order = Cells(sheet, (), options.decimal), rowwise.order(keys)
    lengths, missing = cells.scalars(column)
    opens, real = np.r_[True, np.diff(keys[order]) != 0], np.zeros(len(sheet), bool)
    real[order[opens]] = True
    cells.require(column, real & (missing | (lengths < 1)))
    real[order] = rowwise.elapsed(opens) < lengths[order[opens]][rowwise.runs(opens)]
    return real


def _mark_breaks(sheet: Sheet, roles: Roles, real: Array) -> None:
    """No transition may cross masked rows. Within an id they are a gap, and otherwise an end."""
    keys = _keys(sheet, roles)
    order, found = rowwise.order(keys), np.empty(len(sheet), np.int64)
    if roles.episode_id:
        kept = real[order]
        opens = np.r_[True, np.diff(keys[order]) != 0]
        # Steps count from an episode's first real row, since padding may come before it.
        before = np.cumsum(kept) - kept
        opens |= before == before[opens][rowwise.runs(opens)]
        found[order] = rowwise.elapsed(opens)
        roles.step = sheet.add("step", pa.array(found))
    else:
        found[order] = np.cumsum(~real[order])
        roles.stream.append(sheet.add("mask", pa.array(found)))
