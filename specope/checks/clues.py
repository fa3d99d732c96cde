"""What should say nothing of a step's outcome, given its state and action."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from specope.checks.excerpt import Excerpt, subsample
from specope.checks.regression import products, ranks, standardised
from specope.data import history
from specope.data.arrays import Array
from specope.support.advice import Advice, Option

LAGS = 4
_MOST_COLUMNS = 12
_COMPONENTS = 6
_PRIOR_STEPS = 3  # A mean of fewer steps says little, and is shrunk.


@dataclass(frozen=True)
class Clue:
    """Columns that should predict nothing, for each sampled row.

    Attributes:
        name: That of the finding, if they do.
        what: What they are, in words.
        lag: How many steps back they look, if they are about one step.
        labels: A name for each of the first columns.
    """

    name: str
    what: str
    columns: Array
    lag: int = 0
    labels: tuple[str, ...] = ()


class Brief:
    """A few columns for a state or an action, so that a test of them has few degrees of freedom.

    Attributes:
        labels: The name of each column of `states`, or "" where it has none.
    """

    def __init__(self, rows: Excerpt) -> None:
        self._rows, some = rows, subsample(np.arange(len(rows)), 2048)
        kinds, counts = np.unique(rows.actions[some], return_counts=True)
        self._actions = kinds[np.argsort(-counts, kind="stable")[: len(kinds) - 1][:_COMPONENTS]]
        kinds = np.unique(rows.state[some])
        self._kinds = kinds[1:] if rows.states_recur and len(kinds) <= _MOST_COLUMNS else None
        varying = np.flatnonzero(np.ptp(rows.states[some], axis=0))
        centre = rows.states[some].mean(axis=0)
        axes = np.diag(1 / rows.scale)[:, varying]
        self.labels = [rows.log.column_name(int(column)) for column in rows.columns[varying]]
        if self._kinds is not None:
            self.labels = (self.labels if len(varying) == 1 else [""]) * len(self._kinds)
        elif len(varying) > _MOST_COLUMNS:
            columns = (rows.states[some] - centre) @ axes
            axes = axes @ np.linalg.eigh(columns.T @ columns)[1][:, : -_COMPONENTS - 1 : -1]
            self.labels = [""] * _COMPONENTS
        elif len(varying) <= 3:
            self.labels *= 2
        self._columns = rows.states @ axes - centre @ axes

    def states(self, at: Array) -> Array:
        """Indicators of few states, or else columns and perhaps their squares, or components."""
        if self._kinds is not None:
            return (self._rows.state[at, None] == self._kinds).astype(float)
        columns = self._columns[at]
        return np.c_[columns, columns**2] if len(self.labels) > columns.shape[1] else columns

    def actions(self, at: Array) -> Array:
        """Indicators of the commonest discrete actions, or the first numbers of another."""
        actions = self._rows.actions[at]
        if self._rows.log.discrete:
            return (actions[:, None] == self._actions).astype(float)
        return actions[:, :_COMPONENTS].astype(float)


def find_clues(rows: Excerpt, at: Array, expected: Array) -> Iterator[Clue]:
    """The clues to the rows `at`, whose expected rewards are given.

    A clue may change the effect of the present and not add to it, so it also comes times that.
    """
    brief, step = Brief(rows), rows.step[at]
    states = brief.states(at)
    now = standardised(np.c_[expected, states[:, :2], brief.actions(at)[:, :2]])

    def both(name: str, what: str, columns: Array) -> Iterator[Clue]:
        yield Clue(name, what, columns)
        yield Clue(name, what, np.c_[columns[:, :4], products(columns[:, :4], now)])

    if rows.is_start.sum() >= 10 and step.max() > 0:
        columns = np.c_[step == 0, step == step.max(), _curves(step)]
        yield from both("hidden_deadline", "the step's number", _where(step >= 0, columns))
    if not _is_sorted(rows):
        place = standardised(_curves(rows.row[at]))
        yield from both("world_changed", "a row's place in the log", place)
    if (times := rows.log.times) is not None:
        opening = rows.source[rows.heads][rows.run[at]]
        dates = _where(opening >= 0, _curves(times[opening]))
        yield from both("world_changed", "the episode's date", dates)

    breaks = np.arange(len(rows)) * (rows.first | np.roll(rows.jumps, 1))
    head = np.maximum.accumulate(breaks)[at]
    depth = at - head
    for lag in range(1, min(LAGS, int(depth.max())) + 1):
        before, known = np.maximum(at - lag, 0), depth >= lag
        earlier, actions = brief.states(before), brief.actions(before)
        # The change of a state that moves slowly would be lost beside the state itself.
        columns = _where(known, np.c_[earlier - states, actions, rows.rewards[before]])
        labels = (*brief.labels, *["the action"] * actions.shape[1], "the reward")
        what = "the row before" if lag == 1 else f"the row {lag} steps before"
        yield Clue("hidden_state", what, columns, lag, labels)
        if lag <= 2:
            past = _where(known, np.c_[earlier[:, :3], actions[:, :1]])
            yield Clue("hidden_state", what, np.c_[past, products(past, now)], lag)
    if depth.max() > 1:
        sums = np.r_[0, np.cumsum(rows.rewards - rows.rewards.mean())]
        so_far = (sums[at] - sums[head]) / np.maximum(depth, 1)
        columns = _where(depth > 0, np.c_[so_far, brief.states(head)])
        columns = np.c_[columns, products(columns[:, :3], now[:, -2:])]
        yield Clue("hidden_state", "the earlier course of the episode", columns)
        # A lasting trait that the logger saw shows in them, however noisy the rewards are.
        actions = brief.actions(np.arange(len(rows)))[:, :2]
        sums = np.cumsum(np.insert(actions - actions.mean(axis=0), 0, 0, axis=0), axis=0)
        usual = (sums[at] - sums[head]) / (depth[:, None] + _PRIOR_STEPS)
        yield Clue("hidden_state", "the mean of the earlier actions", _where(depth > 0, usual))


def add_the_past(rows: Excerpt, lag: int) -> Advice:
    """The remedy for hidden state that shows so many steps back, or if 0, at no one step."""
    auto = Option("history", "auto")
    if not lag or history.has_past(rows.log):
        return Advice("Pass `%s` when evaluating, or log what is missing.", auto)
    steps = "step" if lag == 1 else f"{lag} steps"
    return Advice(
        f"Pass `%s` when evaluating, or `%s` to add only the last {steps}.",
        auto,
        Option("history", lag),
    )


def _is_sorted(rows: Excerpt) -> bool:
    """Whether lone steps are sorted by what they hold, so that their places say nothing of time."""
    if rows.last.mean() < 0.9:
        return False
    some = subsample(np.arange(len(rows)), 8192)
    changes = np.diff(rows.rewards[some])
    if (changes >= 0).all() != (changes <= 0).all():
        return True
    pairs = rows.pair[some]
    return 0 < (pairs[1:] != pairs[:-1]).sum() < min(2 * len(np.unique(pairs)), len(some) / 3)


def _curves(values: Array) -> Array:
    """Slow cosines in the ranks of the values, and a mark for the first and the last twentieth."""
    rank, place = np.unique(ranks(values), return_inverse=True)
    cosines = np.cos((np.pi * rank[:, None] * np.arange(1, 7)).astype(np.float32))
    return np.c_[cosines, rank < 0.05, rank > 0.95].astype(float)[place]


def _where(known: Array, columns: Array) -> Array:
    """Standardised in the rows that are `known`, and 0 in the others."""
    result = np.zeros(columns.shape)
    if known.any():
        result[known] = standardised(columns[known].astype(float, copy=False))
    return result
