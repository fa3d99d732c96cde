"""Weighted importance sampling of whole episodes."""

from specope.data.arrays import Array
from specope.ope.estimators.importance.episodic import EpisodicEstimator
from specope.ope.estimators.importance.weights import Weights


class WeightedImportanceSampling(EpisodicEstimator):
    """The mean of the returns, weighted by the product of each episode's ratios."""

    name = "wis"
    whole_episodes = True

    def terms(self, weights: Weights, payoffs: Array) -> Array:
        paths, scaled = weights.trajectories, weights.whole / (weights.whole.mean() or 1.0)
        returns = paths.discounted(paths.follow_up * payoffs)
        value = (scaled * returns).mean()
        return value + scaled * (returns - value)
