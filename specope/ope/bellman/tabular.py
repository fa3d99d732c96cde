"""One policy's values in a table of states and actions.

Q of a pair is the mean of its backups, shrunk towards the learned Q where the pair is rare.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from specope.data.arrays import Array
from specope.learn.linear import Solver
from specope.learn.recursion import LARGEST_DISCOUNT
from specope.ope.bellman import tuning
from specope.ope.bellman.counts import TransitionCounts
from specope.ope.bellman.learned import LearnedQ
from specope.ope.bellman.solution import Influence, Solution
from specope.ope.bellman.tabular_induction import Stage, induct_table
from specope.ope.inputs import TargetPolicy
from specope.ope.results import StartValues
from specope.ope.uncertainty import REPLICATES, scatter, signs


class TabularQ:
    """Q and V in the Markov chain that a policy makes of the logged transitions.

    Attributes:
        q: [pairs, M].
        v: [states, M].
        start: The share of the starts in each state.
    """

    def __init__(self, transitions: TransitionCounts, target: TargetPolicy) -> None:
        from scipy import sparse

        log = target.log
        assert log.states is not None
        assert target.table is not None
        self._transitions, self._target, self._pi = transitions, target, target.table
        self._initial, (n_states, k) = log.states.initial, self._pi.shape
        self._gamma = min(log.gamma, LARGEST_DISCOUNT)
        self._average = sparse.csr_array(
            (self._pi.ravel(), (np.arange(n_states).repeat(k), np.arange(self._pi.size)))
        )
        self.start = np.bincount(self._initial, minlength=n_states) / len(self._initial)
        self._trust = np.zeros(0)
        # The first backups come from the plain table, in which an unseen pair is worth 0.
        self._solve((transitions.counts > 0).astype(float), np.zeros((self._pi.size, 1)))

    @property
    def prior_share(self) -> float:
        """The discounted chance that the learned Q supplies the rest of an episode's return."""
        return float(self._occupancy @ (1 - self._trust))

    def backups(self) -> tuple[Array, Array]:
        """Each pair's mean backup, and its rows' sum of squares about that."""
        return self._transitions.backups(self._gamma * self.v.mean(1))

    def shrink_to(self, prior: Array) -> None:
        """Solve anew with the learned Q [pairs, M].

        By empirical Bayes, a pair's weight on its n rows is n / (n + noise / residual variance).
        """
        counts = self._transitions.counts
        noise, residual_variance = self._variances(*self.backups(), prior.mean(1))
        strength = noise / residual_variance * (1 - counts / tuning.COMMON_PAIR).clip(min=0)
        self._solve(counts / np.maximum(counts + strength, 1e-12), prior)

    def _variances(self, means: Array, squares: Array, prior: Array) -> tuple[float, float]:
        """The variance of a row's backup about its pair's mean, and of that about the prior."""
        counts = self._transitions.counts
        rare = (counts > 0) & (counts < tuning.COMMON_PAIR)
        freedom = np.maximum(counts - 1, 0)
        pool = rare if freedom[rare].sum() >= 30 else counts > 0
        noise = squares[pool].sum() / max(freedom[pool].sum(), 1)
        # The learned Q was fitted to these very rows, so it misses by more than it seems to.
        excess = (means - prior)[pool] ** 2 - noise / np.maximum(counts[pool], 1)
        return noise, max(np.mean(excess), noise / 4, 1e-12)

    def _solve(self, trust: Array, prior: Array) -> None:
        from scipy import sparse

        moves = self._transitions.matrix
        if not np.array_equal(trust, self._trust):
            chain = self._average @ sparse.diags(trust) @ moves
            self._system = Solver(sparse.identity(len(self.start)) - self._gamma * chain)
            self._visits = self._system(self.start, True)
            self._occupancy = self._average.T @ self._visits
        self._trust, self._prior = trust, prior
        paid = (trust * self._transitions.mean_reward)[:, None] + (1 - trust)[:, None] * prior
        self.v = np.stack([self._system(column, False) for column in (self._average @ paid).T], 1)
        self.q = paid + self._gamma * trust[:, None] * (moves @ self.v)

    def _hidden_variance(self, squares: Array, noise: float) -> Array:
        """The noise that a rare pair's few rows happen not to show, judged by its state's."""
        freedom, k = np.maximum(self._transitions.counts - 1, 0), self._pi.shape[1]
        by_pair = squares / np.maximum(freedom, 1)
        by_state = squares.reshape(-1, k).sum(1) + tuning.VARIANCE_ROWS * noise
        by_state /= freedom.reshape(-1, k).sum(1) + tuning.VARIANCE_ROWS
        return (
            (by_state.repeat(k) - by_pair).clip(min=0)
            * tuning.COMMON_PAIR
            / (freedom + tuning.COMMON_PAIR)
        )

    def solution(self, learned: LearnedQ) -> Solution:
        """Under a horizon, backward induction takes over from the loop's table."""
        discount, q, v = self._target.log.discount, self.q.mean(1), self.v.mean(1)
        if discount.horizon is None:
            stage = Stage(self._visits, q, self._gamma * v, self._prior.mean(1))
            return self._solution(learned, self.q, [stage], lambda e: self._system(e[0], False))
        table = self._transitions, self._average, self.start, self._trust, self._prior
        induction, stages, q = induct_table(*table, discount.gamma, discount.horizon)
        return replace(
            self._solution(learned, q, stages, induction.propagate),
            knots=induction.knots,
            at_knots=[(learned.readout, stage.q.reshape(self._pi.shape)) for stage in stages],
        )

    def _solution(
        self,
        learned: LearnedQ,
        each: Array,
        stages: Sequence[Stage],
        propagate: Callable[..., Array],
    ) -> Solution:
        """`each` is each fit's Q. `propagate` carries the stages' errors to the states' values."""
        counts, target, k = self._transitions.counts, self._target, self._pi.shape[1]
        visits = np.stack([stage.visits for stage in stages])
        occupancies, errors = visits @ self._average, [self._errors(stage) for stage in stages]
        occupancy, influence = occupancies.sum(0), Influence(target.log)
        # Shrinking takes no noise away here, since the learned Q saw the same rows.
        w = occupancy / np.where(counts > 0, counts, 1)
        shares = occupancies / np.where(occupancy != 0, occupancy, 1)
        for index, pair, following, rewards in self._transitions.rows():
            deviations, going = np.zeros(len(index)), target.log.continuation(index)
            for share, error in zip(shares, errors, strict=True):
                deviations += share[pair] * error.of_rows(pair, following, rewards, going)
            influence.add(index, w[pair] * target.log.censoring_weights(index), deviations)

        draws = 0.0
        if target.random:
            qs = np.stack([stage.q.reshape(-1, k) for stage in stages])
            variances = (self._pi * (qs - (self._pi * qs).sum(2, keepdims=True)) ** 2).sum(2)
            draws = float(np.square((visits * np.sqrt(variances)).sum(0)).sum()) / target.draws
        v = self._average @ each
        fit_values = self.start @ v
        uncertainty = influence.uncertainty(v.mean(1)[self._initial]).plus(
            draws,
            fits=scatter(fit_values, fit_values.mean()),
            hidden=(occupancies * [error.hidden for error in errors]).sum(0),
            unseen=np.array([(occupancies * [error.unseen for error in errors]).sum()]),
            prior=(occupancies * [error.prior for error in errors]).sum(0),
        )
        return Solution(
            float(fit_values.mean()),
            learned,
            learned.readout,
            fit_values,
            uncertainty,
            influence,
            horizon=float(visits.sum()),
            unsupported=float(visits.sum(0) @ target.unsupported),
            unseen=occupancy * (counts == 0),
            table=each.mean(1).reshape(-1, k),
            table_ratio=(w * (counts > 0) * counts.sum() / (w @ counts or 1.0)).reshape(-1, k),
            starts=partial(self._starts, v, errors, propagate),
        )

    def _errors(self, stage: Stage) -> "_Errors":
        counts = self._transitions.counts
        means, squares = self._transitions.backups(stage.ahead)
        noise, residual_variance = self._variances(means, squares, stage.prior)
        hidden = (counts > 0) * self._hidden_variance(squares, noise) / np.maximum(counts, 1)
        return _Errors(
            ahead=np.append(stage.ahead, 0.0),
            means=means,
            stretch=np.sqrt(counts / np.maximum(counts - 1, 1)),
            hidden=np.sqrt(hidden),
            prior=(1 - self._trust) * np.sqrt(residual_variance),
            unseen=(counts == 0) * stage.q[counts > 0].std() / 2,
        )

    def _starts(
        self, v: Array, errors: Sequence["_Errors"], propagate: Callable[..., Array]
    ) -> StartValues:
        """Each start's value, with replicates of its error by the wild bootstrap."""
        from scipy import sparse

        log, counts, (n_states, k) = self._target.log, self._transitions.counts, self._pi.shape
        # A last column counts the steps at which Q is a guess.
        moved = np.zeros((len(errors), n_states, REPLICATES + 1), np.float32)
        moved[..., -1] = self._average @ (counts == 0) + self._target.unsupported
        by_pair = signs(np.arange(len(counts) + 1), stream=1)
        for change, error in zip(moved, errors, strict=True):
            change[:, :-1] = self._average * np.hypot(error.hidden, error.prior) @ by_pair[:-1]
            change[:, :-1] += np.outer(self._average @ error.unseen, by_pair[-1])
        chance, rng = tuning.REPLICATED_ROWS / counts.clip(min=1e-9), np.random.default_rng(0)
        w = self._pi.ravel() / counts.clip(min=1e-9) / np.sqrt(chance.clip(max=1))
        for rows in self._transitions.rows(1 << 16):
            kept = rng.random(len(rows[0])) < chance[rows[1]]
            index, pair, following, rewards = (column[kept] for column in rows)
            noise, sizes = signs(log.cluster[index]), w[pair] * log.censoring_weights(index)
            places, shape = (pair // k, np.arange(len(pair) + 1)), (n_states, len(pair))
            going = log.continuation(index)
            for change, error in zip(moved, errors, strict=True):
                deviations = np.float32(sizes * error.of_rows(pair, following, rewards, going))
                change[:, :-1] += sparse.csc_array((deviations, *places), shape) @ noise
        states, place = np.unique(self._initial, return_inverse=True)
        found, values = propagate(moved)[states], v.mean(1)
        fits = (v - values[:, None])[states] / np.sqrt(v.shape[1])
        return StartValues(values[self._initial], place, found[:, :-1], fits, found[:, -1])


class _Errors(NamedTuple):
    """How far each pair's Q may be off at one stage.

    Attributes:
        stretch: Deviations from a pair's own mean are too small by this, and 0 for a single row.
        hidden: From noise that its rows happen not to show.
        prior: From the learned Q that it was shrunk to.
        unseen: From having no row. All such pairs may be off in the same direction.
    """

    ahead: Array
    means: Array
    stretch: Array
    hidden: Array
    prior: Array
    unseen: Array

    def of_rows(self, pair: Array, following: Array, rewards: Array, going: Array) -> Array:
        return (rewards + going * self.ahead[following] - self.means[pair]) * self.stretch[pair]
