"""Features of the state, in which the marginal ratio is linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.tree import Tree, take
from specope.learn.trainer import fixed_sample
from specope.ope.estimators.importance import tuning
from specope.ope.inputs import CodedLog
from specope.ope.inputs.features import SmoothFeatures
from specope.ope.inputs.tuning import BASIS_ROWS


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


def smooth(log: CodedLog, features: SmoothFeatures) -> StateFeatures:
    dataset = log.dataset

    def following(rows: Array) -> Array:
        # The observation after an ending may be filler.
        found, live = np.zeros((len(rows), features.size)), ~dataset.terminated[rows]
        found[live] = features(take(dataset.next_observations, rows[live]))
        return found

    def of(observations: Tree) -> Callable[[Array], Array]:
        return lambda rows: features(take(observations, rows))

    return StateFeatures(
        features.size, of(dataset.observations), following, of(dataset.initial_observations)
    )


def draw_features(log: CodedLog, share: float, rng: np.random.Generator) -> SmoothFeatures:
    """With `share` of the usual number of Fourier features."""
    # Each feature adds a bias of order 1 / n, so many more than √n would outweigh the noise.
    linear, curved = (min(tuning.STATE_FEATURES, len(log) ** 0.5 / k) for k in (1, 2))
    sample = take(log.dataset.observations, fixed_sample(len(log), log.affordable(BASIS_ROWS)))
    return SmoothFeatures(log.state_coder, sample, int(linear), int(share * curved), rng)
