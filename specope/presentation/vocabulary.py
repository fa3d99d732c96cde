"""The reader's words for a reward's unit, an episode and a step, and amounts in those words."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, Self

from specope.presentation import markup
from specope.support.advice import AdvisedError, Option

_MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Noun:
    """Both forms are HTML."""

    one: str
    many: str

    @classmethod
    def of(cls, given: Any, option: str) -> Self:
        """From a word, whose plural is then the regular English one, or a word and its plural."""
        forms = list(given) if isinstance(given, list | tuple) else [given]
        if len(forms) not in (1, 2) or not all(isinstance(f, str) and f.strip() for f in forms):
            raise AdvisedError(
                f"`%s` is {given!r:.60}, but must be a word, or a word and its plural.",
                Option(option),
            )
        one = forms[0].strip()
        return cls(markup.name(one), markup.name(forms[1].strip() if forms[1:] else _plural(one)))

    def count(self, n: int) -> str:
        return f"{n:,} {self.one if n == 1 else self.many}"


_EPISODE, _STEP = Noun("episode", "episodes"), Noun("step", "steps")


@dataclass(frozen=True)
class Vocabulary:
    """Its methods give HTML. `unit` is plain text, which pictures need."""

    unit: str = ""
    episode: Noun = _EPISODE
    step: Noun = _STEP
    long_run: bool = False

    @property
    def each(self) -> Noun:
        """What an amount is for, and what the size of a log is counted in."""
        return self.step if self.long_run else self.episode

    @classmethod
    def of(cls, unit: Any = None, episode: Any = None, step: Any = None) -> Self:
        if not isinstance(unit, str | None):
            raise AdvisedError(
                f'`%s` is {unit!r:.60}, but must be text, such as "$" or "kWh".', Option("unit")
            )
        return cls(
            (unit or "").strip(),
            _EPISODE if episode is None else Noun.of(episode, "episode"),
            _STEP if step is None else Noun.of(step, "step"),
        )

    def amount(self, value: float, interval: tuple[float, float], *, signed: bool = False) -> str:
        """A currency's sign goes before the number, and any other unit after it."""
        sign, digits = _signed(_rounded(value, interval), signed)
        if self._is_currency:
            return f"{sign}{markup.name(self.unit)}{digits}"
        return sign + digits + f"\N{NO-BREAK SPACE}{markup.name(self.unit)}" * bool(self.unit)

    def span(
        self, interval: tuple[float, float], *, signed: bool = False, joint: str = "to"
    ) -> str:
        """A unit that follows the numbers is said once."""
        bare = self if self._is_currency else replace(self, unit="")
        low = bare.amount(interval[0], interval, signed=signed)
        return f"{low} {joint} {self.amount(interval[1], interval, signed=signed)}"

    @property
    def _is_currency(self) -> bool:
        return bool(self.unit) and unicodedata.category(self.unit[-1]) == "Sc"


def percent(share: float, interval: tuple[float, float]) -> str:
    """A gain, with its sign."""
    digits = _rounded(100 * share, (100 * interval[0], 100 * interval[1]))
    return "".join(_signed(digits, plus=True)) + "%"


def percent_span(interval: tuple[float, float]) -> str:
    return " to ".join(percent(end, interval) for end in interval)


def _rounded(value: float, interval: tuple[float, float]) -> str:
    """To two digits of the interval's width. The details have more."""
    width, size = interval[1] - interval[0], max(abs(value), *map(abs, interval))
    if not (1e-5 * size < width < 1e9 and width > 1e-6):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    places = 1 - math.floor(math.log10(width))
    return f"{round(value, places):,.{max(places, 0)}f}"


def _signed(number: str, plus: bool) -> tuple[str, str]:
    """What rounds to 0 keeps its sign in a gain, where the side of zero is the point."""
    if number.startswith("-"):
        return _MINUS * (plus or bool(number.strip("-0."))), number[1:]
    return "+" * (plus and number != "0"), number


def _plural(word: str) -> str:
    if not re.search("[A-Za-z]$", word):
        return word
    if re.search("[^aeiou]y$", word):
        return f"{word[:-1]}ies"
    return word + ("es" if re.search("(s|x|z|ch|sh)$", word) else "s")
