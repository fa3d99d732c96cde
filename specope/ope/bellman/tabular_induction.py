"""A table's values when only so many steps count."""

from typing import Any, NamedTuple

import numpy as np

from specope.data.arrays import Array
from specope.learn.recursion import Induction
from specope.ope.bellman import tuning
from specope.ope.bellman.counts import TransitionCounts


class Stage(NamedTuple):
    """A table at one knot of an induction. With no horizon, one stage stands for all steps.

    Attributes:
        visits: The discounted number of visits to each state that this stage stands for.
        q: For each pair.
        ahead: The discounted value of each next state.
        prior: What each pair's Q was shrunk towards.
    """

    visits: Array
    q: Array
    ahead: Array
    prior: Array


def induct_table(
    transitions: TransitionCounts,
    average: Any,
    start: Array,
    trust: Array,
    learned: Array,
    gamma: float,
    horizon: int,
) -> tuple[Induction, list[Stage], Array]:
    """The induction, its stages, and each fit's Q with all the steps left, [pairs, M].

    Args:
        average: Sparse [states, pairs]: the policy.
        trust: Each pair's weight on its own rows.
        learned: The loop's Q, [pairs, M].
    """
    from scipy import sparse

    moves = transitions.matrix
    induction = Induction(gamma * (average @ sparse.diags(trust) @ moves).tocsr(), horizon)
    visits, stages = iter(induction.visits(start)), []
    q, knots = np.zeros_like(learned), set(induction.knots)
    for h in range(1, induction.steps + 1):
        ahead = gamma * (average @ q)
        backups = transitions.mean_reward[:, None] + moves @ ahead
        prior = _prior(transitions.counts, len(start), backups, learned)
        q = trust[:, None] * backups + (1 - trust[:, None]) * prior
        if h in knots:
            stages.append(Stage(next(visits), q.mean(1), ahead.mean(1), prior.mean(1)))
    return induction, stages, q


def _prior(counts: Array, n_states: int, backups: Array, learned: Array) -> Array:
    """What to expect of a rare pair's backup, [pairs, M].

    The learned Q knows of no horizon. So the backups are regressed on it, and on those of the
    other actions in the same state.
    """
    seen = counts > 0
    if counts.min() >= tuning.COMMON_PAIR:
        return backups
    weights = np.minimum(counts, tuning.COMMON_PAIR)
    shares = (weights / weights.sum())[:, None]
    mean = (shares * backups).sum(0)

    def of_others(values: Array) -> Array:
        by_state = values.reshape(n_states, -1, values.shape[1])
        return (by_state.sum(1, keepdims=True) - by_state).reshape(values.shape)

    others = of_others(counts[:, None] * (backups - mean)) / (of_others(counts[:, None]) + 1)
    x = np.stack([learned.T, others.T], 2)
    x -= shares.T @ x
    weighted = (x * shares).transpose(0, 2, 1)
    slopes = np.linalg.pinv(weighted @ x, 1e-8, hermitian=True) @ weighted @ backups.T[..., None]
    return (mean + (x @ slopes)[..., 0].T).clip(backups[seen].min(0), backups[seen].max(0))
