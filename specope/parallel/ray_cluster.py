"""Finds or starts a Ray cluster, and lets joblib run its jobs there as tasks."""

import atexit
import logging
import os
import shutil
import signal
import site
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import joblib
import ray
from joblib.parallel import ParallelBackendBase

_RETRIES = 3
_ONE_THREAD = dict.fromkeys(ParallelBackendBase.MAX_NUM_THREADS_VARS, "1")
_HOME = "USERPROFILE" if sys.platform == "win32" else "HOME"

# The node of the cluster that was started here, whose workers can read this machine's files.
_private_node: str | None = None


def connect() -> None:
    """Use the cluster that Ray is connected to, else that at RAY_ADDRESS, else a private one."""
    global _private_node
    if ray.is_initialized():
        return
    if os.environ.get("RAY_ADDRESS", "local") not in ("local", ""):
        ray.init(logging_level=logging.WARNING)
        return
    from ray._private import ray_constants

    # With clusters of several machines switched on, Ray swaps 127.0.0.1 for the address that it
    # finds by a route to a public DNS server. This process read the switch when it imported Ray.
    ray_constants.ENABLE_RAY_CLUSTER = False
    switches = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    with _environment(switches | _ONE_THREAD | _private_home()):
        ray.init(
            address="local",
            _node_ip_address="127.0.0.1",
            include_dashboard=False,
            num_cpus=joblib.cpu_count(),
            log_to_driver=False,
            logging_level=logging.WARNING,
        )
    _private_node = ray.get_runtime_context().get_node_id()


@cache
def _private_home() -> dict[str, str]:
    """The variables of a home folder in which Ray finds an empty cluster configuration.

    Without that file, Ray asks the metadata services of three clouds where it is running, even
    with usage statistics off. It has no switch for this.
    """
    home, ray_folder = Path(tempfile.mkdtemp(prefix="specope-ray-")), Path.home() / ".ray"
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    if ray_folder.is_dir():
        with suppress(OSError):
            (home / ".ray").symlink_to(ray_folder, target_is_directory=True)
    return {_HOME: str(home), "PYTHONUSERBASE": site.getuserbase()}


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)


def cpu_count() -> int:
    connect()
    return int(ray.cluster_resources().get("CPU", 1))


def _is_private() -> bool:
    connect()
    return _private_node is not None and _private_node == ray.get_runtime_context().get_node_id()


def store() -> Callable[[Any], Any] | None:
    """What puts an array where every worker can read it, if files will not do."""
    return None if _is_private() else ray.put


@ray.remote(num_cpus=1, max_retries=_RETRIES)
def _task(jobs: Callable[[], Any], variables: dict[str, str]) -> Any:
    # Ray cancels by an interrupt, which a program that a script put in the background ignores.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    with _environment(variables):
        return jobs()


class TaskBackend(ParallelBackendBase):
    """A joblib backend with one Ray task for each job, which Ray reruns if its worker dies.

    Ray's own backend for joblib is a pool of actors, and fails when one of them does.
    """

    supports_retrieve_callback = True

    def __init__(self) -> None:
        super().__init__(nesting_level=0)
        self._running: set[Any] = set()
        # Jobs on the private cluster see the user's home, not the one that Ray was started in.
        self._variables = {_HOME: os.path.expanduser("~")} if _is_private() else {}

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        reference = _task.remote(func, self._variables)
        self._running.add(reference)
        future = reference.future()
        future.add_done_callback(lambda _: self._running.discard(reference))
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        try:
            return future.result()
        except ray.exceptions.RayTaskError as error:
            raise error.cause from error
        except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError) as error:
            raise BrokenExecutor from error

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for reference in list(self._running):
            ray.cancel(reference)
