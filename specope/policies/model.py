"""What the adapters for other libraries' agents have in common."""

import sys
from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray

NEEDS_MASKS = (
    "was trained with action masks, and would take forbidden actions without them. Pass "
    "specope.policies.masked(model, allowed), where allowed(observations) gives the masks."
)


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` without the import: no instance can exist until its module is loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


class ModelPolicy(ABC):
    """A trained agent as a function of logged observations.

    Attributes:
        discrete: Whether its actions are labels.
        can_sample: Whether it may act differently with `deterministic=False`.
        sizes: If its action has several discrete parts, how many values each can take.
        needs_masks: Whether it can act only inside `masked`.
        notes: Sentences for the result.
    """

    discrete: bool
    can_sample: bool
    sizes: tuple[int, ...] | None = None
    needs_masks = False
    notes: tuple[str, ...] = ()

    @abstractmethod
    def __call__(self, observations: Any) -> Any:
        """Probabilities [n, k], or other actions [n, m] in the environment's units."""

    @abstractmethod
    def scores(self, observations: Any) -> NDArray[Any]:
        """The Q-values or logits [n, k] behind a discrete agent's choice."""

    def distribution(self, observations: Any) -> Any:
        """The torch distribution of its actions where that is known, and otherwise its answer."""
        return self(observations)
