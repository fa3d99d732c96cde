"""Features of the state, in which the marginal ratio is linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.tree import Tree, take
from specope.ope.estimators.importance import tuning
from specope.ope.inputs import CodedLog
from specope.ope.inputs.censoring import few_columns


@dataclass(frozen=True, eq=False)
class StateFeatures:
    """Each function maps row numbers [n] to a matrix [n, size], which may be sparse."""

    size: int
    current: Callable[[Array], Any]
    following: Callable[[Array], Any]
    initial: Callable[[Array], Any]


def indicators(log: CodedLog) -> StateFeatures:
    """One for each numbered state."""
    from scipy import sparse

    states = log.states
    assert states is not None
    table = sparse.csr_array(sparse.identity(len(states.keys)))

    def of(numbers: Array) -> Callable[[Array], Any]:
        return lambda rows: table[numbers[rows]]

    return StateFeatures(
        table.shape[0], of(states.current), of(states.following), of(states.initial)
    )


def random_features(log: CodedLog, share: float, rng: np.random.Generator) -> StateFeatures:
    """A constant, the coded state, and `share` of the usual number of random hinges."""
    dataset = log.dataset
    # Each feature adds a bias of order 1 / n, so many more than √n would outweigh the noise.
    most = int(min(tuning.STATE_FEATURES, len(log) ** 0.5))
    count = int(share * min(tuning.STATE_FEATURES, len(log) ** 0.5 / 2))
    anchors = take(dataset.observations, np.sort(rng.integers(len(log), size=count + 1)))
    anchors = few_columns(log.state_coder, anchors)[:count]
    width = anchors.shape[1]
    count *= width > 0
    slopes = rng.normal(size=(width, count)) / max(width, 1) ** 0.5
    offsets = -np.einsum("kp,pk->k", anchors[:count], slopes)
    linear = np.eye(width) if width <= most else rng.normal(size=(width, most)) / width**0.5

    def of(observations: Tree, skipped: Array | None = None) -> Callable[[Array], Array]:
        def features(rows: Array) -> Array:
            x = few_columns(log.state_coder, take(observations, rows))
            if skipped is not None:  # The observation after an ending may be filler.
                x[skipped[rows]] = 0
            return np.hstack([np.ones((len(x), 1)), x @ linear, (x @ slopes + offsets).clip(0)])

        return features

    return StateFeatures(
        1 + linear.shape[1] + count,
        of(dataset.observations),
        of(dataset.next_observations, dataset.terminated),
        of(dataset.initial_observations),
    )
