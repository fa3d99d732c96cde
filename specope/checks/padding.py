"""Rows and numbers that stand for nothing: padding, rows logged twice, and codes for a gap."""

import numpy as np

from specope.checks import likeness
from specope.checks.excerpt import Excerpt, hashed, mode
from specope.checks.fault import Fault, Repair
from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.tree import leaves
from specope.support.advice import Advice, Option

_MASK = Advice(
    "Pass a `%s` that is true on the real steps, or the `%s` of the episodes.",
    Option("mask"),
    Option("lengths"),
)
_LEAVE_OUT = Advice("Leave those rows out with a `%s`.", Option("mask"))
_CODES = [*(10.0**digits - 1 for digits in range(2, 10)), 2.0**15 - 1, 2.0**15, 2.0**16 - 1]
_CODES += [2.0**31 - 1, 2.0**31, 2.0**32 - 1]
_Z = 4.5
_FEW = 16  # Values of a column that is a list of prices.


def padding_after_endings(rows: Excerpt) -> Fault | None:
    """Padding after an episode's flag reads as an episode in which nothing happens."""
    changes = np.r_[False, (rows.state[1:] != rows.state[:-1]) | (np.diff(rows.rewards) != 0)]
    is_still = np.bincount(rows.run, changes & ~rows.first) == 0
    ended = rows.terminated[rows.tails]
    idle = is_still & rows.is_complete & ~(ended & (rows.lengths == 1))
    idle[0] = False
    if idle.sum() < 3:
        return None
    widths = rows.lengths + np.r_[0, rows.lengths[:-1]]
    width = int(mode(widths[idle]))

    def alternate(pads: Array, wanting: Array, share: float) -> bool:
        followed = np.r_[pads[1:], False][wanting & ~pads & rows.is_complete]
        return followed.sum() >= max(3, share * len(followed), 0.9 * pads.sum())

    # A logger may also sit idle in a real state, but then for a whole episode, up to its time-out.
    is_real = np.isin(rows.state[rows.heads[idle]], rows.state[~idle[rows.run]]) | idle[1:].all()
    if (
        is_real.any()
        and (rows.lengths[idle & ~ended] == rows.lengths.max()).sum() > 0.9 * (idle & ~ended).sum()
    ):
        return None
    pads = idle & (widths == width)
    if rows.lengths.max() <= width and alternate(pads, rows.lengths < width - 1, 0.9):
        dropped = pads[rows.run]
        # Lengths that vary and still add up prove it. So does a filler that is no real state.
        is_filler = not is_real.any() and _is_blank(rows)[dropped].all()
        is_sure = np.ptp(rows.lengths[pads]) > 0 or is_filler
        return Fault(
            "padding",
            f"After their flags, {pads.sum():,} episodes are filled up to {width:,} rows "
            f"with rows in which nothing changes ({rows.name(dropped)}). That looks like padding"
            + ("." if is_sure else ", but they may be episodes in which nothing happened."),
            _MASK,
            Repair.dropping(rows, dropped, "It was left out.") if is_sure else None,
        )
    pads = idle & _is_blank(rows)[rows.heads] & ~ended
    if pads.sum() >= 12 and alternate(pads, rows.is_complete, 0.6):
        return Fault(
            "padding",
            f"After {pads.sum():,} episodes come blank rows that were read as another "
            f"({rows.name(pads[rows.run])}). They look like padding.",
            _MASK,
        )
    return None


