"""Importance sampling of whole episodes."""

from specope.data.arrays import Array
from specope.ope.estimators.importance.episodic import EpisodicEstimator
from specope.ope.estimators.importance.weights import Weights


class ImportanceSampling(EpisodicEstimator):
    """Each episode's return, times the product of all its ratios."""

    name = "is"
    whole_episodes = True

    def terms(self, weights: Weights, payoffs: Array) -> Array:
        paths = weights.trajectories
        return weights.whole * paths.discounted(paths.follow_up * payoffs)
