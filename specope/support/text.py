"""Numbers, names and tables as plain text."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

QUOTED = 70  # How many characters a message gives to an observation or an action.


def format_estimate(value: float, interval: tuple[float, float]) -> tuple[str, str]:
    """The value and its interval, with as many digits as the interval's width needs."""
    size, width = max(map(abs, interval)), interval[1] - interval[0]
    sharpness = size / width if 0 < 1e-5 * size < width < math.inf else 1
    digits = min(max(math.ceil(math.log10(sharpness)) + 2, 4), 7)
    low, middle, high = (f"{number:.{digits}g}" for number in (interval[0], value, interval[1]))
    return middle, f"[{low}, {high}]"


def interval_name(level: float) -> str:
    return f"{100 * level:.10g}% interval"


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal shows and never obeys it."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str, width: int = QUOTED) -> str:
    return text if len(text) <= width else f"{text[: width - 3]}..."


def joined(items: Any, most: int = 12) -> str:
    """The first few with commas between them, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def listing(names: Sequence[Any], most: int = 12) -> str:
    """As `joined`, with each name quoted and cut short."""
    return joined([f"{name!r:.60}" for name in names], most)


def that_fit(parts: Sequence[str], width: int = QUOTED) -> list[str]:
    """The first part, and as many of the next as fit in a list of that `width`."""
    ends = itertools.accumulate(len(part) + len(", ") for part in parts)
    return list(parts[: max(sum(end - len(", ") <= width for end in ends), 1)])


def wrap(sentence: str) -> str:
    return textwrap.fill(printable(sentence), 100, subsequent_indent="  ", break_on_hyphens=False)


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def warning_lines(named: Iterable[tuple[str, Sequence[str]]], kind: str = "warning") -> list[str]:
    """Each sentence once, with the names of the policies that have it."""
    warned: dict[str, dict[str, None]] = {}
    for name, sentences in named:
        for sentence in sentences:
            warned.setdefault(sentence, {})[name] = None
    return [wrap(f"{kind} ({', '.join(names)}): {text}") for text, names in warned.items()]
