"""A model learned from the log, the rollouts of a policy in it, and how the log covers them."""

from specope.ope.simulator.cloning import ClonedPolicy
from specope.ope.simulator.coverage import Coverage
from specope.ope.simulator.model import can_simulate
from specope.ope.simulator.outcomes import OutcomeModel
from specope.ope.simulator.rollouts import Rollouts
from specope.ope.simulator.simulation import Simulator
from specope.ope.simulator.training import regress
from specope.ope.simulator.tuning import ESTIMATOR, GUIDE
from specope.ope.simulator.weights import Weights, restore
