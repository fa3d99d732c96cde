"""Apply the options of `rereading` and `history` to a log that has been read already."""

import copy
from typing import Any

from specope.data import durations, history, rereading, rows
from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.spool import Fields

OPTIONS = (*rereading.OPTIONS, *history.OPTIONS, "step_size")
# A table's reader takes the others itself.
AFTER_TABLES = ("reward_shift", *history.OPTIONS)


def reload(log: Dataset, **options: Any) -> Dataset:
    """The log as it would have been read with some of `OPTIONS`."""
    given = {name: value for name, value in options.items() if value is not None}
    if not given:
        return log
    if given.pop("step_size", "any") != "any":
        raise DataError('Only a table takes a `step_size` other than "any". Leave it out.')
    add_step, past = history.added_to(log)
    added = given.pop("add_step", add_step), given.pop("history", past)
    log = copy.copy(log)
    if given:
        history.extend_states(log, False, 0)
        fields = rows.logged_rows(log)
        if "n_envs" in given and log.n_dropped and "next_observations" in fields:
            raise DataError("`n_envs` counts every logged row. Pass it when the log is first read.")
        had_ids, log = log.ordered_by_ids, Dataset(**_fresh(fields), **given)
        log.ordered_by_ids &= had_ids
    if options.get("step_size") is not None:
        durations.take_rows_as_steps(log)
    history.extend_states(log, *added)
    return log


def keep_rows(log: Dataset, keep: Array) -> Dataset:
    """The usable rows `keep`. What is left out must be whole episodes, or lie at their ends."""
    log, added = copy.copy(log), history.added_to(log)
    history.extend_states(log, False, 0)
    fields = rows.usable_rows(log)
    if "is_first" in fields:
        fields["is_first"] = rows.first_kept(log.episode_id, fields["is_first"], keep)
    if (lost := fields.get("unfollowed")) is not None:
        fields["unfollowed"] = lost.rows(
            (lost.episode_id >= 0) & keep[rows.end_rows(log)[lost.episode_id]]
        )
    log = Dataset(**_fresh(rows.take_rows(fields, keep)))
    history.extend_states(log, *added)
    return log


def without_final_observations(log: Dataset) -> Dataset:
    """The log with the last step of each truncated episode as one that has no known successor."""
    log, added = copy.copy(log), history.added_to(log)
    history.extend_states(log, False, 0)
    log = Dataset(**rows.cut_short(rows.usable_rows(log), log.truncated))
    history.extend_states(log, *added)
    return log


def _fresh(fields: Fields) -> Fields:
    """Without the note on the order of the rows, which `Dataset` makes again if it still holds."""
    return fields | {"notes": [note for note in fields["notes"] if rows.OUT_OF_ORDER not in note]}
