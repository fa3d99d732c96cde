"""What a check of a log reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """Something in a log that contradicts the way it was read, or an assumption of the methods.

    Attributes:
        name: The check that found it, which is also the name by which it is overruled.
        message: What was seen and where, the likely cause, and the option that fixes it.
        serious: Whether it makes every result from this log unreliable. A finding that was
            repaired or overruled is not serious.
    """

    name: str
    message: str
    serious: bool

    def __str__(self) -> str:
        return self.message
