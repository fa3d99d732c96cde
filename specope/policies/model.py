"""What the adapters for other libraries' agents have in common."""

import sys
from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` without the import: no instance can exist until its module is loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


class ModelPolicy(ABC):
    """A trained agent as a function of logged observations.

    Attributes:
        discrete: Whether its actions are labels.
        can_sample: Whether it may act differently with `deterministic=False`.
    """

    discrete: bool
    can_sample: bool

    @abstractmethod
    def __call__(self, observations: Any) -> NDArray[Any]:
        """Probabilities [n, k], or continuous actions [n, m] in the environment's units."""

    @abstractmethod
    def scores(self, observations: Any) -> NDArray[Any]:
        """The Q-values or logits [n, k] behind a discrete agent's choice."""
