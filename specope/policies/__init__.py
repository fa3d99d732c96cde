"""Policies, and adapters for the forms that they come in."""

from specope.policies._batches import PolicyError
from specope.policies.binding import BoundPolicy, bind
from specope.policies.modules import TorchPolicy

__all__ = ["BoundPolicy", "PolicyError", "TorchPolicy", "bind"]
