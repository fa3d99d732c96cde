"""What a caller may say about a table that the table does not say itself."""

import difflib
import re
from collections.abc import Sized
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

from specope.data.errors import DataError
from specope.data.names import Labels, to_labels
from specope.support.advice import Option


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
    propensities: Any = None
    instruments: Any = None
    outcomes: Any = None
    action_features: Any = None
    mask: Any = None
    lengths: Any = None
    n_envs: int | None = None
    time_limit: int | None = None
    episodes_end: str | None = None
    step_size: float | str | None = None
    day_first: bool | None = None
    one_step: bool | None = None
    episodes_span_files: bool | None = None
    missing: str | None = None
    categories: Any = None
    observation_names: Any = None
    discrete: bool | None = None
    action_name: str | None = None
    action_labels: Any = None
    action_space: Any = None
    initial_observations: Any = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    one_hot: bool = False  # Not for callers: the table's maker stores discrete actions so.

    @classmethod
    def parse(cls, options: dict[str, Any]) -> Self:
        """Check the names and the values of keyword arguments."""
        known = [field.name for field in fields(cls) if field.name != "one_hot"]
        for name in sorted(options.keys() - set(known)):
            close = difflib.get_close_matches(name, known, n=1)
            hint = "Did you mean `%s`?" if close else f"They take {', '.join(known)}."
            raise DataError(f"Tables have no option `%s`. {hint}", *map(Option, [name, *close]))
        return cls(**options)

    @property
    def labels(self) -> Labels | None:
        """The labels of the actions, in the order of their numbers."""
        given = self.action_labels
        if isinstance(given, str):
            given = [name.strip() for name in given.split(",")]
            if all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in given):
                given = [int(name) for name in given]
            elif all(re.fullmatch(r"-?[0-9]{1,18}(\.[0-9]+)?", name) for name in given):
                given = [float(name) for name in given]
        return None if given is None else to_labels(given, "action_labels")

    def __post_init__(self) -> None:
        limit, size, delimiter = self.time_limit, self.step_size, self.delimiter
        rules = {
            "time_limit": (isinstance(limit, Integral) and limit > 0, "a number of steps"),
            "n_envs": (isinstance(self.n_envs, Integral) and self.n_envs > 0, "a number above 0"),
            "step_size": (
                size == "any" or (isinstance(size, Real) and float(size) > 0),
                'a positive number or "any"',
            ),
            "episodes_end": (
                self.episodes_end in ("terminated", "truncated"),
                '"terminated" or "truncated"',
            ),
            "missing": (self.missing == "carry", '"carry"'),
            "observation_names": (isinstance(self.observation_names, Sized), "a list of names"),
            "decimal": (self.decimal in (".", ","), '"." or ","'),
            "delimiter": (
                isinstance(delimiter, str)
                and len(delimiter.encode()) == 1
                and delimiter not in '"\r\n\0',
                'one character, such as ";"',
            ),
            "encoding": (isinstance(self.encoding, str), 'a name such as "cp1252"'),
            "action_labels": (
                isinstance(self.action_labels, Sized),
                "a list of the actions' names",
            ),
        }
        for name in ("discrete", "day_first", "one_step", "episodes_span_files"):
            rules[name] = (getattr(self, name) in (True, False), "true or false")
        for name, (holds, wanted) in rules.items():
            if getattr(self, name) is not None and not holds:
                raise DataError(
                    f"`%s` is {getattr(self, name)!r}, but must be {wanted}.", Option(name)
                )
