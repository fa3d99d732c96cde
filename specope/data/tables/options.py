"""What a caller may say about a table that the table does not say itself."""

import difflib
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

from specope.data.errors import DataError


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options of `read_table`, which describes them. None leaves a choice to the reader."""

    observations: Any = None
    actions: Any = None
    rewards: Any = None
    next_observations: Any = None
    terminated: Any = None
    truncated: Any = None
    episode_id: Any = None
    step: Any = None
    stream: Any = None
    is_first: Any = None
    time_limit: int | None = None
    episodes_end: str | None = None
    step_size: float | str | None = None
    discrete: bool | None = None
    action_labels: Any = None
    action_space: Any = None
    initial_observations: Any = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def parse(cls, options: dict[str, Any]) -> Self:
        """Check the names and the values of keyword arguments."""
        known = [field.name for field in fields(cls)]
        for name in sorted(options.keys() - set(known)):
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean `{close[0]}`?" if close else f"They take {', '.join(known)}."
            raise DataError(f"Tables have no option `{name}`. {hint}")
        return cls(**options)

    @property
    def labels(self) -> list[str]:
        """The names of the actions, in the order of their numbers."""
        given = self.action_labels or ()
        return [
            str(name).strip() for name in (given.split(",") if isinstance(given, str) else given)
        ]

    def __post_init__(self) -> None:
        limit, size, delimiter = self.time_limit, self.step_size, self.delimiter
        rules = {
            "time_limit": (isinstance(limit, Integral) and limit > 0, "a number of steps"),
            "step_size": (
                size == "any" or (isinstance(size, Real) and float(size) > 0),
                'a positive number or "any"',
            ),
            "episodes_end": (
                self.episodes_end in ("terminated", "truncated"),
                '"terminated" or "truncated"',
            ),
            "discrete": (self.discrete in (True, False), "true or false"),
            "decimal": (self.decimal in (".", ","), '"." or ","'),
            "delimiter": (
                isinstance(delimiter, str)
                and len(delimiter.encode()) == 1
                and delimiter not in '"\r\n\0',
                'one character, such as ";"',
            ),
            "encoding": (isinstance(self.encoding, str), 'a name such as "cp1252"'),
            "action_labels": (
                isinstance(self.action_labels, str | list | tuple),
                "a list of the actions' names",
            ),
        }
        for name, (holds, wanted) in rules.items():
            if getattr(self, name) is not None and not holds:
                raise DataError(f"`{name}` is {getattr(self, name)!r}, but must be {wanted}.")
