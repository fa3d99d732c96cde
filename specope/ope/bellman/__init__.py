"""The Bellman moment condition in given features, or in a table, and the Q that solves it."""

from specope.ope.bellman.categorical import ReturnLayers, back_up
from specope.ope.bellman.companions import Companions, companions
from specope.ope.bellman.counts import TransitionCounts
from specope.ope.bellman.final_solve import solve_on_all_rows
from specope.ope.bellman.learned import LearnedQ, value_range
from specope.ope.bellman.linear import Moments, Readout
from specope.ope.bellman.networks import (
    BlockHeads,
    Features,
    NextStateFeatures,
    StateEncoder,
    Trunk,
    new_trunk,
)
from specope.ope.bellman.projection import projected_error, stage2_loss
from specope.ope.bellman.qfunction import LACKS_ENCODER, HorizonQ, QFunction
from specope.ope.bellman.solution import Influence, Solution
from specope.ope.bellman.tabular import TabularQ
from specope.ope.bellman.tuning import WINDOW
