"""The rows that the checks read: all of a small log, and evenly spread stretches of a large one."""

from functools import cached_property

import numpy as np

from specope.data import Dataset, arrays, history, names, rowwise
from specope.data.arrays import Array
from specope.data.rows import end_rows
from specope.data.tree import Tree, leaves
from specope.learn.neighbours import squared_distances
from specope.learn.trainer import fixed_sample

MOST_ROWS = 1 << 18
_MOST_KEPT = 1 << 22  # Numbers of observations that are held.
_MOST_READ = 1 << 25  # Numbers of observations that are hashed.
_MOST_COLUMNS = 256
_STRETCHES = 8
_SHOWN = 3


def hashed(*columns: Array) -> Array:
    """A 64-bit number for each row, which two rows share only if they are equal."""
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        bits = column if column.dtype == np.uint64 else np.add(column, 0.0, dtype=np.float64)
        bits = np.ascontiguousarray(bits).view(np.uint64).reshape(len(column), -1)
        odd = np.random.default_rng(0).integers(1 << 63, size=bits.shape[1], dtype=np.uint64)
        total = total + (bits ^ bits >> np.uint64(29)) @ (odd | np.uint64(1))
        total = (total ^ total >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    return total


def subsample(values: Array, count: int) -> Array:
    """At most `count` of the values, in order. An even stride would fall in step with episodes."""
    if len(values) <= count:
        return values
    return values[fixed_sample(len(values), count)]


def flat(observations: Tree, rows: Array | slice) -> Array:
    """Some observations as rows of numbers."""
    parts = [leaf[rows] for leaf in leaves(observations)]
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=np.float64)


