"""Whether episodes begin and end where the flags say."""

import numpy as np

from specope.checks import likeness
from specope.checks.excerpt import Excerpt, mode, subsample
from specope.checks.fault import Fault, Repair
from specope.checks.regression import surprise, surprise_by_column
from specope.data import reloading
from specope.data.arrays import Array
from specope.support.advice import Advice, Option

_CHANCE = 1e-6  # A pattern that is less likely than this is taken to have a cause.
_LEAPS = 10  # With fewer, nothing tells whether the other columns carry on across them.
_MARKED = 3  # Fewer episodes may be the files that the log came in.
_FALSE_STARTS = Advice(
    "Leave out the rows after each ending with a `%s`, or pass the true start states as `%s`.",
    Option("mask"),
    Option("initial_observations"),
)


def flags_that_stay_on(rows: Excerpt) -> Fault | None:
    """Each row under such a flag reads as an episode of one step, which starts at the goal."""
    is_short = rows.lengths == 1
    after_end = np.r_[False, rows.terminated[rows.tails][:-1]] & rows.is_start
    suspect, long = is_short & after_end, rows.heads[~is_short & rows.is_start]
    if suspect.sum() < 3 or len(long) < 3 or rows.log.initial_episode is None:
        return None
    at = rows.heads[suspect]
    moved = rows.distance(rows.states[at], rows.states[at - 1])
    if np.mean(moved <= 1.5 * rows.stride) < 0.8:
        return None
    seen = "The terminal flag stays on after episodes have ended, and the state stays where it was"
    width = int(np.gcd.reduce(rows.row[long] - rows.row[long[0]]))
    if width >= rows.lengths.max() and (len(long) - 1) * np.log(width) > 9:
        extra = suspect & ((rows.row[rows.heads] - rows.row[long[0]]) % width != 0)
        if extra.any():
            return Fault(
                "sticky_flags",
                f"{seen} until {width:,} rows are full ({rows.name(extra[rows.run])}). Those rows "
                "are no new episodes.",
                _FALSE_STARTS,
                Repair.dropping(rows, extra[rows.run]),
            )
    # True episodes of one step come at random, and start where others do.
    now, before = is_short[after_end], np.roll(is_short, 1)[after_end]
    in_runs = (suspect & ~np.roll(is_short, 1)).sum() >= 5 and (
        now.std() * before.std() == 0 or abs(np.corrcoef(now, before)[0, 1]) > 4.5 / len(now) ** 0.5
    )
    is_exact = not rows.states_recur and np.mean(rows.state[at] == rows.next_state[at - 1]) > 0.8
    some = subsample(np.arange(len(at)), 1024)
    is_apart = np.mean(moved[some] < rows.nearest(rows.states[at[some]], rows.states[long])) > 0.8
    if not (in_runs or is_exact) or not is_apart:
        return None
    return Fault(
        "sticky_flags",
        f"{seen} ({rows.name(at)}). It looks like a goal flag that marks no reset, but each such "
        "row was read as a new episode, and so as a start state.",
        _FALSE_STARTS,
    )


def flags_without_resets(rows: Excerpt) -> Fault | None:
    """After a terminal flag the run goes on from where it was, far from where others start."""
    after_end = np.r_[False, rows.terminated[rows.tails][:-1]]
    at, true = rows.heads[after_end & rows.is_start], rows.heads[~after_end & rows.is_start]
    if len(at) < 5 or len(true) < 8 or rows.log.initial_episode is None:
        return None
    at = subsample(at, 4096)
    moved = rows.distance(rows.states[at], rows.states[at - 1])
    apart = rows.nearest(rows.states[at], rows.states[true])
    goes_on = (moved <= 1.5 * rows.stride) & (moved < 0.5 * apart)
    if goes_on.sum() < max(5, 0.6 * len(at)):
        return None
    return Fault(
        "sticky_flags",
        f"After a terminal flag, the state goes on from where it was ({rows.name(at[goes_on])}), "
        "far from where the other episodes start. The flag seems to mark a goal and no reset, but "
        "those rows were read as start states.",
        _FALSE_STARTS,
    )


