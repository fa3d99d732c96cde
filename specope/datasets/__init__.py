"""Benchmark tasks and instrumental-variable designs, whose true answers are known."""

from specope.datasets.cache import cache_dir
from specope.datasets.designs import IVDesign, demand, dsprites, fourier_mode, synthetic_operator
from specope.datasets.loading import REGIMES, TASKS, load
from specope.datasets.task import Candidate, Task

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
