"""A finite MDP as a twin, with exact values by dynamic programming."""

import numpy as np
from numpy.random import Generator

from specope.envs.twins import Array, Step


class FiniteMDP:
    """s states and k actions, where the reward depends on the state arrived in.

    Args:
        transitions: The distribution of the next state, [s, k, s].
        arrival_rewards: The reward for entering each state, [s].
        start: The distribution of the first state, [s].
        terminal: The states that end an episode, [s].
    """

    def __init__(
        self, transitions: Array, arrival_rewards: Array, start: Array, terminal: Array
    ) -> None:
        from scipy import sparse

        self.n_actions: int = transitions.shape[1]
        self.arrival_rewards, self.start, self.terminal = arrival_rewards, start, terminal
        self._moves = sparse.csr_array(transitions.reshape(-1, len(start)))

    def reset(self, n: int, rng: Generator) -> Array:
        return rng.choice(len(self.start), (1, n), p=self.start)

    def observe(self, state: Array) -> Array:
        return state[0]

    def step(self, state: Array, actions: Array, rng: Generator) -> Step:
        # Each row sums to 1, so row i owns the stretch from i to i + 1 of the running total.
        rows, bounds = state[0] * self.n_actions + actions, self._moves.indptr
        entries = np.searchsorted(self._moves.data.cumsum(), rows + rng.random(len(rows)))
        arrived = self._moves.indices[entries.clip(bounds[rows], bounds[rows + 1] - 1)]
        return arrived[None].astype(np.int64), self.arrival_rewards[arrived], self.terminal[arrived]

    def value(self, policy: Array, gamma: float) -> float:
        """The expected discounted return of action probabilities [s, k]."""
        return float(self.start @ self._state_values(policy, gamma))

    def best_policy(self, gamma: float, preference: Array, sign: int = 1) -> Array:
        """The deterministic policy [s, k] that maximises `sign` times the return.

        Among equally good actions it takes the one with the largest `preference` [s, k].
        """
        policy, previous = preference, None
        while previous is None or not np.array_equal(policy, previous):
            onward = gamma * ~self.terminal * self._state_values(policy, gamma)
            q = sign * (self._moves @ (self.arrival_rewards + onward)).reshape(policy.shape)
            best = q >= q.max(axis=1, keepdims=True) - 1e-9
            choice = np.where(best, preference, -1).argmax(axis=1)
            policy, previous = np.eye(self.n_actions)[choice], policy
        return policy

    def _state_values(self, policy: Array, gamma: float) -> Array:
        k = self.n_actions
        chain = sum(policy[:, [a]] * self._moves[a::k].toarray() for a in range(k))
        system = np.eye(len(policy)) - gamma * chain * ~self.terminal
        return np.linalg.solve(system, chain @ self.arrival_rewards)