def late_resets(rows: Excerpt) -> Fault | None:
    """A vector environment spends a step on the reset, from the final state to the next start."""
    at = rows.heads[rows.is_start & ~rows.last[rows.heads]]
    if len(at) < 6 or at[0] != 0:
        return None
    later, finals = at[1:], rows.next_state[rows.tails]
    resumes = np.isin(rows.state[later], finals) if rows.has_next else np.ones(len(later), bool)
    if resumes.mean() < 0.75 or np.ptp(rows.rewards[later[resumes]]):
        return None
    later = later[resumes]
    # Numbered states have no distances. There the final states are those that no step begins in.
    inner = rows.state[~rows.first]
    are_final = rows.states_recur and len(later) >= 20 and rows.state[0] in inner
    are_final = are_final and np.isin(rows.state[later], inner).mean() < 0.5
    if not are_final and not _holds_first_state(rows, rows.following[later]):
        return None
    # Among few states no single step may be odd, but these all have one and the same outcome.
    is_alike = (rows.rewards == rows.rewards[later[0]]) & ~rows.terminated
    is_home = is_alike & (rows.next_state == rows.state[0])
    # That none of them ends is a clue only if the steps that follow them do end at times.
    could_end = not rows.terminated[rows.first].any() and bool(rows.terminated[later + 1].any())
    runs_on = rows.has_next and (rows.state[later] == rows.next_state[later - 1]).all()
    runs_on = runs_on and len(np.unique(rows.state[later])) > 1
    if is_home[later].mean() > 0.9 and _chance_of(rows, later, is_home, could_end) < _CHANCE:
        is_sure, later = True, later[is_home[later]]  # The others start further environments.
    else:
        is_sure = (are_final and rows.has_next) or _are_leaps(rows, later)
        is_sure = is_sure or (runs_on and _chance_of(rows, later, is_alike, could_end) < _CHANCE)
    if not is_sure and not are_final:
        return None
    dropped = np.isin(np.arange(len(rows)), later)
    is_sure = is_sure and not rows.rewards[later[0]]  # A reset pays nothing.
    return Fault(
        "late_resets",
        f"After each ending comes a row that leads from the final state to a start state, always "
        f"with the reward {rows.rewards[later[0]]:g} ({rows.name(later)}). It looks like the step "
        "that a vector environment spends on its reset"
        + (", and no step of the task." if is_sure else ", but may be a first step of the task."),
        Advice("If it is a reset, leave those rows out with a `%s`.", Option("mask")),
        Repair.dropping(rows, dropped, "Those rows were left out.") if is_sure else None,
    )


def _holds_first_state(rows: Excerpt, states: Array) -> bool:
    """Whether the log's very first state, which is a true start, could be one of these."""
    half = len(states) // 2
    usual = rows.nearest(subsample(states[:half], 512), states[half:])
    return bool(rows.nearest(rows.states[:1], states)[0] <= 2 * np.quantile(usual, 0.95))


def _are_leaps(rows: Excerpt, at: Array) -> bool:
    """Whether these first steps, unlike the log's very first, are none that the task would make."""
    errors = surprise(rows)
    ordinary = errors[rows.followed & ~rows.terminated & ~rows.first]
    if _stand_out(rows, at, errors, ordinary) and errors[0] <= np.quantile(ordinary, 0.99):
        return True
    firsts, reach = rows.states[at], 1.5 * rows.stride
    from_end = rows.has_next or np.mean(rows.distance(firsts, rows.states[at - 1]) <= reach) > 0.8
    is_far = np.median(rows.distance(firsts, rows.following[at])) > reach
    return bool(from_end and is_far and not _holds_first_state(rows, firsts))


def _stand_out(rows: Excerpt, at: Array, errors: Array, ordinary: Array) -> bool:
    """Whether these rows' errors exceed both the `ordinary` ones and those of like rows."""
    is_odd = len(ordinary) > 0 and np.mean(errors[at] ** 2) > 4 * np.mean(ordinary**2) + 1
    return bool(is_odd) and likeness.jumps_further(rows, at, errors)


def _chance_of(rows: Excerpt, at: Array, event: Array, could_end: bool = False) -> float:
    """The chance of an event in all the rows `at`, by its rate after like rows elsewhere."""
    others = (rows.source >= 0) & (could_end | ~rows.terminated)
    others[at] = False
    keys = rows.pair if rows.log.discrete else rows.state
    cells = np.unique(keys, return_inverse=True)[1]
    rates = (np.bincount(cells, event & others) + 1) / (np.bincount(cells, others) + 1)
    # A rate from few rows is rough, and its error must not add up over many rows.
    is_known = np.bincount(cells, others)[cells[at]] >= 10
    return float(np.exp(np.log(np.minimum(rates[cells[at]] + 0.1, 1))[is_known].sum()))


