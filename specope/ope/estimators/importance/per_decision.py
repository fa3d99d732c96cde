"""Per-decision importance sampling."""

from specope.data.arrays import Array
from specope.ope.estimators.importance.episodic import EpisodicEstimator
from specope.ope.estimators.importance.weights import Weights


class PerDecision(EpisodicEstimator):
    """Each reward, times the product of the ratios up to its step."""

    name = "pdis"

    def terms(self, weights: Weights, payoffs: Array) -> Array:
        return weights.trajectories.discounted(weights.so_far * payoffs)