def mode(values: Array) -> Array:
    """The most common value."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


class Excerpt:
    """Rows of a log, episode by episode, with the steps that lack a successor put back.

    Attributes:
        is_whole: Whether every usable row of the log is here.
        has_next: Whether the log seems to have brought next observations of its own.
        columns: Which numbers of an observation `states` and `following` hold.
        source: Where each row is in the log's arrays, or -1 if it has no successor.
        row: Its number among the logged rows.
        state: A hash of its whole observation. `next_state` is that of the next one.
        followed: Whether its next observation is known. If not, that repeats its own.
        first: Whether it opens a run of rows of one episode. `last` closes one.
        heads: The first row of each run. `tails` has the last, and `lengths` the number of rows.
        is_start: For each run, whether it begins at a start state.
        is_complete: For each run, whether it holds all that the log has of its episode.
        step: How many steps its episode took before a row, or -1 if that is not known.
        lacks_strays: Whether steps that have neither a successor nor a predecessor are missing.
    """

    def __init__(self, log: Dataset) -> None:
        self.log, width = log, names.width_of(log.observations)
        held = min(width, _MOST_COLUMNS) + log.actions[:1].size
        most = max(min(MOST_ROWS, _MOST_KEPT // held, _MOST_READ // max(width, 1)), 512)
        self.is_whole = len(log) <= most
        self.is_narrowed = width > _MOST_COLUMNS
        self.columns = _varying_columns(log, width)
        source, run, is_fresh = _choose_rows(log, most)
        opens = np.r_[True, run[1:] != run[:-1]]
        ended = (log.terminated[source] | log.truncated[source])[np.r_[opens[1:], True]]
        origin = np.where(is_fresh[opens], history.first_steps(log, source[opens]), -1)
        lost, after, numbers = self._place_unfollowed(source)

        strays = np.flatnonzero(after % 1 == 0.5)
        order = np.argsort(np.r_[np.arange(len(source)), after], kind="stable")

        def merged(usable: Array, others: Array | float) -> Array:
            if not len(lost):
                return usable
            others = np.broadcast_to(others, (len(lost), *usable.shape[1:]))
            return np.concatenate([usable, others.astype(usable.dtype)])[order]

        states, state = self._read(log.observations, source)
        following, next_state = self._read(log.next_observations, source)
        extra, extra_state, actions, rewards = states[:0], state[:0], log.actions[:0], np.zeros(0)
        if log.unfollowed is not None and len(lost):
            extra, extra_state = self._read(log.unfollowed.observations, lost)
            actions, rewards = log.unfollowed.actions[lost], log.unfollowed.rewards[lost]
        self.states, self.following = merged(states, extra), merged(following, extra)
        self.state, self.next_state = merged(state, extra_state), merged(next_state, extra_state)
        self.actions = merged(log.actions[source], actions)
        self.rewards = merged(log.rewards[source], rewards)
        self.terminated = merged(log.terminated[source], False)
        self.source = merged(source, -1)
        self.row = merged(numbers[: len(source)], numbers[len(source) :])
        self.first = merged(opens, after % 1 == 0.5)
        self.last = np.r_[self.first[1:], True]
        self.heads, self.tails = np.flatnonzero(self.first), np.flatnonzero(self.last)
        self.lengths = self.tails - self.heads + 1
        self.run = np.cumsum(self.first) - 1

        is_usable = self.source[self.heads] >= 0
        origins, self.is_complete = np.zeros(len(self.heads), int), ~is_usable
        origins[is_usable], self.is_complete[is_usable] = origin, ended & is_fresh[opens]
        self.is_start = origins == 0
        self.elapsed = rowwise.elapsed(self.first)
        self.step = np.where(origins[self.run] < 0, -1, origins[self.run] + self.elapsed)
        endings_repeat = (self.state == self.next_state)[self.terminated].all()
        self.has_next = not (endings_repeat and (log.n_dropped or not log.truncated.any()))
        self.followed = (self.source >= 0) & (self.has_next | ~self.terminated)
        self.lacks_strays = log.unfollowed is not None and bool(
            (log.unfollowed.episode_id < 0).sum() > len(strays)
        )

    def _place_unfollowed(self, source: Array) -> tuple[Array, Array, Array]:
        """The unfollowed steps that have a place here, those places, and all the row numbers.

        A place is that of the row before, plus a quarter, or a half for an episode of its own.
        """
        log = self.log
        if log.unfollowed is None:
            return np.zeros(0, int), np.zeros(0), source
        ids, ends = log.unfollowed.episode_id, np.r_[end_rows(log), -1]
        before, offset, known = ends[ids], np.where(ids < 0, 0.5, 0.25), ids >= 0
        tied = log.initial_episode
        if tied is not None and (tied < 0).sum() == (~known).sum():
            # The start states are in logged order, which places an episode with no usable row.
            before[~known], known = ends[np.maximum.accumulate(tied)[tied < 0]], np.ones_like(known)
        lost = np.flatnonzero(known)
        lost = lost[np.argsort((before + offset)[lost], kind="stable")]
        before, offset = before[lost], offset[lost]
        numbers = before + 1 + np.arange(len(lost))
        order = np.argsort(source)
        at = order[np.minimum(np.searchsorted(source[order], before), len(source) - 1)]
        here = (source[at] == before) | (before < 0)
        places = np.where(before < 0, -1, at) + offset
        usable = source + np.searchsorted(before, source)
        return lost[here], places[here], np.r_[usable, numbers[here]]

    def _read(self, observations: Tree, rows: Array) -> tuple[Array, Array]:
        kept, hashes = np.empty((len(rows), len(self.columns))), np.empty(len(rows), np.uint64)
        size = max(1, (1 << 16) // max(names.width_of(observations), 1))
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            numbers = flat(observations, rows[part])
            kept[part] = numbers[:, self.columns] if self.is_narrowed else numbers
            hashes[part] = hashed(numbers)
        return kept, hashes

    def __len__(self) -> int:
        return len(self.rewards)

    @cached_property
    def pair(self) -> Array:
        """A hash of each row's observation and action."""
        return hashed(self.state, self.actions)

    @cached_property
    def content(self) -> Array:
        """A hash of each row's observation, action and reward."""
        return hashed(self.pair, self.rewards)

    @cached_property
    def states_recur(self) -> bool:
        """Whether the states are few, so that it means nothing if two rows have the same."""
        moved = self.state[np.r_[True, self.state[1:] != self.state[:-1]]]
        some = subsample(moved, 8192)
        return len(some) < 10 or len(np.unique(some)) < 0.5 * len(some)

    @cached_property
    def scale(self) -> Array:
        """The standard deviation of each column, or 1 where that is 0."""
        std = self.states[subsample(np.arange(len(self)), 8192)].std(axis=0)
        return np.where(std > 0, std, 1.0)

    def distance(self, these: Array, those: Array) -> Array:
        """Between states, in standard deviations of the columns."""
        return np.linalg.norm((these - those) / self.scale, axis=-1)

    def nearest(self, these: Array, others: Array) -> Array:
        """The distance from each of `these` states to the nearest of a sample of `others`."""
        others = subsample(others, 128)
        a, b = (these - others[0]) / self.scale, (others - others[0]) / self.scale
        squares = squared_distances(a, b).min(axis=1)
        return np.sqrt(np.where(squares > 1e-10, squares, 0))

    @cached_property
    def stride(self) -> float:
        """The distance that one step seldom exceeds."""
        rows = subsample(np.flatnonzero(self.followed & ~self.terminated), 4096)
        rows = rows if self.first[rows].all() else rows[~self.first[rows]]  # These may be resets.
        moves = self.distance(self.states[rows], self.following[rows])
        return float(np.quantile(moves[moves > 0], 0.9)) if moves.any() else 0.0

    @cached_property
    def jumps(self) -> Array:
        """The rows whose next observation is not that of the next row of their episode."""
        jumps = np.r_[self.next_state[:-1] != self.state[1:], False] & ~self.last & self.followed
        if not len(rows := np.flatnonzero(jumps)):
            return jumps
        # Rounding, or a normaliser that kept learning, leaves a gap far smaller than a step.
        near = self.distance(self.following[rows], self.states[rows + 1]) < 0.05 * self.stride
        jumps[rows[near & (not self.states_recur and not self.is_narrowed)]] = False
        if jumps.sum() > 0.9 * (~self.last).sum() > 20:
            # Each side may have noise of its own. Then some columns still carry over.
            some = subsample(np.flatnonzero(jumps), 2048)
            moves = ((self.following[some] - self.states[some]) ** 2).mean(axis=0)
            gaps = (self.following[some] - self.states[some + 1]) ** 2
            jumps &= not (gaps.mean(axis=0) < 0.2 * moves).any()
        return jumps

    def usable_without(self, dropped: Array) -> Array:
        """Which of the log's usable rows remain, if the rows `dropped` of this excerpt go."""
        keep = np.ones(len(self.log), bool)
        keep[self.source[dropped & (self.source >= 0)]] = False
        return keep

    def name(self, rows: Array) -> str:
        """Such as "rows 99, 199, 299 and 16 more", from a mask or from positions."""
        numbers = np.sort(self.row[rows])
        shown = ", ".join(map(str, numbers[:_SHOWN]))
        more = len(numbers) - _SHOWN
        rest = f" and {'' if self.is_whole else 'at least '}{more:,} more" if more > 0 else ""
        return f"row{'s' * (len(numbers) > 1)} {shown}{rest}"


def _varying_columns(log: Dataset, width: int) -> Array:
    if width <= _MOST_COLUMNS:
        return np.arange(width)
    rows = np.random.default_rng(0).integers(len(log), size=max(8, min(256, _MOST_KEPT // width)))
    varying = np.flatnonzero(np.ptp(flat(log.observations, np.sort(rows)), axis=0))
    return subsample(varying if len(varying) else np.arange(width), _MOST_COLUMNS)


def _choose_rows(log: Dataset, most: int) -> tuple[Array, Array, Array]:
    """Rows by episode, a number for each one's run, and whether its episode begins in that run."""
    count, size = (1, len(log)) if len(log) <= most else (_STRETCHES, most // _STRETCHES)
    found, seen, read = [], -1, 0
    for number, start in enumerate(np.linspace(0, len(log) - size, count).astype(int)):
        skipped = log.episode_id[read:start]
        seen = max([seen, *(skipped[part].max() for part in arrays.chunks(skipped))])
        ids, read = np.array(log.episode_id[start : start + size]), start
        order = np.argsort(ids, kind="stable")
        found.append((start + order, ids[order] * count + number, ids[order] > seen))
    source, run, is_fresh = map(np.concatenate, zip(*found, strict=True))
    return source, run, is_fresh
