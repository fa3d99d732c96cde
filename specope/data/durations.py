"""How long each step of a log took: the time from its row to the next one of its episode."""

import numpy as np

from specope.data import unfollowed as unfollowed_rows
from specope.data.arrays import Array
from specope.data.episodes import Episodes
from specope.data.errors import DataError
from specope.data.record import Log, TransitionRecord, Unfollowed
from specope.data.rows import episodes_of, with_rows
from specope.data.tree import take
from specope.support.advice import Advice, Option

ROWS_ARE_STEPS = Advice(
    "Each row was read as one step, however long it took. Unless `%s` is given, `gamma` discounts "
    "by the row.",
    Option("per"),
)
GAPS = "No transition was made across a gap"  # Part of the note of a table that has an even grid.

_LONGEST = 0.99  # The quantile of the durations that stands for the longest.
_WORTH_NOTING = 0.01


def take_rows_as_steps(log: TransitionRecord) -> None:
    """Note that uneven times are meant, so that they make no finding."""
    if log.times is not None and ROWS_ARE_STEPS not in log.notes:
        episodes = episodes_of(log)
        gaps = (log.times[episodes.successors()] - log.times)[~episodes.logged(episodes.last)]
        log.notes += (ROWS_ARE_STEPS,) * bool(len(gaps) and np.ptp(gaps))


def timed_steps(log: Log) -> tuple[Log, Array]:
    """The log of the steps whose duration is known, and those durations. An ending's is 0.

    A step with no later time joins the `unfollowed` ones. Every start state stays.
    """
    if log.times is None or any(GAPS in note for note in log.notes):
        raise _no_times(log)
    episodes, lost = episodes_of(log), log.unfollowed
    is_last, following = episodes.logged(episodes.last), log.times[episodes.successors()]
    resumed = np.full(log.n_episodes + 1, np.nan)
    if lost is not None:
        np.fmin.at(resumed, lost.episode_id, _times_of(lost))
    following[is_last] = resumed[log.episode_id[is_last]]
    durations = np.where(log.terminated, 0.0, following - log.times)
    if (back := durations < 0).any():
        raise DataError(
            f"`times` runs backwards after row {back.argmax()}, within an episode, so `%s` cannot "
            "tell how long that step took. Sort the rows by time, or mark where episodes end.",
            Option("per"),
        )
    jumps = episodes.jumps(log.observations, log.next_observations)
    durations[jumps & ~log.terminated] = np.nan
    known = durations[np.isfinite(durations) & ~log.terminated]
    if not log.terminated.all() and not known.any():
        raise DataError(
            "No step of this log is followed by a later row of its episode, so `%s` cannot tell "
            "how long steps take. Give each row its own time, and each episode its rows in order.",
            Option("per"),
        )
    late, lost_late = _too_late(log, episodes, known)
    kept = np.isfinite(durations) & ~late
    if kept.all() and not lost_late.any():
        return log, durations
    return _without(log, late, ~kept & ~late, lost_late), durations[kept]


def _no_times(log: TransitionRecord) -> DataError:
    asked, uneven = Option("per"), Option("step_size", "any")
    if log.times is None:
        return DataError(
            "`%s` discounts by the log's `times`, but this log has none. Pass `times` to "
            "`Dataset`, or load a table with its column of times as `%s`, and with `%s`.",
            asked,
            Option("step"),
            uneven,
        )
    return DataError(
        "`%s` needs the time that each step took, but the table's longer intervals were read as "
        "missing steps. If they are long steps, load it with `%s`. If steps are missing from an "
        "even grid, leave `per` out and give `gamma` for one step.",
        asked,
        uneven,
    )


def _times_of(lost: Unfollowed | None) -> Array:
    if lost is None:
        return np.zeros(0)
    return np.full(len(lost.rewards), np.nan) if lost.times is None else lost.times


def _too_late(log: TransitionRecord, episodes: Episodes, known: Array) -> tuple[Array, Array]:
    """The rows, and the unfollowed steps, that began too near the end of the follow-up.

    Where records stop at a date, or at a fixed time after they began, a late step is seen to its
    end only if it is short. Whether a step is late does not depend on how it went.
    """
    assert log.times is not None
    theirs = _times_of(log.unfollowed)
    late = np.zeros(len(log) + len(theirs), bool)
    if log.truncated.any() and np.ptp(known):
        times, heads = np.r_[log.times, theirs], episodes.logged(episodes.first)
        began = np.full(log.n_episodes + 1, np.nan)
        began[log.episode_id[heads]] = log.times[heads]
        owners = np.r_[log.episode_id, log.unfollowed.episode_id if log.unfollowed else []]
        for clock in (times - log.times.min(), times - began[owners.astype(np.int64)]):
            end = np.nanmax(clock)
            late |= clock > max(end - np.quantile(known, _LONGEST), end / 2)
    return late[: len(log)], late[len(log) :]


def _without(log: Log, late: Array, open_ended: Array, lost_late: Array) -> Log:
    """Without the `late` rows and steps, and with the `open_ended` rows as unfollowed steps."""
    part = with_rows(log, np.flatnonzero(~late & ~open_ended))
    kept, part.episode_id = np.unique(part.episode_id, return_inverse=True)
    number = np.full(log.n_episodes + 1, -1)
    number[kept] = np.arange(len(kept))
    episodes = episodes_of(part)
    part.truncated = episodes.logged(episodes.last) & ~part.terminated
    part._finished = log._finished[kept] & ~np.isin(kept, log.episode_id[late | open_ended])
    if log.initial_episode is not None:
        part.initial_episode = number[log.initial_episode]

    part.unfollowed, opened = None, np.flatnonzero(open_ended)
    columns = (getattr(log, name) for name in Unfollowed._fields)
    steps = [Unfollowed._make(None if tree is None else take(tree, opened) for tree in columns)]
    steps += [] if log.unfollowed is None else [log.unfollowed.rows(~lost_late)]
    for lost in steps:
        unfollowed_rows.add(part, lost._replace(episode_id=number[lost.episode_id]))
    part.n_dropped += len(opened)
    if late.mean() > _WORTH_NOTING:
        part.notes += (
            f"{late.sum():,} rows began so near the end of the records that only a short step "
            "could be seen to its end. They were left out, lest steps seem shorter than they are.",
        )
    return part
