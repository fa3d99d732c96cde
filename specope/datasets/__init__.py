"""Benchmark tasks and instrumental-variable designs, whose true answers are known."""

from specope.datasets._cache import cache_dir
from specope.datasets._load import REGIMES, TASKS, load
from specope.datasets._task import Candidate, Task
from specope.datasets.designs import IVDesign, demand, dsprites, fourier_mode, synthetic_operator

__all__ = [
    "REGIMES",
    "TASKS",
    "Candidate",
    "IVDesign",
    "Task",
    "cache_dir",
    "demand",
    "dsprites",
    "fourier_mode",
    "load",
    "synthetic_operator",
]
