"""Results go to standard output and everything else to standard error, all as plain text."""

import json
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

# Control codes, and the marks that reverse the direction of text.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def write(text: str, stream: TextIO) -> None:
    """Write lines in which a user's words cannot move the cursor or fail to encode."""
    text = _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def tell(text: str) -> None:
    """Say something that is not the result."""
    write(text, sys.stderr)


def to_json(value: Any) -> str:
    """Strict JSON, with null for NaN and the infinities."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def diverted_output() -> Iterator[None]:
    """Send whatever is printed to standard error, also by compiled code and child processes."""
    original = sys.stdout
    original.flush()
    with ExitStack() as stack:
        with suppress(OSError):
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
        stack.callback(original.flush)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield


@contextmanager
def working(label: str, progress: bool | None) -> Iterator[None]:
    """A spinner on a terminal, for work that cannot count its steps."""
    if progress is False or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True).status(label):
        yield
