"""Several tables as one: join their rows, and tell which episodes go on from file to file."""

from collections import Counter
from collections.abc import Iterable
from contextlib import closing

import numpy as np
import pyarrow as pa

from specope.data import rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tables.sheet import Origin, Sheet
from specope.data.tables.typed import Shelf, stack
from specope.support.advice import Option
from specope.support.text import listing


def join(parts: Iterable[tuple[str, Sheet]]) -> Sheet:
    """The rows of named sheets, one after another. Columns are matched by name."""
    whole, rows = Sheet([], [], []), 0
    with closing(Shelf()) as shelf:
        for file, sheet in parts:
            if not whole.origins:
                whole.names, whole.layout = sheet.names, sheet.layout
            columns = [sheet.columns[column] for column in _match(whole, sheet, file)]
            table = pa.table(columns, names=[str(column) for column in range(len(columns))])
            shelf.add(table.schema, iter(table.to_batches()))
            whole.origins.append(Origin(rows, file, sheet.origins[0].lines))
            whole.notes += [f"{file}: {note}" for note in sheet.notes]
            whole.delimiter = sheet.delimiter if whole.delimiter != ";" else ";"
            whole.open_ended = sheet.open_ended
            rows += len(sheet)
        tables = shelf.tables()
    for column, name in enumerate(whole.names):
        files = [origin.file for origin in whole.origins]
        whole.columns.append(stack([table[column] for table in tables], name, files))
    if len(whole.notes) > 4:
        whole.notes[3:] = [f"The files gave {len(whole.notes) - 3:,} more notes like these."]
    return whole


def _match(whole: Sheet, sheet: Sheet, file: str) -> list[int]:
    """Where the sheet has each column of the whole."""
    if sheet.names == whole.names:
        return list(range(len(sheet.names)))
    wanted, found = Counter(whole.names), Counter(sheet.names)
    if wanted != found:
        differences = (("lacks", wanted - found), ("has", found - wanted))
        raise DataError(
            f"{file} "
            + " and ".join(f"{verb} {listing(list(names))}" for verb, names in differences if names)
            + f", unlike {whole.origins[0].file}. Give every file the same columns, or choose the "
            'files by a pattern such as "day_*.csv".'
        )
    places: dict[str, list[int]] = {name: [] for name in found}
    for column, name in enumerate(sheet.names):
        places[name].append(column)
    return [places[name].pop(0) for name in whole.names]


def keep_apart(
    sheet: Sheet,
    keys: Array,
    *,
    has_ids: bool,
    steps: Array | None,
    is_clock: bool,
    ended: Array,
    span: bool | None,
) -> Array:
    """Keys that also tell apart the episodes of different files that happen to share an id.

    Args:
        sheet: The joined files.
        keys: For each row, a number that sorts its id.
        has_ids: Whether the keys are episode ids, rather than streams or all zero.
        steps: The step or time of each row.
        is_clock: Whether those are times.
        ended: The rows with a flag.
        span: Whether an episode may go on in another file; None to find out.
    """
    if len(sheet.origins) == 1 or span:
        return keys
    if span is None and steps is not None and not is_clock:
        goes_on = (keys[1:] == keys[:-1]) & (steps[1:] > steps[:-1])
        if not has_ids or (goes_on | (keys[1:] > keys[:-1])).all():
            return keys
    # A piece is all the rows that one file has of one id.
    files = sheet.files()
    found = [_pieces(number, rows, keys, steps, ended) for number, rows in enumerate(files)]
    file, key, head, tail, flagged = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((file, key))
    again = np.r_[False, key[order][1:] == key[order][:-1]]
    if not again.any():
        return keys
    earlier, later = order[np.flatnonzero(again) - 1], order[again]

    # For each piece whose id was used before, whether it opens another episode.
    afresh = np.ones(len(later), bool)
    if span is None and steps is not None and not is_clock:
        opens = (steps[head] == steps.min())[order]
        if opens[~again].mean() >= 0.5 or opens.sum() > len(files):
            before = np.cumsum(opens) - opens
            afresh = (opens & (before > before[~again][np.cumsum(~again) - 1]))[again]
            span = False
    if span is None:
        pairs = (tail[earlier], head[later])
        rates = (flagged[earlier].mean(), flagged[order][~np.r_[again[1:], False]].mean())
        if _go_on(sheet, pairs, rates, has_ids, steps, ended, len(key)):
            return keys
    if not afresh.any():
        return keys

    # Number the episodes by the file in which they begin, and then by id.
    begins = ~again
    begins[again] = afresh
    number = np.empty(len(key), np.int64)
    number[order] = order[begins][np.cumsum(begins) - 1]
    result = rowwise.empty(len(keys))
    bounds = np.searchsorted(file, np.arange(len(files) + 1))
    for rows, low, high in zip(files, bounds, bounds[1:], strict=False):
        result[rows] = number[low + np.searchsorted(key[low:high], keys[rows])]
    return result


def _pieces(
    file: int, rows: slice, keys: Array, steps: Array | None, ended: Array
) -> tuple[Array, ...]:
    """For each id in one file: the file, the id, its first and last row, and if that is flagged."""
    order = rows.start + rowwise.order(keys[rows], None if steps is None else steps[rows])
    heads = np.flatnonzero(np.r_[True, keys[order[1:]] != keys[order[:-1]]])
    head, tail = order[heads], order[np.r_[heads[1:], len(order)] - 1]
    return np.full(len(head), file), keys[head], head, tail, ended[tail]


def _go_on(
    sheet: Sheet,
    pairs: tuple[Array, Array],
    rates: tuple[float, float],
    has_ids: bool,
    steps: Array | None,
    ended: Array,
    pieces: int,
) -> bool:
    """Whether ids mean the same in all files, where no count of steps tells.

    Args:
        sheet: The joined files.
        pairs: Rows that would follow each other across files, if ids do.
        rates: How often an id's last row in a file is flagged, where a later file has that id
            and where none has.
        has_ids: Whether the table has episode ids.
        steps: The time of each row, or a count that runs on through the episodes.
        ended: The rows with a flag.
        pieces: The number of ids, counted once in each file.
    """
    (tails, heads), stops = pairs, [rows.stop for rows in sheet.files()]
    ends_inside = ended.sum() > ended[np.array(stops) - 1].sum()
    if not has_ids and (ends_inside or rates[0] == 1):
        return True
    if has_ids and ended.any():
        if rates[0] > 0:
            return rates[0] < rates[1] / 2
        if (1 - rates[1]) ** len(tails) < 0.01:
            return True
    if steps is not None:
        pauses = steps[heads] - steps[tails]
        if not has_ids:
            return bool((pauses > 0).all())
        changes = np.abs(np.diff(steps[: min(stops[0], 1 << 16)]))
        if (pauses == 0).any() or (steps[heads].min() == steps.min() and (pauses < 0).all()):
            return False
        if pieces == len(sheet) or np.median(pauses) <= 3 * np.median(changes) + 1e-9:
            return True
    elif has_ids and pieces > len(stops) and (heads == tails + 1).all():
        return True
    what = f"{sheet.place(heads[0])} goes on with the episode of {sheet.place(tails[0])}"
    raise DataError(
        f"Nothing shows whether {what}. If episodes go on from file to file, pass `%s`. If each "
        "file begins afresh, pass `%s`.",
        Option("episodes_span_files", True),
        Option("episodes_span_files", False),
    )
