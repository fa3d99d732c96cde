"""Fixed features of a state, in which the logger's marks value function is solved for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.tree import Tree, take
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import CodedLog, fingerprints
from specope.ope.inputs.features import SmoothFeatures
from specope.ope.logged import tuning

# From states to [n, p], dense or sparse. The first feature is a constant.
Features = Callable[[Tree], Any]


def choose_features(log: CodedLog, rng: np.random.Generator) -> tuple[Features, Array]:
    """Indicators where a few states make up the log, or else smooth ones. Also the rows to use."""
    index = fixed_sample(len(log), log.affordable(tuning.ROWS))
    sample = take(log.dataset.observations, index)
    prints, lost = fingerprints(sample), log.dataset.unfollowed
    if lost is not None:
        prints = np.r_[
            prints, fingerprints(take(lost.observations, slice(0, None, len(log) // len(index))))
        ]
    keys, counts = np.unique(prints, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: tuning.MOST_STATES]
    if counts[common][counts[common] > 1].sum() >= tuning.COMMON_SHARE * len(prints):
        index = fixed_sample(len(log), log.affordable(tuning.ROWS_OF_FEW_STATES))
        return _indicators(np.sort(keys[common])), index
    count = min(len(index) // tuning.ROWS_A_FEATURE, tuning.MOST_FEATURES)
    linear = min(max(count // 2, 1), log.state_coder.width)
    return SmoothFeatures(log.state_coder, sample, linear, max(count - linear, 1), rng), index


def _indicators(keys: Array) -> Features:
    from scipy import sparse

    def features(states: Tree) -> Any:
        prints = fingerprints(states)
        n, place = len(prints), np.searchsorted(keys, prints).clip(max=len(keys) - 1)
        marks = sparse.csr_array((keys[place] == prints, place, np.arange(n + 1)), (n, len(keys)))
        return sparse.hstack([sparse.csr_array(np.ones((n, 1))), marks], "csr", np.float64)

    return features
