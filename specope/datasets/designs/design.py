"""The record that every IV design returns."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IVDesign:
    """Rows to fit on, with E[y - h(x) | z] = 0, and test points at which h is known.

    Attributes:
        name: What the rows are, to label results with.
        h: The structural function at the rows of `x`. For checks only, never for fitting.
        covariates: Observed columns that enter both h and the instruments, or None.
        singular_values: Those of the operator E[. | Z], where they are known.
    """

    name: str
    x: Array
    y: Array
    z: Array
    h: Array
    x_test: Array
    h_test: Array
    covariates: Array | None = None
    covariates_test: Array | None = None
    singular_values: Array | None = None

    @property
    def constant_mse(self) -> float:
        """The test error of the best constant."""
        return float(self.h_test.var())

    def mse(self, predictions: ArrayLike) -> float:
        """The mean squared error of predictions at `x_test`."""
        values = np.asarray(predictions)
        if values.shape != self.h_test.shape:
            raise ValueError(
                f"`predictions` has shape {values.shape}, but needs {self.h_test.shape}: "
                "one number for each row of `x_test`."
            )
        return float(np.mean((values - self.h_test) ** 2))

    def __repr__(self) -> str:
        return f"IVDesign({self.name!r}, x={self.x.shape}, z={self.z.shape})"


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` is {value!r}, but must be a whole number of at least {least}.")


def check_range(name: str, value: Any, low: float, high: float = math.inf) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or not low <= float(value) <= high:
        raise ValueError(f"`{name}` is {value!r}, but must be a number from {low} to {high}.")
