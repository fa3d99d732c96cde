"""The weighted doubly robust estimator."""

from specope.ope.estimators.importance.doubly_robust import DoublyRobust
from specope.ope.estimators.importance.weighted_per_decision import WeightedPerDecision


class WeightedDoublyRobust(WeightedPerDecision, DoublyRobust):
    """The mean of V(s_0), plus the discounted sum of the weighted mean TD error at each time."""

    name = "wdr"
