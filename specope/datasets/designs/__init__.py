"""Instrumental-variable problems whose structural function is known."""

from specope.datasets.designs._demand import demand
from specope.datasets.designs._design import IVDesign
from specope.datasets.designs._dsprites import dsprites
from specope.datasets.designs._periodic import fourier_mode, synthetic_operator

__all__ = ["IVDesign", "demand", "dsprites", "fourier_mode", "synthetic_operator"]
