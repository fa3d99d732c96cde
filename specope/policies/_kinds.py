"""Recognising the kinds of object that people pass as a policy."""

from collections.abc import Callable
from typing import Any

import torch

from specope.policies._batches import PolicyError
from specope.policies.modules import TorchPolicy


def as_function(pi: Any, name: str) -> Callable[[Any], Any]:
    """`pi` as a function of a batch of NumPy observations."""
    if isinstance(pi, torch.nn.Module):
        return TorchPolicy(pi)
    if callable(pi):
        return pi
    raise PolicyError(f"{name} must be a function of a batch of observations.")
