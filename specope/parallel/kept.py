"""What a worker keeps between the jobs of one call, each thing under a token."""

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

# Workers outlive a call, and are not told of its end. So they let go once no job has come so long.
IDLE_SECONDS = 30.0

_kept: dict[str, Any] = {}
_timers: list[threading.Timer] = []


def once(token: str, make: Callable[[], Any]) -> Any:
    """What `make` gave when this process last met the `token`."""
    found = _kept.get(token)
    if found is None:
        found = _kept[token] = make()
    return found


@contextmanager
def keeping(tokens: Collection[str]) -> Iterator[None]:
    """Around a job that needs these. What earlier jobs needed besides is let go."""
    while _timers:
        _timers.pop().cancel()
    for token in set(_kept).difference(tokens):
        _kept.pop(token, None)
    try:
        yield
    finally:
        if _kept:
            _timers.append(timer := threading.Timer(IDLE_SECONDS, _kept.clear))
            timer.daemon = True
            timer.start()
