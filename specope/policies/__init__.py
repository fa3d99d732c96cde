"""Policies, and adapters for the forms that they come in.

A policy is a function of a batch of observations, which it receives as NumPy arrays in the logged
structure, dtype and units. It returns probabilities [n, k] or integer actions [n] if actions are
discrete, and actions [n, m] if they are continuous. An action of several parts is returned
in its logged form. Lookup tables, torch modules, and scikit-learn,
Stable-Baselines3 and d3rlpy models are accepted as they are, and `by_name` takes a rule that is
written in the log's column names and action labels. `recurrent` makes a policy with a memory.
"""

from specope.policies.adapters import epsilon_greedy, gaussian, greedy, per_observation, softmax
from specope.policies.batches import PolicyError
from specope.policies.binding import BoundPolicy, bind
from specope.policies.d3rlpy import from_d3rlpy
from specope.policies.masks import masked
from specope.policies.modules import TorchPolicy
from specope.policies.named import by_name
from specope.policies.recurrence import recurrent
from specope.policies.sb3 import from_sb3
from specope.policies.sklearn import from_sklearn
from specope.policies.tables import TablePolicy

__all__ = [
    "BoundPolicy",
    "PolicyError",
    "TablePolicy",
    "TorchPolicy",
    "bind",
    "by_name",
    "epsilon_greedy",
    "from_d3rlpy",
    "from_sb3",
    "from_sklearn",
    "gaussian",
    "greedy",
    "masked",
    "per_observation",
    "recurrent",
    "softmax",
]