def padding_within_episodes(rows: Excerpt) -> Fault | None:
    """Runs of identical rows at either end of an episode."""
    opens = rows.first | np.r_[True, rows.content[1:] != rows.content[:-1]]
    streak, heads = np.cumsum(opens) - 1, np.flatnonzero(opens)
    sizes = np.diff(heads, append=len(rows))
    tails = heads + sizes - 1
    leads, trails = rows.first[heads] & ~rows.last[tails], rows.last[tails] & ~rows.first[heads]
    blank = _is_blank(rows)[heads]

    if rows.jumps.any():
        # The logged next observations show where the real steps stop.
        entered = trails & rows.jumps[heads - 1] & (blank | (sizes > 1))
        left = leads & rows.jumps[tails] & blank
        dropped = (entered | left)[streak] | (rows.last[tails] & rows.jumps[heads])[streak] & ~opens
        if dropped.any() and not (rows.jumps & ~dropped & ~np.r_[dropped[1:], False]).any():
            # Where a real step looks like the padding, it is not known how much of a run is real.
            blanks = np.unique(rows.content[heads[(entered | left) & blank]])
            is_sure = not np.isin(rows.content[~dropped], blanks).any()
            seen = (
                "Episodes begin or end with identical rows that the next observations do not lead "
                f"to ({rows.name(dropped)}). That is padding."
            )
            if np.isin(rows.run[dropped & rows.terminated], rows.run[~dropped]).any():
                return Fault(
                    "padding",
                    f"{seen} But it holds the terminal flags, so the last real step may either "
                    "have ended the task or have been cut off.",
                    Advice(
                        f"{_MASK} If that step ends the task, also mark it as `terminated`.",
                        quoting=_MASK,
                    ),
                )
            repair = Repair.dropping(rows, dropped, "It was left out.")
            return Fault("padding", seen, _MASK, repair if is_sure else None)
        return None

    lengths = rows.lengths[rows.is_complete]
    cut = rows.lengths[rows.is_complete & ~rows.terminated[rows.tails]]
    if not blank.any() or not len(lengths) or (rows.actions == rows.actions[0]).all():
        return None
    blank &= rows.content[heads] == mode(rows.content[blank[streak]])
    within = blank & ~rows.first[heads] & ~rows.last[tails]
    is_real = ~blank[streak] & (rows.state == rows.state[heads[blank.argmax()]])
    is_even = any(len(some) and np.mean(some == mode(some)) >= 0.9 for some in (lengths, cut))
    for side, edge in (("end", blank & trails & is_even), ("begin", blank & leads)):
        if edge.sum() < max(3, 0.05 * len(lengths)) or sizes[edge].max() < 2:
            continue
        # Where the blank row is also a real one, its runs within episodes show how long they last.
        recurs = (is_real & (~rows.first | (side == "begin"))).any()
        usual = sizes[within].mean() if within.sum() >= 10 else np.inf if recurs else 0
        if sizes[edge].mean() > 2 * usual + 5 * usual / np.sqrt(edge.sum()):
            return Fault(
                "padding",
                f"{edge.sum():,} episodes {side} with a run of one blank row "
                f"({rows.name(edge[streak])}). That is padding, or a state in which nothing "
                "happens. It was read as steps.",
                Advice(
                    f"{_MASK} If the task is over where it begins, also mark that as `terminated`.",
                    quoting=_MASK,
                ),
                matters=side == "begin" or not _leads_there(rows, heads[edge], tails[edge]),
            )
    return None


def _leads_there(rows: Excerpt, heads: Array, tails: Array) -> bool:
    """Whether next observations vouch for these runs, and were not cut from the padded arrays."""
    blank = rows.state[heads[0]]
    cut = rows.tails[~rows.terminated[rows.tails] & (rows.state[rows.tails] != blank)]
    # A row that only holds the final observation has the padding's action and reward.
    done = hashed(rows.actions, rows.rewards)
    return bool(
        rows.has_next
        and (rows.next_state[tails] == blank).all()
        and (rows.next_state[cut] != blank).any()
        and (done[heads - 1] != done[heads]).any()
    )


def _is_blank(rows: Excerpt) -> Array:
    """The rows that hold one filler, such as 0 or -1, in all of the observation."""
    filler = rows.states[:, 0] if rows.states.shape[1] else np.zeros(len(rows))
    blank = np.isin(filler, [0, -1, *np.negative(_CODES)])
    blank &= (rows.rewards == 0) | (rows.rewards == filler)
    blank[blank] = (rows.states[blank] == filler[blank, None]).all(axis=1)
    return blank


def repeated_rows(rows: Excerpt) -> Fault | None:
    """A state that stays exactly as it is, whatever the action, and only when that repeats too."""
    stays = np.r_[False, rows.state[1:] == rows.state[:-1]] & ~rows.first
    again = stays & np.r_[False, rows.content[1:] == rows.content[:-1]]
    if rows.states_recur or again.sum() < max(5, 0.005 * len(rows), 0.98 * stays.sum()):
        return None
    same_action = (rows.actions[1:] == rows.actions[:-1]).reshape(len(rows) - 1, -1).all(axis=1)
    chance = same_action[~(stays | rows.first)[1:]]
    streaks = again & (rowwise.elapsed(~again) == 1)
    if not len(chance) or chance.mean() ** streaks.sum() > 1e-4:
        return None
    actions = np.unique(rows.actions[streaks], axis=0, return_counts=True)[1]
    if actions.max() > 0.9 * actions.sum():
        return None  # An action that does nothing.
    return Fault(
        "repeated_rows",
        f"Some rows repeat the row before exactly ({rows.name(again)}), in a log whose states do "
        "not otherwise recur. They look like rows that were logged twice, or carried forward.",
        Advice(
            "Remove the second copies. If they pad the ends of episodes, pass a `%s` or `%s`.",
            Option("mask"),
            Option("lengths"),
        ),
    )


def fillers(rows: Excerpt) -> Fault | None:
    """A code such as -999 far from a column's other values."""
    for column in (0, *_large_columns(rows) + 1):
        values = rows.states[:, column - 1] if column else rows.rewards
        if (found := _code_in(values, is_reward=not column)) is None:
            continue
        if _is_an_amount(rows, values, found, is_reward=not column):
            continue
        name = rows.log.column_name(int(rows.columns[column - 1])) if column else "The reward"
        return Fault(
            "fillers",
            f"{name} is {values[found][0]:g} in {rows.name(found)}, far from all its other values. "
            "That looks like a code for a missing value, but was read as a number.",
            Advice(
                "Leave those rows out with a `%s`. In a table, you can also empty the cells and "
                "pass `%s`.",
                Option("mask"),
                Option("missing", "carry"),
            )
            if column
            else _LEAVE_OUT,
        )
    return None


