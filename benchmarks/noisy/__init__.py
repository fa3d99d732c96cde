"""Problems with known values and noisy logs, like those of a shop or a clinic."""

from benchmarks.noisy.command import PROBLEMS, quick_cut, truth_of

__all__ = ["PROBLEMS", "quick_cut", "truth_of"]
