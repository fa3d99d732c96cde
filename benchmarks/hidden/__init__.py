"""Problems with known values whose logs lack part of the state."""

from benchmarks.hidden.command import FAMILIES, PROBLEMS, truths_of

__all__ = ["FAMILIES", "PROBLEMS", "truths_of"]
