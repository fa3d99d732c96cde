"""Whether a log's states leave out something that its past reveals, and whether its logger saw it.

The summaries may predict the future only because the logger has a memory. So the test is of one
step, given its action, as in the checks of a log. Being few, the summaries make it far keener.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.checks import regression
from specope.checks.excerpt import Excerpt
from specope.checks.regression import Present, products, standardised
from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.history import Timeline
from specope.ope.inputs import StateCoder
from specope.ope.memory import tuning
from specope.ope.memory.past import Past, smooth_features
from specope.ope.memory.summaries import Summaries


@dataclass(frozen=True, eq=False)
class Evidence:
    """From some of a log's episodes.

    Attributes:
        after: The summaries of each position's next state, [n, d].
        is_hidden: Whether they predict a step's outcomes, given the state and the action.
        is_certain: Whether that cannot come of a poor fit to the state.
    """

    past: Past
    after: Array
    is_hidden: bool
    is_certain: bool

    @classmethod
    def of(cls, log: Dataset, coder: StateCoder | None = None) -> Self | None:
        """None if the past says nothing of the future that the observation does not."""
        if len(log) - log.n_episodes < tuning.LEAST_ROWS:
            return None
        rows = Excerpt(log)
        places = _some_episodes(rows)
        started = rows.is_start[rows.run[places]]
        timeline = Timeline(rows.source[places], rows.elapsed[places], started)
        if np.count_nonzero(timeline.elapsed) < tuning.LEAST_ROWS:
            return None
        summaries = Summaries(past := Past(log, timeline, coder))
        if not (count := min(summaries.count, 2 * tuning.MOST_SUMMARIES)):
            return None
        present = Present(rows, places[past.halves()])
        unseen, at = summaries.after(count, from_first_half=True), places.searchsorted(present.at)
        is_hidden = _predict_a_step(past, unseen, present, at)
        return cls(past, summaries.after(count), is_hidden, is_hidden and not present.is_sparse)

    def rewards_predict_actions(self) -> bool:
        """Beyond all earlier observations and actions. A logger that saw more does that."""
        past = self.past
        later = np.flatnonzero(past.timeline.elapsed > 0)
        bank, actions = np.stack([part[later - 1] for part in past.filters()], 1), past.acted[later]
        paid, others = (bank[..., k].reshape(len(later), -1) for k in (past.is_paid, ~past.is_paid))
        known = np.c_[smooth_features(past.following[later - 1]), others].astype(float)
        # Loggers are often rules with a threshold, which then lies along the fitted action.
        fitted = known @ regression.least_squares(known, actions[:, :2])
        knots = np.quantile(fitted, np.linspace(0.05, 0.95, 19), axis=0)
        known = np.c_[known, (fitted[:, None] > knots).reshape(len(later), -1)]
        both = np.c_[actions, standardised(paid.astype(float))]
        left = both - known @ regression.least_squares(known, both)
        of_actions, of_rewards = np.split(left, [actions.shape[1]], axis=1)
        z, explained, _ = regression.score(of_actions, of_rewards, len(later) - known.shape[1])
        return bool(((z > tuning.Z) & (explained > tuning.LEAST_OF_ACTION)).any())


def _some_episodes(rows: Excerpt) -> Array:
    """The places of whole episodes, and of the beginning of one more."""
    usable = np.flatnonzero(rows.source >= 0)
    turn = np.random.default_rng(0).permutation(len(rows.heads))[rows.run[usable]]
    return np.sort(usable[np.argsort(turn, kind="stable")[: tuning.TESTED_ROWS]])


def _predict_a_step(past: Past, after: Array, present: Present, at: Array) -> bool:
    now, goes_on = standardised(past.timeline.before(after)[at].astype(float)), ~past.ended[at, 0]
    paid = standardised(np.c_[past.signals[at][:, past.is_paid], past.ended[at]].astype(float))
    present.sharpen(paid[:, [0, -1]])
    residuals = np.c_[present.residuals(paid), present.residuals(past.following[at], goes_on)]
    for clue in (now, np.c_[now[:, :4], products(now[:, :4], past.acted[at, :3])]):
        z, explained, predicted = regression.score(
            residuals, present.residuals(clue), present.freedom
        )
        holds = (z > tuning.Z) & (explained > tuning.LEAST_OF_STEP)
        if holds.any():
            holds &= explained > tuning.MISFITS * present.misfit(residuals, predicted)
        if holds.any():
            return True
    return False
