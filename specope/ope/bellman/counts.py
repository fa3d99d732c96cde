"""All that a table needs of a log, in a size that follows the states rather than the rows.

A *pair* is a state and a logged action, numbered state * k + action.
"""

from collections.abc import Iterator

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.bellman import tuning
from specope.ope.inputs import CodedLog


class TransitionCounts:
    """The distinct moves from a pair to a next state or to an ending, with their rewards.

    Attributes:
        counts: Each pair's number of rows, by their weights for censoring.
        example: A row of each pair that has one.
        mean_reward: For each pair.
        matrix: Sparse [pairs, states]: the share of a pair's rows that go on to each state,
            times their mean continuation weight.
    """

    def __init__(self, log: CodedLog) -> None:
        from scipy import sparse

        assert log.states is not None
        self._log, self._states = log, log.states
        self._end = len(log.states.keys)
        self._n_pairs = self._end * len(log.action_coder.labels)
        moves = np.zeros(0, np.int64)
        for _, pair, following, _ in self.rows():
            moves = np.union1d(moves, pair * (self._end + 1) + following)
        self._pair, self._following = np.divmod(moves, self._end + 1)
        self._rows, paid, squares, going, products, going_squares = np.zeros((6, len(moves)))
        self.example = np.zeros(self._n_pairs, np.int64)
        for index, pair, following, rewards in self.rows():
            move = np.searchsorted(moves, pair * (self._end + 1) + following)
            weights = log.censoring_weights(index)
            self._rows += np.bincount(move, weights, len(moves))
            paid += np.bincount(move, weights * rewards, len(moves))
            squares += np.bincount(move, weights * rewards**2, len(moves))
            continued = weights * (onward := log.continuation(index))
            going += np.bincount(move, continued, len(moves))
            products += np.bincount(move, continued * rewards, len(moves))
            going_squares += np.bincount(move, continued * onward, len(moves))
            self.example[pair] = index
        self._reward, self._going = paid / self._rows, going / self._rows
        # Within a move, how the continuation weight varies with the reward, and on its own.
        self._spreads = products - going * self._reward, going_squares - going * self._going
        self._reward_squares = self._by_pair((squares - paid * self._reward).clip(min=0))
        self.counts = self._by_pair(self._rows)
        self.mean_reward = self._by_pair(paid) / np.where(self.counts > 0, self.counts, 1)
        live, shares = self._following < self._end, self._rows / self.counts[self._pair]
        self.matrix = sparse.csr_array(
            ((shares * self._going)[live], (self._pair[live], self._following[live])),
            shape=(self._n_pairs, self._end),
        )

    def _by_pair(self, values: Array) -> Array:
        return np.bincount(self._pair, values, self._n_pairs)

    def pairs(self, index: Array | slice) -> Array:
        """The pair in each of these rows."""
        coder, actions = self._log.action_coder, self._log.dataset.actions
        states = self._states.current[index].astype(np.int64)
        return states * len(coder.labels) + coder.positions(actions[index])

    def following(self, index: Array | slice) -> Array:
        """The next state in each of these rows. An ending is numbered after the last state."""
        ended = self._log.dataset.terminated[index]
        return np.where(ended, self._end, self._states.following[index])

    def rows(self, size: int | None = None) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Row numbers, pairs, next states and rewards, a chunk at a time."""
        for part in slices(len(self._log), size or tuning.COUNTED_ROWS):
            rewards = self._log.rewards(part)
            yield np.arange(part.start, part.stop), self.pairs(part), self.following(part), rewards

    def backups(self, ahead: Array) -> tuple[Array, Array]:
        """Each pair's mean of r + continuation * `ahead`[s'], and the sum of squares about it."""
        means = self.mean_reward + self.matrix @ ahead
        ahead = np.append(ahead, 0.0)[self._following]
        off = self._reward + self._going * ahead - means[self._pair]
        within = ahead * (2 * self._spreads[0] + ahead * self._spreads[1])
        squares = self._reward_squares + self._by_pair(self._rows * off**2 + within)
        return means, squares.clip(min=0)
