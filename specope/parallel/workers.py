"""The choice of workers, and the ways of handing them jobs."""

import itertools
import numbers
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, partial
from typing import Any, TypeVar

from specope.parallel.kept import keeping
from specope.parallel.parcels import Packer, Parcel, pack
from specope.support.advice import Advice, AdvisedError, Option

BACKENDS = ("local", "ray")

T = TypeVar("T")


class Workers:
    """Nothing is started until there are two jobs to run.

    Args:
        n_jobs: How many jobs run at a time. -1 is one for each core, -2 one fewer, and so on.
            None is 1 for local processes, and -1 on Ray.
        backend: "local" or "ray".
    """

    def __init__(self, n_jobs: int | None = None, backend: str = "local") -> None:
        if backend not in BACKENDS:
            raise AdvisedError(
                f"`%s` is {backend!r}, but must be one of {BACKENDS}.", Option("backend")
            )
        if n_jobs is None:
            n_jobs = -1 if backend == "ray" else 1
        if not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or not n_jobs:
            raise AdvisedError(
                f"`%s` is {n_jobs!r}, but must be a number of workers from 1 up, or -1 for one on "
                "each core.",
                Option("n_jobs"),
            )
        self._wanted: int = int(n_jobs)
        self._on_ray: bool = backend == "ray"
        if self._on_ray:
            _require_ray()

    @property
    def serial(self) -> bool:
        """Whether every job is to run in this process."""
        return self._wanted == 1

    @cached_property
    def count(self) -> int:
        """How many jobs run at a time."""
        if self._wanted > 0:
            return self._wanted
        if self._on_ray:
            from specope.parallel.ray_cluster import cpu_count
        else:
            from joblib import cpu_count  # type: ignore[no-redef]
        return max(cpu_count() + 1 + self._wanted, 1)

    def packer(self) -> Packer:
        """Packs large arrays in the way that suits where the workers are."""
        if not self._on_ray:
            return Packer()
        from specope.parallel import ray_cluster

        return Packer(ray_cluster.store())

    @contextmanager
    def run(self, jobs: Sequence[Parcel]) -> Iterator[Iterator[tuple[int, Any]]]:
        """Start the packed calls, and give each one's number and result as it ends.

        Leaving the block stops those that remain. A job's error is raised as it was.
        """
        import joblib

        if self._on_ray:
            from specope.parallel.ray_cluster import TaskBackend

            backend = TaskBackend()
        else:
            threads = max(joblib.cpu_count() // self.count, 1)
            if "torch" in sys.modules:
                threads = min(threads, sys.modules["torch"].get_num_threads())
            backend = joblib.parallel.LokyBackend(inner_max_num_threads=threads)
        parent = None if self._on_ray else os.getpid()
        outputs = joblib.Parallel(
            self.count,
            backend=backend,
            return_as="generator_unordered",
            batch_size=1,
            pre_dispatch="n_jobs",
        )(joblib.delayed(_work)(number, job, parent) for number, job in enumerate(jobs))
        try:
            yield ((number, result.open()) for number, result in outputs)
        except BrokenExecutor as error:
            raise RuntimeError(
                Advice(
                    "A worker died, perhaps for lack of memory or in a policy's compiled code. "
                    "Lower `%s`.",
                    Option("n_jobs"),
                )
            ) from error
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # joblib warns of the jobs that it cancels.
                outputs.close()

    def calls(
        self, jobs: Sequence[Callable[[], T]]
    ) -> AbstractContextManager[Iterator[tuple[int, T]]]:
        """As `run`, for calls that are small to send. They stay here unless workers would help."""
        if len(jobs) < 2 or self.count == 1:
            return nullcontext(enumerate(job() for job in jobs))
        return self.run([pack(job) for job in jobs])

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """The results in order. At most two items for each worker are in hand at any time."""
        items = iter(items)
        head = [] if self.serial else list(itertools.islice(items, 2))
        alone = len(head) < 2 or self.count == 1
        items = itertools.chain((head.pop(0) for _ in range(len(head))), items)
        if alone:
            yield from map(function, items)
            return
        jobs = (pack(partial(function, item)) for item in items)
        batch = list(itertools.islice(jobs, self.count))
        while batch:
            with self.run(batch) as ended:
                batch = list(itertools.islice(jobs, self.count))
                results = dict(ended)
            yield from (results.pop(number) for number in sorted(results))


def _require_ray() -> None:
    from importlib.util import find_spec

    if find_spec("ray") is None:
        raise AdvisedError(
            "`%s` needs the package ray: install specope[ray].", Option("backend", "ray")
        )


def _work(number: int, job: Parcel, parent: int | None) -> tuple[int, Parcel]:
    if parent == os.getppid():
        _follow(parent)
    with keeping(job.tokens):
        return number, pack(job.open()())


@cache
def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, which stops its workers, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
