"""Fixed features of a state, in which the logger's own value function is solved for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows
from specope.data.tree import Tree, take
from specope.ope.inputs import CodedLog, fingerprints
from specope.ope.inputs.censoring import few_columns
from specope.ope.logged import tuning

# From states to [n, p], dense or sparse. The first feature is a constant.
Features = Callable[[Tree], Any]


def choose_features(log: CodedLog, rng: np.random.Generator) -> tuple[Features, Array]:
    """Indicators where a few states make up the log, and else waves. Also the rows to use."""

    def rows(most: int) -> Array:
        return np.sort(rng.choice(len(log), min(most, len(log)), replace=False))

    sample = take(log.dataset.observations, index := rows(log.affordable(tuning.ROWS)))
    prints, lost = fingerprints(sample), log.dataset.unfollowed
    if lost is not None:
        prints = np.r_[
            prints, fingerprints(take(lost.observations, slice(0, None, len(log) // len(index))))
        ]
    keys, counts = np.unique(prints, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: tuning.MOST_STATES]
    if counts[common][counts[common] > 1].sum() >= tuning.COMMON_SHARE * len(prints):
        return _indicators(np.sort(keys[common])), rows(log.affordable(tuning.ROWS_OF_FEW_STATES))
    return _waves(log, sample, rng), index


def _indicators(keys: Array) -> Features:
    from scipy import sparse

    def features(states: Tree) -> Any:
        prints = fingerprints(states)
        n, place = len(prints), np.searchsorted(keys, prints).clip(max=len(keys) - 1)
        own = sparse.csr_array((keys[place] == prints, place, np.arange(n + 1)), (n, len(keys)))
        return sparse.hstack([sparse.csr_array(np.ones((n, 1))), own], "csr", np.float64)

    return features


def _waves(log: CodedLog, sample: Tree, rng: np.random.Generator) -> Features:
    """The states' principal components, and random Fourier features of them at several scales."""

    def coded(states: Tree) -> Array:
        parts = [few_columns(log.state_coder, take(states, part)) for part in chunks(states)]
        return np.concatenate(parts, dtype=np.float64)

    count = min(n_rows(sample) // tuning.ROWS_A_FEATURE, tuning.MOST_FEATURES)
    points = coded(take(sample, slice(None, None, max(n_rows(sample) // 5000, 1))))
    centre = points.mean(0)
    axes = np.linalg.svd(points - centre, full_matrices=False)[2][: max(count // 2, 1)].T
    spread = np.sqrt(((points - centre) @ axes).var(0).sum()) or 1.0
    scales = np.geomspace(*tuning.FREQUENCIES, max(count - axes.shape[1], 1))
    waves = rng.standard_normal((axes.shape[1], len(scales))) * scales / spread
    phases = rng.uniform(0, 2 * np.pi, len(scales))

    def features(states: Tree) -> Array:
        if not n_rows(states):
            return np.zeros((0, 1 + sum(waves.shape)))
        plain = (coded(states) - centre) @ axes
        # Short waves are made smaller, so that the ridge prefers smooth values.
        curved = np.cos(plain @ waves + phases) / (1 + scales)
        return np.hstack([np.ones((len(plain), 1)), plain, curved])

    return features
