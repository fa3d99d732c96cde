"""Weighted per-decision importance sampling."""

from specope.data.arrays import Array
from specope.ope.estimators.importance.episodic import EpisodicEstimator
from specope.ope.estimators.importance.weights import Weights


class WeightedPerDecision(EpisodicEstimator):
    """The discounted sum of the weighted mean reward at each time."""

    name = "wpdis"

    def terms(self, weights: Weights, payoffs: Array) -> Array:
        paths = weights.trajectories
        paid = weights.so_far / weights.means[paths.time] * payoffs
        by_time = paths.by_time(paths.along * paid) / paths.n
        # An episode moves each time's mean by its weight times its distance from that mean.
        return by_time.sum() + paths.discounted(paid) - weights.summed(by_time / weights.means)
