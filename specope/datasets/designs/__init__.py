"""Instrumental-variable problems whose structural function is known."""

from specope.datasets.designs.airline_demand import demand
from specope.datasets.designs.design import IVDesign
from specope.datasets.designs.periodic import fourier_mode, synthetic_operator
from specope.datasets.designs.sprite_design import dsprites

__all__ = ["IVDesign", "demand", "dsprites", "fourier_mode", "synthetic_operator"]
