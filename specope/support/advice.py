"""Messages that carry the options they recommend, so that each front end can spell them its way."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

_SLOT = "`%s`"


@dataclass(frozen=True)
class Option:
    """A keyword argument. With no `value` it is only named, and `...` leaves that to the reader."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        if self.value is None:
            return f"`{self.name}`"
        if isinstance(self.value, str):
            return f"`{self.name}={json.dumps(self.value, ensure_ascii=False)}`"
        return f"`{self.name}={self.value_text}`"

    @property
    def value_text(self) -> str:
        """The value, without quotes."""
        if isinstance(self.value, float):
            return f"{self.value:g}"
        return "..." if self.value is ... else str(self.value)


class Advice(str):
    """Text with one of `options`, as Python spells it, in place of each `%s` in backticks.

    `quoting` holds any messages or errors that the text repeats, whose options it carries too.
    """

    options: tuple[Option, ...]

    def __new__(cls, text: str, *options: Option, quoting: Any = ()) -> Self:
        # From the right, since a message quotes a user's words before it advises.
        opening, *rest = str(text).rsplit(_SLOT, len(options))
        filled = (f"{option}{after}" for option, after in zip(options, rest, strict=True))
        advice = super().__new__(cls, opening + "".join(filled))
        advice.options = (*options, *options_in([text, quoting]))
        return advice


class AdvisedError(ValueError):
    """An error whose message is made as `Advice` is."""

    def __init__(self, text: str = "", *options: Option, quoting: Any = ()) -> None:
        super().__init__(Advice(text, *options, quoting=quoting))

    @property
    def options(self) -> tuple[Option, ...]:
        """The options that the message recommends or blames, each with a `name` and a `value`."""
        return options_in(self)


def options_in(found: Any) -> tuple[Option, ...]:
    """The options of a message, of an error and its causes, or of all in nested lists and dicts."""
    if isinstance(found, BaseException):
        found = [found.args, found.__cause__]
    if isinstance(found, Mapping):
        found = list(found.values())
    if isinstance(found, list | tuple):
        return tuple(dict.fromkeys(option for part in found for option in options_in(part)))
    return found.options if isinstance(found, Advice) else ()
