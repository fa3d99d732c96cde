"""How far a policy's value would move if the state held more of the past.

The Bellman equation is solved twice by LSTD, in the same features of the state and of summaries of
the past. The first solve has only the state's guess at those. Both share their rows and most of
their misfit, so their gap is steadier than either.
"""

from typing import NamedTuple

import numpy as np
from torch.nn.functional import one_hot

from specope.checks.regression import least_squares, products
from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.data.history import Timeline
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import StateActions, TargetPolicy
from specope.ope.memory import tuning
from specope.ope.memory.past import Components, smooth_features


class Movement(NamedTuple):
    """In the units of the rewards."""

    size: float
    stderr: float


def movement(target: TargetPolicy, timeline: Timeline, after: Array) -> Movement:
    """`after` holds the summaries of the next state of each position in the `timeline`."""
    log, size = target.log, target.log.affordable(len(after))
    timeline, after = Timeline(*(column[:size] for column in timeline)), after[:size]
    rows, now = target.rows(timeline.rows), timeline.before(after)
    blocks = one_hot(rows.blocks, log.action_coder.n_blocks).float()
    taken = StateActions(rows.states, blocks, rows.codes[:, None])
    starts = target.starts[log.tensor(fixed_sample(len(target.starts), 4096)).long()]
    features = _Features(to_array(rows.states), now, log.action_coder.n_blocks)
    rewards, weights = to_array(rows.rewards), log.censoring_weights(timeline.rows)[:, None]

    def solve(sees_past: bool) -> tuple[float, Array]:
        """The value, and each cluster's influence on it."""

        def of(choices: StateActions, summaries: Array) -> Array:
            return features(choices, summaries if sees_past else None)

        start = of(starts, np.zeros((len(starts), now.shape[1]), np.float32)).mean(0)
        instruments, differences = np.empty((2, len(rows), len(start)), np.float32)
        system = tuning.TEST_RIDGE * len(rows) * np.eye(len(start))
        for part in slices(len(rows), 4096):
            instruments[part] = (here := of(taken[part], now[part])) * weights[part]
            differences[part] = here - log.gamma * of(rows.next[part], after[part])
            system += instruments[part].T @ differences[part]
        q = np.linalg.solve(system, rewards @ instruments)
        ratios = instruments @ np.linalg.solve(system.T, start).astype(np.float32)
        errors = rewards - differences @ q.astype(np.float32)
        return float(start @ q), np.bincount(log.cluster[timeline.rows], ratios * errors)

    (plain, plain_noise), (richer, noise) = solve(False), solve(True)
    stderr = float(np.linalg.norm(noise - plain_noise))
    return Movement((richer - plain) * log.unit, stderr * log.unit)


class _Features:
    """Linear in the state and the summaries, and smooth in a few components of both."""

    def __init__(self, states: Array, summaries: Array, blocks: int) -> None:
        self._whole = Components(states, tuning.STATE_COLUMNS * 2 // max(blocks, 2))
        linear = self._linear(states).astype(float)
        self._fit = least_squares(linear, summaries).astype(np.float32)
        # The summaries say what matters in a wide state, so they lead its components.
        weights = np.repeat([1.0, 4.0], [linear.shape[1], summaries.shape[1]])
        few = max(int(tuning.TEST_COMPONENTS / blocks**0.5), 2)
        self._brief = Components(np.c_[linear, summaries], few, weights)
        self._fourier = tuning.TEST_FEATURES // blocks

    def _linear(self, states: Array) -> Array:
        return np.insert(self._whole(states), 0, 1, axis=1)

    def __call__(self, choices: StateActions, summaries: Array | None) -> Array:
        """The mean over the choices. With no `summaries`, the state's guess at them stands in."""
        linear, codes = self._linear(to_array(choices.states)), to_array(choices.codes)
        both = np.c_[linear, linear @ self._fit if summaries is None else summaries]
        brief, draws = self._brief(both), []
        for draw in codes.swapaxes(0, 1)[:2, :, : tuning.STATE_COLUMNS]:
            inputs = np.c_[brief, draw[:, : tuning.ACTED]]
            these, those = np.triu_indices(inputs.shape[1])
            fourier = smooth_features(inputs, self._fourier)[:, 1 + inputs.shape[1] :]
            draws.append(np.c_[both, draw, fourier, inputs[:, these] * inputs[:, those] / 2])
        return products(to_array(choices.probabilities), np.mean(draws, 0))
