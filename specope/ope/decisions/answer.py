"""What the answers of this package share."""

from dataclasses import dataclass, field
from typing import Any

from specope.ope.results import Comparison, PolicyValue
from specope.ope.results.shown import Shown


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer(Shown):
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

    def _trust(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("reliable", "warnings", "doubts", "notes")}
