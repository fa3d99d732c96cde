"""What cut-off episodes would have gone on to earn, by least-squares temporal differences.

The log follows the very policy whose V is wanted, so no action, weight or overlap enters. A step
with no logged successor did not end its episode: its next value is that of the survivors like it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import take
from specope.learn.linear import Solver, dense
from specope.learn.recursion import recursion
from specope.ope.inputs import CodedLog
from specope.ope.logged import tuning
from specope.ope.logged.episodes import Followed
from specope.ope.logged.features import choose_features


@dataclass(frozen=True, eq=False)
class Remainder:
    """In the log's `unit`. A mean is one over all start states.

    Attributes:
        values: The discounted rest of each cut-off episode.
        at_starts: V of each start state, which has no use for the returns that were seen.
        rows: The rows of the log that the solve used.
        weights: How much the mean of `values` moves with each one's reward.
        influence: Each cluster's part in the error of that mean.
        novel: The discounted share of the starts that are cut off in a state unlike the log's.
    """

    values: Array
    at_starts: Array
    rows: Array
    weights: Array
    influence: Array
    novel: float


class _Chain:
    """The moments of the logged steps in the `features`, and the recursion for V's coefficients.

    Attributes:
        survival: Takes those to the coefficients of the next state's V, given that there is one.
    """

    def __init__(self, log: CodedLog, gamma: float, rng: np.random.Generator) -> None:
        from scipy import sparse

        dataset, self._gamma = log.dataset, gamma
        self.features, self.rows = features, rows = choose_features(log, rng)
        self._live = ~dataset.terminated[rows]
        self._now = now = features(take(dataset.observations, rows))
        following = features(take(dataset.next_observations, rows[self._live]))
        self._next = sparse.diags_array(log.continuation(rows[self._live])) @ following
        self._rewards, self.clusters = dataset.rewards[rows] / log.unit, log.cluster[rows]
        self._lost, self._lost_rewards = now[:0], np.zeros(0)
        if (lost := dataset.unfollowed) is not None:
            lost = lost.rows(np.flatnonzero(rng.random(len(lost.rewards)) < len(rows) / len(log)))
            self._lost, self._lost_rewards = features(lost.observations), lost.rewards / log.unit
            alone = lost.episode_id < 0
            clusters = np.where(alone, log.n_clusters + alone.cumsum() - 1, lost.episode_id)
            self.clusters = np.r_[self.clusters, clusters]

        ridge = tuning.RIDGE if isinstance(now, np.ndarray) else tuning.RIDGE_OF_FEW_STATES
        penalty, survivors = (
            ridge * np.diag(np.r_[1e-6, np.ones(now.shape[1] - 1)]),
            now[self._live],
        )
        self._lost_gram, onward = (
            _products(self._lost, self._lost),
            _products(survivors, self._next),
        )
        self._among_survivors = Solver(_products(survivors, survivors) + penalty)
        self._regress = Solver(_products(now, now) + self._lost_gram + penalty)
        self.survival = self._among_survivors(onward)
        self.step = gamma * self._regress(onward + self._lost_gram @ self.survival)
        self.paid = self._regress(now.T @ self._rewards + self._lost.T @ self._lost_rewards)

    def influence(
        self, stages: Iterable[tuple[Array, Array, Array]], uses: Iterable[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """The weight of each of `rows` in an estimate, and each step's part in its error.

        Args:
            stages: V's coefficients, those one step later, and the estimate's gradient in `paid`.
            uses: Coefficients whose `survival` the estimate takes, and its gradient in that.
        """
        now, lost, gamma, uses = self._now, self._lost, self._gamma, list(uses)
        weights, moved = np.zeros((2, len(self.rows)))
        lost_moved = np.zeros(len(self._lost_rewards))
        for theta, ahead, visits in stages:
            ratio, errors = self._regress(visits), self._rewards - now @ theta
            errors[self._live] += gamma * (self._next @ ahead)
            weights += (w := now @ ratio)
            moved += w * errors
            guess = gamma * self.survival @ ahead - theta
            lost_moved += (lost @ ratio) * (self._lost_rewards + lost @ guess)
            uses.append((gamma * ahead, self._lost_gram @ ratio))
        for ahead, gradient in uses:
            if gradient.any():
                surprise = self._next @ ahead - (now @ (self.survival @ ahead))[self._live]
                moved[self._live] += (now @ self._among_survivors(gradient))[self._live] * surprise
        return weights, np.r_[moved, lost_moved]

    def novel(self, states: Any, survived: Array) -> Array:
        """Whether each is unlike the states of followed steps, whose leverage is at most 1."""
        solves = self._among_survivors, self._regress
        leverages = (np.ravel((states * solve(dense(states.T)).T).sum(1)) for solve in solves)
        return np.where(survived, *leverages) > 2


def estimate_remainder(
    log: CodedLog, followed: Followed, gamma: float, horizon: int | None, rng: np.random.Generator
) -> Remainder:
    chain = _Chain(log, gamma, rng)
    n, steps = len(followed.returns), followed.steps[followed.cut]
    # A column for the episodes that stopped in their last state, and one for those that survived.
    discounts = followed.left[:, None] * np.c_[~followed.survived, followed.survived]
    values, uses = np.zeros(len(steps)), list[tuple[Array, Array]]()

    def value(theta: Array, chosen: Array) -> Array:
        """Fill in the `values` of some episodes, and give the gradient of their mean in `theta`."""
        gradients = np.zeros((len(theta), 2))
        for part in slices(len(chosen), tuning.ROWS):
            cut = chosen[part]
            ends = chain.features(take(followed.states, cut))
            values[cut] = ((ends @ np.c_[theta, chain.survival @ theta]) * discounts[cut]).sum(1)
            gradients += ends.T @ discounts[cut] / n
        uses.append((theta, gradients[:, 1]))
        return gradients[:, 0] + gradients[:, 1] @ chain.survival

    flow, entering = recursion(chain.step, horizon), {}
    left = ((horizon or np.inf) - steps).clip(max=flow.steps)
    for h, theta in enumerate(flow.values(chain.paid)):
        if len(chosen := np.flatnonzero(left == h)):
            entering[h] = value(theta, chosen)
    visits = flow.visits_from(lambda h: entering.get(h, 0.0))
    stages = zip(*flow.at_knots(chain.paid), visits, strict=True)

    weights, moved = chain.influence(stages, uses)
    starts, probes = log.dataset.initial_observations, rng.permutation(len(steps))[: tuning.PROBES]
    novel = chain.novel(chain.features(take(followed.states, probes)), followed.survived[probes])
    return Remainder(
        values,
        np.concatenate([chain.features(take(starts, p)) @ theta for p in slices(n, tuning.ROWS)]),
        chain.rows,
        weights,
        np.bincount(chain.clusters, moved, log.n_clusters),
        float(np.mean(discounts[probes].sum(1) * novel)) * len(steps) / n,
    )


def _products(left: Any, right: Any) -> Array:
    return dense(left.T @ right)
