"""Users' names as labels: in fonts that have their letters, and of a bounded size."""

import functools

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from specope.presentation.words import visible

_FONT = "DejaVu Sans"  # It ships with matplotlib.
_UNKNOWN_WIDTH = 1.15
_CONTEXT = 10
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"


@functools.cache
def _font() -> FT2Font:
    font = FT2Font(font_manager.findfont(font_manager.FontProperties(family=[_FONT])))
    font.set_size(100, 72)
    return font


@functools.cache
def _advance(character: str) -> float:
    if not _font().get_char_index(ord(character)):
        return _UNKNOWN_WIDTH
    return _font().load_char(ord(character)).linearHoriAdvance / 65536 / 100


def width(label: str) -> float:
    """That of the longest line, in multiples of the font size."""
    return max(sum(map(_advance, line)) for line in label.split("\n"))


def labels(names: list[str], room: float, *, any_script: bool) -> tuple[list[str], list[str]]:
    """Each name on at most two lines of width `room`, and the font families to draw them in.

    Unless `any_script` says that a browser will draw them, a letter that no installed font has is
    spelled as its code: empty boxes would make all such names look alike.
    """
    names, families = [visible(name) for name in names], [_FONT]
    if not any_script:
        missing = {c for name in names for c in name if not _font().get_char_index(ord(c))}
        families += _fallbacks(missing)
        spelled = {ord(c): c.encode("unicode_escape").decode() for c in missing}
        names = [name.translate(spelled) for name in names]
    folded = [_fold(name, room) for name in names]
    alike = [[n for n, other in zip(names, folded, strict=True) if other == f] for f in folded]
    distinct = [
        label if len(group) == 1 else _fold_at(name, _shared(group), room)
        for name, label, group in zip(names, folded, alike, strict=True)
    ]
    return distinct, [*families, "sans-serif"]


def _fallbacks(missing: set[str]) -> list[str]:
    """Installed families for the `missing` characters. Those that they supply leave the set."""
    families = []
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        is_plain = entry.style == "normal" and entry.weight in (400, 500, "normal")
        # A last-resort font claims every character, and draws a box for each.
        if not missing or not is_plain or "lastresort" in entry.name.lower().replace(" ", ""):
            continue
        try:
            font = FT2Font(entry.fname)
        except (OSError, RuntimeError):
            continue
        if font.scalable and (found := {c for c in missing if font.get_char_index(ord(c))}):
            families.append(entry.name)
            missing -= found
    return families


def _fitting(text: str, room: float) -> int:
    """How many leading characters fit."""
    for count, character in enumerate(text):
        room -= _advance(character)
        if room < 0:
            return count
    return len(text)


def _fold(name: str, room: float) -> str:
    """A long name loses its middle, because checkpoints tend to differ at the end."""
    cut = _fitting(name, room)
    if cut == len(name):
        return name
    after_word = max(name.rfind(mark, cut // 2, cut) for mark in " /_-") + 1
    for place in (after_word, cut):
        if place and width(name[place:]) <= room:
            return f"{name[:place]}\n{name[place:]}"
    kept = _fitting(name[::-1], room - width(_ELLIPSIS))
    return f"{name[:cut]}\n{_ELLIPSIS}{name[-kept:]}"


def _shared(names: list[str]) -> int:
    """How many leading characters all the names have in common."""
    letters = zip(*names, strict=False)
    return next((i for i, c in enumerate(letters) if len(set(c)) > 1), min(map(len, names)))


def _fold_at(name: str, difference: int, room: float) -> str:
    """For names that begin and end alike: the second line shows where they differ."""
    cut = _fitting(name, room)
    if cut == len(name):
        return name
    rest = name[max(difference - _CONTEXT, cut) :]
    shown = rest[: _fitting(rest, room - 2 * width(_ELLIPSIS))]
    return f"{name[:cut]}\n{_ELLIPSIS}{shown}{_ELLIPSIS}"
