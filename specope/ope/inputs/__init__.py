"""The log and the policy as tensors: coding, the index of few states, batches and weights."""

from specope.ope.inputs.actions import ActionCoder
from specope.ope.inputs.batches import Batch, StateActions, chunk_size
from specope.ope.inputs.coding import StateCoder, is_image
from specope.ope.inputs.log import CodedLog
from specope.ope.inputs.scaling import Scaler
from specope.ope.inputs.states import fingerprints
from specope.ope.inputs.target import TargetPolicy, draw_positions
from specope.ope.inputs.weighted import WeightedRows
