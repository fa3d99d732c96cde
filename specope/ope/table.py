"""The solve in indicator features, for logs with few states and discrete actions.

A *pair* is a state and a logged action, numbered state * k + action. Q of a pair is the mean of
its backups, shrunk towards the learned Q where the pair is rare.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from specope.data.tree import take
from specope.ope import linear
from specope.ope.coding import Array, chunks, to_array
from specope.ope.estimate import Estimate
from specope.ope.linear import Readout
from specope.ope.loop import Iterate, Learned
from specope.ope.networks import Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session
from specope.ope.source import Source
from specope.ope.uncertainty import Influence, scatter

# A pair logged this often stands on its own rows alone.
_COMMON = 10
# The learned Q is smooth: its regression is shrunk as by this many rows of each action.
_PRIOR_ROWS = 20
_VARIANCE_ROWS = 4
_MOST_FOR_DENSE = 2000
# At gamma 1, a policy that never ends would make the system singular.
_LARGEST_DISCOUNT = 1 - 1e-10


class TableUpdate:
    """The loop's update where states are few. `conclude` turns the last one into an estimate."""

    def __init__(self, session: Session, source: Source) -> None:
        from scipy import sparse

        log, target = session.log, source.target
        assert log.states is not None
        assert target.table is not None
        self.log, self.source, self.states, self.pi = log, source, log.states, target.table
        dataset, (n_states, k) = log.dataset, self.pi.shape
        self.gamma = min(log.gamma, _LARGEST_DISCOUNT)
        self.pair = self.states.current * k + log.action_coder.positions(dataset.actions)
        self.counts = np.bincount(self.pair, minlength=self.pi.size)
        self.rewards, self.live = dataset.rewards / log.unit, ~dataset.terminated
        self.mean_reward = self._pair_means(self.rewards)
        pairs = self.pair[self.live]
        self.transitions = sparse.csr_array(
            (1 / self.counts[pairs], (pairs, self.states.following[self.live])),
            shape=(self.pi.size, n_states),
        )
        self.average = sparse.csr_array(
            (self.pi.ravel(), (np.arange(n_states).repeat(k), np.arange(self.pi.size)))
        )
        self.start = np.bincount(self.states.initial, minlength=n_states) / len(self.states.initial)
        self.v = np.zeros((n_states, 1))
        self.trust: Array | None = None

    def _pair_means(self, values: Array) -> Array:
        return np.bincount(self.pair, values, self.pi.size) / np.maximum(self.counts, 1)

    def __call__(self, trunk: Trunk, rows: Rows, q: Tensor, backup: Tensor) -> Iterate:
        if self.trust is None:
            # The first backups come from the plain table, in which an unseen pair is worth 0.
            self._solve((self.counts > 0).astype(float), np.zeros((self.pi.size, trunk.n_fits)))
        index = to_array(rows.index)
        readout = self._regress(trunk, rows, self._backups(index))
        self.prior = self._on_pairs(trunk, readout)
        self._solve(self._trust(), self.prior)
        assert self.trust is not None
        following = self.v[self.states.following[index]] * self.live[index, None]
        return Iterate(
            q=self.log.tensor(self.q[self.pair[index]].T),
            following=self.log.tensor(following.T),
            values=self.start @ self.v,
            readout=readout,
            exact=float(self.occupancy @ (1 - self.trust)) < 1e-4,
        )

    def _backups(self, index: Array | slice) -> Array:
        following = self.v.mean(1)[self.states.following[index]] * self.live[index]
        return self.rewards[index] + self.gamma * following

    def _regress(self, trunk: Trunk, rows: Rows, backups: Array) -> Readout:
        k, y = self.log.action_coder.n_blocks, self.log.tensor(backups.clip(*self.log.bounds))
        basis = linear.whiten(trunk, rows, self.source.width(rows, trunk.width, 1, 10**6))
        fits, w = trunk.n_fits, basis.weight.shape[2]
        c = y.new_zeros((fits, k, w, w), dtype=torch.float64)
        target = c.new_zeros((fits, k, w))
        for block, part in rows.runs():
            features = basis(trunk(rows.states[part], rows.codes[part]))
            c[:, block] += features.mT @ features
            target[:, block] += y[part] @ features
        return basis.then(linear.regress(c, target, _PRIOR_ROWS))

    def _on_pairs(self, trunk: Trunk, readout: Readout) -> Array:
        """The learned Q, [pairs, M]."""
        log, coder, parts = self.log, self.log.action_coder, []
        for part in chunks(self.states.observations, 2048):
            states = log.tensor(log.state_coder(take(self.states.observations, part)))
            labels = coder.labels[:1] if coder.in_blocks else coder.labels
            codes = [log.tensor(coder.codes(np.full(len(states), label))) for label in labels]
            parts.append(torch.cat([readout(trunk(states, code)) for code in codes], -1))
        values = to_array(torch.cat(parts, 1).double().nan_to_num())
        return values.reshape(trunk.n_fits, -1).T.clip(*log.bounds)

    def _trust(self) -> Array:
        """Each pair's weight on its own rows, by empirical Bayes: n / (n + noise / miss)."""
        backups, counts = self._backups(slice(None)), self.counts
        means = self._pair_means(backups)
        rare = (counts > 0) & (counts < _COMMON)
        squares = self._pair_means((backups - means[self.pair]) ** 2) * counts
        pool = rare if (counts[rare] - 1).sum() >= 30 else counts > 0
        self.noise = squares[pool].sum() / max((counts[pool] - 1).sum(), 1)
        misses = (means - self.prior.mean(1))[pool] ** 2
        # The learned Q was fitted to these very rows, so it misses by more than it seems to.
        self.miss = max(np.mean(misses - self.noise / counts[pool]), self.noise / 4, 1e-12)
        strength = self.noise / self.miss * (1 - counts / _COMMON).clip(min=0)
        return counts / np.maximum(counts + strength, 1e-12)

    def _solve(self, trust: Array, prior: Array) -> None:
        from scipy import sparse

        if self.trust is None or not np.array_equal(trust, self.trust):
            chain = self.average @ sparse.diags(trust) @ self.transitions
            self._system = _solver(sparse.identity(len(self.start)) - self.gamma * chain)
            self.visits = self._system(self.start, True)
            self.occupancy = self.average.T @ self.visits
        self.trust = trust
        paid = (trust * self.mean_reward)[:, None] + (1 - trust)[:, None] * prior
        self.v = np.stack([self._system(column, False) for column in (self.average @ paid).T], 1)
        self.q = paid + self.gamma * trust[:, None] * (self.transitions @ self.v)

    def _hidden_variance(self, deviations: Array) -> Array:
        """The noise that a rare pair's few rows happen not to show, judged by its state's."""
        counts, k = self.counts, self.pi.shape[1]
        own, freedom = self._pair_means(deviations**2), np.maximum(counts - 1, 0)
        by_state = (own * freedom).reshape(-1, k).sum(1) + _VARIANCE_ROWS * self.noise
        by_state /= freedom.reshape(-1, k).sum(1) + _VARIANCE_ROWS
        return (by_state.repeat(k) - own).clip(min=0) * _COMMON / (freedom + _COMMON)

    def conclude(self, learned: Learned) -> Estimate:
        assert self.trust is not None
        counts, target, k = self.counts, self.source.target, self.pi.shape[1]
        q, v = self.q.mean(1), self.v.mean(1)
        backups = self._backups(slice(None))
        # Deviations from a pair's own mean are too small by this factor, and 0 for a single row.
        deviations = backups - self._pair_means(backups)[self.pair]
        deviations *= np.sqrt(counts / np.maximum(counts - 1, 1))[self.pair]
        # Shrinking takes no noise away here, since the learned Q saw the same rows.
        w = self.occupancy / np.maximum(counts, 1)
        influence = Influence(self.log)
        influence.add(np.arange(len(self.log)), w[self.pair], deviations)

        draws = 0.0
        if target.random:
            variances = (self.pi * (q.reshape(-1, k) - v[:, None]) ** 2).sum(1)
            draws = float(self.visits**2 @ variances) / target.draws
        fit_values, unseen = self.start @ self.v, self.occupancy * (counts == 0)
        uncertainty = influence.uncertainty(v[self.states.initial]).plus(
            draws,
            fits=scatter(fit_values, fit_values.mean()),
            hidden=w * np.sqrt(counts * self._hidden_variance(deviations)),
            unseen=np.array([unseen.sum() * q[counts > 0].std() / 2]),
            prior=self.occupancy * (1 - self.trust) * np.sqrt(self.miss),
        )
        return Estimate(
            float(fit_values.mean()),
            learned,
            learned.readout,
            fit_values,
            uncertainty,
            influence,
            horizon=float(self.visits.sum()),
            unsupported=float(self.visits @ target.unsupported),
            unseen=unseen,
            table=q.reshape(-1, k),
        )


def _solver(matrix: object) -> Callable[[Array, bool], Array]:
    """Solves matrix x = b, or its transpose, for a sparse matrix I - gamma P."""
    from scipy import linalg, sparse
    from scipy.sparse.linalg import lgmres, splu

    system = sparse.csc_array(matrix)
    if system.shape[0] <= _MOST_FOR_DENSE:
        factors = linalg.lu_factor(system.toarray())
        return lambda b, transposed: linalg.lu_solve(factors, b, trans=int(transposed))

    def solve(b: Array, transposed: bool) -> Array:
        # A chain that mixes well fills a factorisation in but suits Krylov steps, and vice versa.
        own = system.T if transposed else system
        x, failed = lgmres(own, b, rtol=1e-10, atol=0.0, maxiter=50)
        return splu(own.tocsc()).solve(b) if failed else x

    return solve
