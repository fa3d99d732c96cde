"""One policy's values in a table of states and actions.

Q of a pair is the mean of its backups, shrunk towards the learned Q where the pair is rare.
"""

from collections.abc import Callable

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman import tuning
from specope.ope.bellman.counts import TransitionCounts
from specope.ope.bellman.learned import LearnedQ
from specope.ope.bellman.solution import Influence, Solution
from specope.ope.inputs import TargetPolicy
from specope.ope.uncertainty import scatter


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
        self._gamma = min(log.gamma, tuning.LARGEST_DISCOUNT)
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

        A pair's weight on its own n rows is n / (n + noise / miss), by empirical Bayes.
        """
        (means, squares), counts = self.backups(), self._transitions.counts
        rare = (counts > 0) & (counts < tuning.COMMON_PAIR)
        freedom = np.maximum(counts - 1, 0)
        pool = rare if freedom[rare].sum() >= 30 else counts > 0
        self._noise = squares[pool].sum() / max(freedom[pool].sum(), 1)
        misses = (means - prior.mean(1))[pool] ** 2
        # The learned Q was fitted to these very rows, so it misses by more than it seems to.
        excess = misses - self._noise / np.maximum(counts[pool], 1)
        self._miss = max(np.mean(excess), self._noise / 4, 1e-12)
        strength = self._noise / self._miss * (1 - counts / tuning.COMMON_PAIR).clip(min=0)
        self._solve(counts / np.maximum(counts + strength, 1e-12), prior)

    def _solve(self, trust: Array, prior: Array) -> None:
        from scipy import sparse

        moves = self._transitions.matrix
        if not np.array_equal(trust, self._trust):
            chain = self._average @ sparse.diags(trust) @ moves
            self._system = _solver(sparse.identity(len(self.start)) - self._gamma * chain)
            self._visits = self._system(self.start, True)
            self._occupancy = self._average.T @ self._visits
        self._trust = trust
        paid = (trust * self._transitions.mean_reward)[:, None] + (1 - trust)[:, None] * prior
        self.v = np.stack([self._system(column, False) for column in (self._average @ paid).T], 1)
        self.q = paid + self._gamma * trust[:, None] * (moves @ self.v)

    def _hidden_variance(self, squares: Array) -> Array:
        """The noise that a rare pair's few rows happen not to show, judged by its state's."""
        freedom, k = np.maximum(self._transitions.counts - 1, 0), self._pi.shape[1]
        own = squares / np.maximum(freedom, 1)
        by_state = squares.reshape(-1, k).sum(1) + tuning.VARIANCE_ROWS * self._noise
        by_state /= freedom.reshape(-1, k).sum(1) + tuning.VARIANCE_ROWS
        return (
            (by_state.repeat(k) - own).clip(min=0)
            * tuning.COMMON_PAIR
            / (freedom + tuning.COMMON_PAIR)
        )

    def solution(self, learned: LearnedQ) -> Solution:
        counts, target, k = self._transitions.counts, self._target, self._pi.shape[1]
        q, v = self.q.mean(1), self.v.mean(1)
        (means, squares), ahead = self.backups(), np.append(self._gamma * v, 0.0)
        # Deviations from a pair's own mean are too small by this factor, and 0 for a single row.
        stretch = np.sqrt(counts / np.maximum(counts - 1, 1))
        # Shrinking takes no noise away here, since the learned Q saw the same rows.
        w = self._occupancy / np.where(counts > 0, counts, 1)
        influence = Influence(target.log)
        for index, pair, following, rewards in self._transitions.rows():
            deviations = (rewards + ahead[following] - means[pair]) * stretch[pair]
            influence.add(index, w[pair] * target.log.censoring_weights(index), deviations)

        draws = 0.0
        if target.random:
            variances = (self._pi * (q.reshape(-1, k) - v[:, None]) ** 2).sum(1)
            draws = float(self._visits**2 @ variances) / target.draws
        fit_values, unseen = self.start @ self.v, self._occupancy * (counts == 0)
        uncertainty = influence.uncertainty(v[self._initial]).plus(
            draws,
            fits=scatter(fit_values, fit_values.mean()),
            hidden=self._occupancy
            * np.sqrt((counts > 0) * self._hidden_variance(squares) / np.maximum(counts, 1)),
            unseen=np.array([unseen.sum() * q[counts > 0].std() / 2]),
            prior=self._occupancy * (1 - self._trust) * np.sqrt(self._miss),
        )
        return Solution(
            float(fit_values.mean()),
            learned,
            learned.readout,
            fit_values,
            uncertainty,
            influence,
            horizon=float(self._visits.sum()),
            unsupported=float(self._visits @ target.unsupported),
            unseen=unseen,
            table=q.reshape(-1, k),
        )


def _solver(matrix: object) -> Callable[[Array, bool], Array]:
    """Solves matrix x = b, or its transpose, for a sparse matrix I - gamma P."""
    from scipy import linalg, sparse
    from scipy.sparse.linalg import lgmres, splu

    system = sparse.csc_array(matrix)
    if system.shape[0] <= tuning.MOST_FOR_DENSE:
        factors = linalg.lu_factor(system.toarray())
        return lambda b, transposed: linalg.lu_solve(factors, b, trans=int(transposed))

    def solve(b: Array, transposed: bool) -> Array:
        # A chain that mixes well fills a factorisation in but suits Krylov steps, and vice versa.
        own = system.T if transposed else system
        x, failed = lgmres(own, b, rtol=1e-10, atol=0.0, maxiter=50)
        return splu(own.tocsc()).solve(b) if failed else x

    return solve
