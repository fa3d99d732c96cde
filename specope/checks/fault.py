"""What one check hands to the review."""

from collections.abc import Callable
from dataclasses import dataclass

from specope.checks.excerpt import Excerpt
from specope.data import Dataset, reloading
from specope.data.arrays import Array


@dataclass(frozen=True)
class Repair:
    """How to get the log as it should have been read, and a sentence that says what was done."""

    apply: Callable[[], Dataset]
    done: str

    @classmethod
    def dropping(cls, rows: Excerpt, dropped: Array, done: str = "They were left out.") -> "Repair":
        """Leave out some rows, which must be whole episodes or lie at their ends."""
        return cls(lambda: reloading.keep_rows(rows.log, rows.usable_without(dropped)), done)


@dataclass(frozen=True)
class Fault:
    """Something that a check saw.

    Attributes:
        name: One of `NAMES`.
        seen: Sentences on the evidence, its rows and its likely cause.
        remedy: Sentences on what the user can do.
        repair: Given if the log proves the reading, or if the value is the same in each.
        matters: False if it is too small to move a value much.
    """

    name: str
    seen: str
    remedy: str
    repair: Repair | None = None
    matters: bool = True
