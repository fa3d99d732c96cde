"""A small state in place of frames or wide vectors, so that no later stage has to know of them."""

from specope.ope.representation.filtering import StateFilter
from specope.ope.representation.network import StateNetwork
from specope.ope.representation.q import ReducedQ
from specope.ope.representation.readers import Components, Keypoints
from specope.ope.representation.reduced import without_states
from specope.ope.representation.reducer import Reducer
from specope.ope.representation.reduction import (
    needs_reducing,
    on_observations,
    reduce_log,
    reducer_key,
    with_allowance,
)
