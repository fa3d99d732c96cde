"""DoubleML's doubly robust estimate of a policy's value, on a log of one-step episodes."""

import warnings

import numpy as np

from benchmarks.noisy.problem import Rule
from specope import Dataset
from specope.data.arrays import Array


def estimate_by_doubleml(log: Dataset, policy: Rule) -> float:
    """The average potential outcome of acting as the policy does, with boosted trees and 5 folds.

    A random policy is a sum of those of its actions. A continuous action counts as the policy's
    within a band of the width that Silverman's rule gives.
    """
    states, answer = np.asarray(log.observations), policy(log.observations)
    if not log.discrete:
        band = 3**0.5 * log.actions.std(0) * len(log) ** (-1 / (4 + answer.shape[1]))
        return _outcome(log, np.c_[states, answer], (np.abs(log.actions - answer) < band).all(1))
    if (answer.max(1) == 1).all():
        return _outcome(log, np.c_[states, answer.argmax(1)], log.actions == answer.argmax(1))
    return sum(_outcome(log, states, log.actions == a, own) for a, own in enumerate(answer.T))


def _outcome(log: Dataset, inputs: Array, taken: Array, weights: Array | None = None) -> float:
    from doubleml import DoubleMLAPO, DoubleMLData
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    trees = {"max_depth": 3, "early_stopping": True, "random_state": 0}
    learners = HistGradientBoostingRegressor(**trees), HistGradientBoostingClassifier(**trees)
    np.random.seed(0)  # noqa: NPY002  DoubleML draws its folds from the global stream.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = DoubleMLData.from_arrays(inputs, np.array(log.rewards, float), taken * 1.0)
        model = DoubleMLAPO(data, *learners, treatment_level=1, weights=weights, normalize_ipw=True)
        return float(model.fit().coef[0])