def early_resets(rows: Excerpt) -> Fault | None:
    """An environment that resets itself gives the next start in place of the final observation."""
    at = rows.tails[rows.followed[rows.tails] & ~rows.terminated[rows.tails] & rows.is_complete]
    at = at[at < len(rows) - 1]
    if len(at) < 3 or len(at) > (~rows.last).sum():
        return None
    is_one = (rows.next_state[at] == rows.next_state[at[0]]).all()
    is_start = np.isin(rows.next_state[at], rows.state[rows.heads]).mean() > 0.9
    if not is_one and not is_start:
        return None
    errors = surprise(rows)
    is_odd = np.mean(errors[at] > np.quantile(errors[~rows.last], 0.9)) > 0.3
    is_odd = is_odd and _stand_out(rows, at, errors, errors[~rows.last])
    event = rows.next_state == rows.next_state[at[0]]
    if not is_odd and not (is_one and _chance_of(rows, at, event) < _CHANCE):
        return None
    if _remembers(rows, at):
        return None
    what = "a start state" if is_start else "always the same"
    seen = (
        f"The next observation of a time-out is {what} and does not follow from the step "
        f"({rows.name(at)})."
    )
    lost = "the final observation was lost, as when an environment resets itself"
    if (unlike := _unlike_time_outs(rows, at)) is not None:
        return Fault(
            "early_resets",
            f"{seen} Either {lost}, or the record stops at an event of the task that truly leads "
            f"there, such as a breakdown. Those steps {unlike}, so they were kept as logged.",
            "If the final observations are lost, log them, or leave `next_observations` out.",
        )
    return Fault(
        "early_resets",
        f"{seen} It seems that {lost}.",
        "Log the true final observations, or leave `next_observations` out.",
        Repair(
            lambda: reloading.without_final_observations(rows.log),
            "Those steps were read as having no known successor.",
        ),
    )


def _unlike_time_outs(rows: Excerpt, at: Array) -> str | None:
    """Why other rows cannot stand in for these. A time limit cuts whatever happens in the step."""
    if likeness.pays_differently(rows, at):
        return "pay differently from the others"
    if np.mean(rows.elapsed[at] == mode(rows.elapsed[at])) < 0.9:
        return "come at no fixed time limit"
    return "have states that no others have" if likeness.is_shown(rows, at) else None


def unmarked_resets(rows: Excerpt) -> Fault | None:
    """Jumps back to the start that the step does not explain.

    Tanks are refilled and angles wrap. So a log that marks its episodes is believed, unless the
    jumps keep to a clock that the state lacks, or to a time limit that is marked late or never.
    """
    if (~rows.last).sum() < 20 or rows.jumps.any():
        return None
    by_column = surprise_by_column(rows) * ~rows.last[:, None]
    errors = np.sqrt(np.einsum("ij,ij->i", by_column, by_column))
    period, at = _regular_resets(rows, errors)
    is_believed, is_late = len(rows.heads) >= _MARKED, False
    if is_believed and period and likeness.jumps_further(rows, at, errors):
        marks_time_outs = (rows.is_complete & ~rows.terminated[rows.tails]).sum() >= _MARKED
        is_late = marks_time_outs and _are_flagged_late(rows, at)
        is_believed = marks_time_outs and not is_late and likeness.is_shown(rows, at)
    if is_believed and rows.has_next:
        return None
    if not period:
        at = _leaps_to_starts(rows, errors)
        at = at if len(at) and not _remembers(rows, at) else _leaps_in_a_column(rows, by_column)
    if not len(at) or _remembers(rows, at):
        return None
    if is_late:
        return Fault(
            "unmarked_resets",
            f"The state jumps one row before each episode ends (after {rows.name(at)}). The flags "
            "seem to mark the first rows of episodes, or the rows to run from the newest to the "
            "oldest.",
            "Put the rows in the order in which they happened, and flag each episode's last row.",
        )
    option = "lengths" if len(rows.heads) == 1 else "time_limit"
    period *= not is_believed
    regular = f", every {period:,} rows" if period else ""
    return Fault(
        "unmarked_resets",
        f"The state jumps back to where episodes start after {rows.name(at)}{regular}, though "
        "nothing marks an ending there. Either the task has such jumps, or the log joins several "
        "runs, and these transitions are not real.",
        Advice(
            "If it does, pass `%s`, or mark the runs with `truncated` or `episode_id`.",
            Option(option, period),
        )
        if period
        else Advice(
            "If it does, mark the runs with `terminated`, `truncated`, `episode_id` or `%s`.",
            Option("lengths"),
        ),
        matters=not is_believed,
    )


