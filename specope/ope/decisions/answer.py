"""What the answers of this package share."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from specope import outlets
from specope.ope.results import Comparison, PolicyValue

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer:
    """Figures that rest on an evaluation, and keep its doubts.

    Attributes:
        result: That evaluation.
        reliable: False if there is any reason to doubt them. `doubts` then says why.
        warnings: Plain sentences: the `doubts`, then the `notes`.
        notes: What was assumed or repaired, which casts no doubt.
    """

    result: PolicyValue | Comparison = field(repr=False)
    reliable: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)

    @property
    def level(self) -> float:
        """That of every interval."""
        return self.result.level

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(sentence for sentence in self.warnings if sentence not in self.notes)

    @property
    def verdict(self) -> str:
        return "reliable" if self.reliable else "NOT reliable"

    def summary(self) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """A matplotlib figure. No window is opened."""
        return outlets.presentation().plot(self)

    def report(self, path: str | os.PathLike[str], *evidence: object) -> None:
        """Write the report of the evaluation, with these figures and any further `evidence`."""
        outlets.presentation().write_report(self, path, *evidence)

    def _repr_html_(self) -> str:
        return outlets.presentation().notebook_html(self)

    def _trust(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("reliable", "warnings", "doubts", "notes")}
