"""The doubly robust last step: Q's TD errors, weighted by a ratio that is learned apart from Q."""

from specope.ope.correction.doubly_robust import DoublyRobust, doubly_robust
from specope.ope.correction.weight import Correction
