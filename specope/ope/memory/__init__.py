"""The past of an episode as part of the state, and how far a value rests on what is left out."""

from specope.ope.memory.adding import AUTO, HIDDEN_STATE, check_history, with_summaries
from specope.ope.memory.judging import HiddenState
from specope.ope.memory.replay import with_policy_memory
