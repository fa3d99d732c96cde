"""Benchmark tasks: logs and policies whose true values are known."""

from specope.datasets._cache import cache_dir
from specope.datasets._load import REGIMES, TASKS, load
from specope.datasets._task import Candidate, Task

__all__ = ["REGIMES", "TASKS", "Candidate", "Task", "cache_dir", "load"]
