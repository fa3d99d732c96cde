"""Values typed on the command line."""

import ast
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_value(text: str) -> Any:
    """A Python literal such as 3, 1e-3, true or 64,64; anything else stays text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text


def parse_pairs(pairs: list[str] | None, flag: str) -> dict[str, Any]:
    """The repeated `KEY=VALUE` arguments of a flag."""
    result = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        key = key.strip().replace("-", "_")
        if not equals or not key.isidentifier():
            raise ValueError(f"{flag} got {pair!r}, but takes KEY=VALUE.")
        if key in result:
            raise ValueError(f"{flag} got {key!r} twice. Give it once.")
        result[key] = parse_value(value.strip())
    return result


def check_writable(path: Path) -> None:
    """Find out before the long work whether its result can be stored."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {folder}. Create it first.")
    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def is_same(path: Path, other: Path) -> bool:
    """Whether two paths lead to one file, whether or not it exists yet."""
    both_exist = path.exists() and other.exists()
    return path.samefile(other) if both_exist else path.resolve() == other.resolve()
