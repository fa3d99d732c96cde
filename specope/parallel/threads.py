"""Arithmetic that rounds alike on any number of cores."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

# More threads than this only wait for each other's turn in the interpreter.
_MOST_THREADS = 4


class _Limit:
    """The counts that the first caller in found, for the last one out to restore."""

    lock = threading.Lock()
    callers = 0
    threads = 1
    blas: Any = None


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[int]:
    """Hold torch and NumPy to one thread, and give the number that torch had.

    A product that is split among threads rounds in another way for each number of them, and
    training amplifies that.
    """
    import torch

    # Some libraries keep a count for each thread, so every caller also sets and restores its own.
    with _Limit.lock:
        before, blas = torch.get_num_threads(), _libraries().limit(limits=1, user_api="blas")
        if not _Limit.callers:
            _Limit.threads, _Limit.blas = before, blas
        _Limit.callers += 1
        threads = _Limit.threads
        torch.set_num_threads(1)
    try:
        yield threads
    finally:
        with _Limit.lock:
            _Limit.callers -= 1
            (blas if _Limit.callers else _Limit.blas).restore_original_limits()
            torch.set_num_threads(threads)


def threaded(function: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """The results in order, with one item in hand for each thread, and one more."""
    threads = min(threads, _MOST_THREADS)
    if threads == 1:
        yield from map(function, items)
        return
    import torch

    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        running: deque[Future[T]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