def dropouts(rows: Excerpt) -> Fault | None:
    """A filler for one row, across which the state goes on as if it had not been there.

    That shows it even among the usual values. One column of several at 0 is too common to count.
    """
    if rows.states_recur:
        return None
    suspects = [(np.ones(len(rows.columns), bool), 0.0, "The observation is all zeros")]
    # Among pixels, 99 is a shade of grey like any other.
    are_pixels = rows.is_narrowed and any(
        a.dtype == np.uint8 for a in leaves(rows.log.observations)
    )
    for column in () if are_pixels else _large_columns(rows):
        values, name = rows.states[:, column], rows.log.column_name(int(rows.columns[column]))
        suspects += [
            (np.arange(len(rows.columns)) == column, code, f"{name} is {code:g}")
            for code in np.intersect1d(values, [*_CODES, *np.negative(_CODES)])
            if not _is_an_amount(rows, values, values == code, is_reward=False)
        ]
    for columns, filler, seen in suspects:
        is_filler = (rows.states == filler)[:, columns].all(axis=1)
        at = np.flatnonzero(is_filler & ~rows.first & ~rows.last)
        at = at[~is_filler[at - 1] & ~is_filler[at + 1]]
        before, after = ((rows.states[at + side] - filler) * columns for side in (-1, 1))
        resumes = rows.distance(before, after) < rows.distance(after, 0 * after)
        if len(at) < 5 or resumes.mean() < 0.7:
            continue
        # Several real numbers are seldom 0 at once, so that needs no memory to be suspect.
        is_odd = columns.sum() > 1 and arrays.first_fraction(before) is not None
        if likeness.remembers(rows, before, after) or (is_odd and not _is_a_state(rows, at)):
            return Fault(
                "fillers",
                f"{seen} in {rows.name(at)}, and then goes on from where it was. That looks like a "
                "missing reading, but was read as a state.",
                _LEAVE_OUT,
                matters=len(at) > 0.002 * len(rows),
            )
    return None


def _large_columns(rows: Excerpt) -> Array:
    """Those that could hold a code."""
    return np.flatnonzero(
        np.maximum(rows.states.max(axis=0), -rows.states.min(axis=0)) >= _CODES[0]
    )


def _code_in(values: Array, *, is_reward: bool) -> Array | None:
    for extreme in (values.min(), values.max()):
        # A reward of 99 is a bonus of 100 less the cost of a step.
        if abs(extreme) not in _CODES[is_reward:] and abs(extreme) < 2.0**31 - 1:
            continue
        found = values == extreme
        others = values[~found]
        if len(others) < max(20, found.sum()) or (is_reward and _has_round_gap(others, extreme)):
            continue
        low, high = others.min(), others.max()
        # The largest of many amounts may lie far out too, but is no code and comes once.
        is_code = found.sum() > 1 or abs(extreme) in _CODES
        gap, extent = max(low - extreme, extreme - high), max(high - low, 0.1 * abs(high))
        if low < high and gap > (5 if is_code else 1000) * extent:
            return found
    return None


def _is_an_amount(rows: Excerpt, values: Array, found: Array, *, is_reward: bool) -> bool:
    """Whether the rest of the log treats a seeming code as an amount."""
    levels = np.unique(values[values != 0])
    if 2 < len(levels) <= _FEW and levels[0] > 0 and np.diff(levels).min() > 1:
        return True  # A list of prices, as counts and scales are not.
    if not is_reward:
        # A gap in the record would leave the rewards as they are elsewhere.
        paid = np.abs(rows.rewards)
        return bool((paid[found] > 2 * paid[~found].max()).sum() >= 3)
    # It would also strike anywhere, and not be all that one price or action ever pays.
    is_paid = rows.rewards != 0
    return found.sum() >= 3 and any(
        np.array_equal((column == column[found][0])[is_paid], found[is_paid])
        for column in np.c_[rows.actions, rows.states].T
    )


def _is_a_state(rows: Excerpt, at: Array) -> bool:
    """Whether these rows pay unlike their neighbours, and have actions as other rows do."""
    change = rows.rewards[at] - (rows.rewards[at - 1] + rows.rewards[at + 1]) / 2
    return bool(
        abs(change.mean()) > _Z * change.std() / np.sqrt(len(at))
        and (rows.actions[at] != rows.actions[at[0]]).any()
    )


def _has_round_gap(others: Array, extreme: float) -> bool:
    """Whether a reward such as 999 is the usual one plus a round bonus."""
    return bool(abs(extreme) < 1e9 and (extreme - mode(others)) % 100 == 0)
