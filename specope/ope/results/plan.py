"""What was done to make a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """One stage that ran: its `name`, and as its `reason` a sentence on what it did and why."""

    name: str
    reason: str
