"""The least value in a chain that Tan's marginal sensitivity model allows at each step.

Where the logger took an action, with propensity e, the log shows what follows it. Where it did not,
what would have followed may differ by a likelihood ratio from 1 / odds to odds. The worst such
ratio is `odds` on the worst share 1 / (1 + odds) of a cell's backups, and 1 / odds on the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from specope.data.arrays import Array
from specope.learn.linear import Solver
from specope.learn.recursion import LARGEST_DISCOUNT
from specope.ope.decisions.chain import Chain

_ROUNDS, _TOLERANCE = 30, 1e-6  # Of policy iteration, which mostly ends within five.


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The least expected return, in the log's `unit`. Its negative, for `sign` -1, is the greatest.

    Attributes:
        sign: Multiplies the rewards. At 0 only `extra` is paid.
        probabilities: Of each node's options, [m, o]. What they lack of 1 ends the episode.
        extra: What each node pays at a given step, [m].
    """

    chain: Chain
    odds: float
    sign: int
    probabilities: Array = field(repr=False)
    extra: Callable[[int], Array | float] = lambda step: 0.0

    @classmethod
    def of(cls, chain: Chain, odds: float, sign: int) -> "WorstCase":
        return cls(chain, odds, sign, chain.moves.probabilities)

    @cached_property
    def value(self) -> float:
        return float(self._values(0, self._q[0])[self.chain.moves.starts].mean())

    def option_q(self, step: int) -> Array:
        """[m, o]."""
        return self._option_q(step, self._q[step])

    def _option_q(self, step: int, q: Array) -> Array:
        chain = self.chain
        return q[chain.option_cell] + self.sign * chain.option_offsets.dot(chain.slopes(step))

    def _values(self, step: int, q: Array) -> Array:
        """Of the nodes, given the cells' `q`."""
        return np.einsum("mo,mo->m", self.probabilities, self._option_q(step, q)) + self.extra(step)

    def _backups(self, step: int, q_after: Array | None) -> Array:
        """Of the rows, each as if it lay at the centre of its cell."""
        chain, moves = self.chain, self.chain.moves
        paid = self.sign * (moves.rewards - chain.offsets.dot(chain.slopes(step)))
        if q_after is None:
            return paid
        after = step if chain.horizon is None else step + 1
        return paid + chain.gamma * self._values(after, q_after)[moves.following]

    def _worst(self, backups: Array) -> tuple[Array, Array]:
        """The rows' worst weights, which sum to 1 in a cell, and the backup where they drop."""
        chain, odds, counts = self.chain, self.odds, self.chain.counts
        order = np.argsort(chain.cell + (backups - backups.min()) / (2 * np.ptp(backups) or 1))
        firsts, rank = counts.cumsum() - counts, np.empty(len(order))
        rank[order] = np.arange(len(order)) - firsts.repeat(counts)
        edge = counts / (1 + odds)
        ratio = 1 / odds + (odds - 1 / odds) * (edge[chain.cell] - rank).clip(0, 1)
        taken = chain.propensity[chain.cell]
        weights = (taken + (1 - taken) * ratio) / counts[chain.cell]
        return weights, backups[order[firsts + edge.astype(np.int64)]]

    def _solve(self, weights: Array, paid: Array, transposed: bool = False) -> Array:
        """x = paid + gamma P x for the cells, by way of the nodes if those are fewer."""
        from scipy import sparse

        chain, (m, o), cells = self.chain, self.probabilities.shape, len(self.chain.counts)
        weights = weights * min(chain.gamma, LARGEST_DISCOUNT)
        move = sparse.csr_array((weights, (chain.cell, chain.moves.following)), (cells, m))
        places = np.arange(m).repeat(o), chain.option_cell.ravel()
        act = sparse.csr_array((self.probabilities.ravel(), places), (m, cells))
        if transposed:
            move, act = act.T, move.T
        if cells <= m:
            return Solver(sparse.identity(cells) - move @ act)(paid)
        return paid + move @ Solver(sparse.identity(m) - act @ move)(act @ paid)

    @cached_property
    def _q(self) -> list[Array]:
        """The cells' worst values at each step, or for every step if there is no horizon."""
        chain = self.chain
        if chain.horizon is not None:
            found: list[Array] = []
            for step in reversed(range(chain.horizon)):
                backups = self._backups(step, found[-1] if found else None)
                found.append(np.bincount(chain.cell, self._worst(backups)[0] * backups))
            return found[::-1]
        q = np.zeros(len(chain.counts))
        paid, weights = self._backups(0, q), 1 / chain.counts[chain.cell]
        for _ in range(_ROUNDS):
            before, q = q, self._solve(weights, np.bincount(chain.cell, weights * paid))
            if self.odds == 1 or np.abs(q - before).max() <= _TOLERANCE * np.abs(q).max():
                break
            weights = self._worst(self._backups(0, q))[0]
        return [q]

    @cached_property
    def influence(self) -> Array:
        """Each cluster's part in the sampling error of `value`, and then each propensity's."""
        chain, moves, log = self.chain, self.chain.moves, self.chain.moves.target.log
        m, cells, taken = len(self.probabilities), len(chain.counts), chain.propensity
        nodes: Array = np.bincount(moves.starts, minlength=m) / len(moves.starts)
        by_row, by_cell = np.zeros(len(chain.cell)), np.zeros(cells)
        after = self._q if chain.horizon is None else [*self._q[1:], None]
        for step, (q, q_after) in enumerate(zip(self._q, after, strict=True)):
            backups = self._backups(step, q_after)
            weights, edge = self._worst(backups)
            arriving = (nodes[:, None] * self.probabilities).ravel()
            visits = np.bincount(chain.option_cell.ravel(), arriving, cells)
            if chain.horizon is None:
                visits = self._solve(weights, visits, transposed=True)
            part = weights * (backups - edge[chain.cell]) + ((edge - q) / chain.counts)[chain.cell]
            by_row += visits[chain.cell] * part
            by_cell += visits * (q - chain.means(backups))
            nodes = chain.gamma * np.bincount(moves.following, visits[chain.cell] * weights, m)
        starts = (self._values(0, self._q[0])[moves.starts] - self.value) / len(moves.starts)
        clusters = np.bincount(log.cluster[moves.index], by_row, log.n_clusters)
        clusters += np.bincount(moves.start_cluster, starts, log.n_clusters)
        return np.r_[clusters, by_cell * taken / np.sqrt(chain.counts * (1 - taken) + 1e-12)]


def worst_gap(low: WorstCase, high: WorstCase) -> WorstCase:
    """The least that one policy earns beyond another, from its `low` and the other's `high`.

    As long as both take the same action, they meet the same outcome, however it is confounded.
    Where they part, one has its worst value and the other its best.
    """
    shared = np.minimum(low.probabilities, high.probabilities)

    def parting(step: int) -> Array:
        return np.sum(
            [(case.probabilities - shared) * case.option_q(step) for case in (low, high)], (0, 2)
        )

    return WorstCase(low.chain, low.odds, 0, shared, parting)