def _are_flagged_late(rows: Excerpt, at: Array) -> bool:
    """Whether these jumps all land on last rows, in states where the episodes do not start."""
    starts_there = np.isin(rows.state[rows.heads], rows.next_state[at])
    return bool(rows.last[at + 1].all() and starts_there.mean() < 0.5)


def _regular_resets(rows: Excerpt, errors: Array) -> tuple[int, Array]:
    """The period or 0, and its rows."""
    inner = np.flatnonzero(~rows.last & (rows.step >= 0))
    if not len(inner):
        return 0, inner
    taken, starts = rows.step[inner] + 1, rows.heads[rows.is_start]
    counts = np.bincount(taken)
    periods = np.arange(2, min(len(counts), 5000))
    multiples = (len(counts) - 1) // periods
    owner = np.repeat(np.arange(len(periods)), multiples)
    steps = periods[owner] * (np.arange(len(owner)) - (np.cumsum(multiples) - multiples)[owner] + 1)
    hits = np.bincount(owner, counts[steps], len(periods))
    is_home = np.isin(rows.next_state, rows.state[starts])
    is_odd = errors > max(np.quantile(errors[inner], 0.5) * 4, 2)
    for event, share in ((is_home, 1.0), (is_odd, 0.3)):
        rate = event[inner].mean()
        if not 0 < rate < 0.9 or not len(periods):
            continue
        found = np.bincount(owner, np.bincount(taken, event[inner])[steps], len(periods))
        rates = found / np.maximum(hits, 1)
        evidence = np.where(rates >= share, found * np.log(np.maximum(rates / rate, 1)), 0)
        period = int(periods[evidence.argmax()])
        at = inner[taken % period == 0]
        if evidence.max() < 15 or len(at) < 3:
            continue
        is_unexplained = (errors[at] ** 2).mean() > 4 * (
            errors[inner[taken % period > 0]] ** 2
        ).mean()
        if event is is_home and (is_unexplained or _chance_of(rows, at, is_home) < _CHANCE):
            return period, at
        landings = rows.following[at]
        reach = 2 * np.quantile(rows.distance(landings, landings.mean(axis=0)), 0.95)
        from_start = np.median(rows.distance(rows.states[starts], landings.mean(axis=0)))
        if is_unexplained and from_start <= reach:
            return period, at
    return 0, inner[:0]


def _leaps_to_starts(rows: Excerpt, errors: Array) -> Array:
    at, starts = np.flatnonzero(errors > 8), rows.states[rows.heads[rows.is_start]]
    if not len(at) or not len(starts) or len(at) > 0.25 * len(rows):
        return at[:0]
    landing = rows.nearest(rows.following[at], starts)
    anywhere = np.median(rows.nearest(subsample(rows.states, 1024), starts))
    leap = rows.distance(rows.states[at], rows.following[at])
    at = at[landing < 0.3 * np.minimum(leap, anywhere)]
    others = np.delete(errors, at)
    return _unless_restored(rows, at[errors[at] > 3 * np.quantile(others, 0.995)])


def _leaps_in_a_column(rows: Excerpt, errors: Array) -> Array:
    """Where starts vary in some columns, or contacts jolt them, another still leaps home."""
    starts = rows.states[rows.heads[rows.is_start]]
    if rows.states_recur or rows.is_narrowed or not len(starts):
        return np.zeros(0, int)
    for column in np.flatnonzero((errors > 8).sum(axis=0) >= _LEAPS):
        now, then = rows.states[:, column], rows.following[:, column]
        if np.mean(now == then) > 0.5:
            continue  # A flag or a setting, which only ever leaps.
        is_home = np.abs(then - np.median(starts[:, column])) < 0.4 * np.abs(then - now)
        usual = np.quantile(errors[~is_home, column], 0.999) if not is_home.all() else np.inf
        at = np.flatnonzero(is_home & (errors[:, column] > max(8, 3 * usual)))
        if _LEAPS <= len(at) <= 0.25 * len(rows) and not _remembers(rows, at):
            return _unless_restored(rows, at)
    return np.zeros(0, int)


def _unless_restored(rows: Excerpt, at: Array) -> Array:
    if len(at) and rows.log.discrete:
        action = rows.actions == mode(rows.actions[at])
        if action[at].all() and 2 * len(at) > action.sum():
            return at[:0]  # An action that restores the state, such as a repair.
    return at if len(at) > 0.005 * len(rows.heads) else at[:0]


def _remembers(rows: Excerpt, at: Array) -> bool:
    return likeness.remembers(rows, rows.states[at], rows.following[at])
