"""A user's linear functional, as a map from h's values at fixed points to a number for each row.

Shapes: `n` rows of data, `N` >= n points of which those rows come first, `d` functions.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specope.npiv.inputs import Array, Columns, as_numbers

Functional = Callable[[Callable[..., Array], Any], Any]

_ROUNDING = 1e-4  # The functional may work in float32.


class Probe:
    """Calls `functional` once to see where it asks for h. Later calls are answered from tables.

    Args:
        x: As the user gave it, which is how the functional gets it.
        arrays, columns: The checked "x", and any "covariates", and their layouts.

    Attributes:
        points: The same arrays, followed by the other rows at which h is asked for, [N, ...].
    """

    def __init__(
        self, functional: Functional, x: Any, arrays: dict[str, Array], columns: dict[str, Columns]
    ) -> None:
        if not callable(functional):
            raise ValueError(
                f"`functional` is {functional!r}, but must be a function of h and x, such as "
                "`lambda h, x: h(x + 1) - h(x)`."
            )
        self._functional, self._n = functional, len(arrays["x"])
        self._x = np.asarray(x) if isinstance(x, list | tuple) else x
        self._calls: list[slice] = []
        parts = [arrays]

        def record(x: Any, covariates: Any = None) -> Array:
            asked = self._read(x, covariates, arrays, columns)
            is_new = not all(np.array_equal(asked[name], arrays[name]) for name in arrays)
            start = sum(len(part["x"]) for part in parts) if is_new else 0
            if is_new:
                parts.append(asked)
            self._calls.append(slice(start, start + len(asked["x"])))
            return np.ones(len(asked["x"]))

        self._call(record)
        self.points = {name: np.concatenate([part[name] for part in parts]) for name in arrays}
        self._check_linear()
        for name, points in self.points.items():
            if np.ptp(points, 0)[columns[name].spread == 0].any():
                raise ValueError(
                    f"`functional` changes a column of `{name}` that is the same in every row, so "
                    "the data say nothing of its effect. Leave that column as it is."
                )

    @staticmethod
    def _read(
        x: Any, covariates: Any, arrays: dict[str, Array], columns: dict[str, Columns]
    ) -> dict[str, Array]:
        asked = arrays | {"x": columns["x"].read(x).copy()}
        if covariates is not None:
            if "covariates" not in arrays:
                raise ValueError("`functional` gives h covariates. Pass `covariates` as well.")
            asked["covariates"] = columns["covariates"].read(covariates).copy()
        if len({len(each) for each in asked.values()}) > 1:
            raise ValueError(
                f"`functional` calls h on {len(asked['x'])} rows of x, but the covariates have "
                f"{len(asked['covariates'])}. Give h a row for each, or call `h(x, covariates)`."
            )
        return asked

    def _call(self, h: Callable[..., Array]) -> Array:
        """[n]. The functional gets a copy of x, which it may change."""
        x = self._x.detach().clone() if isinstance(self._x, Tensor) else copy.deepcopy(self._x)
        values = self._functional(h, x)
        if (shape := tuple(np.shape(values))) not in ((self._n,), (self._n, 1)):
            raise ValueError(
                f"`functional` gives shape {shape}, but must give one number for each of "
                f"the {self._n} rows. h gives shape (n,), and the mean is taken for you."
            )
        return as_numbers(values, "functional(h, x)")[:, 0]

    def _of(self, values: Array) -> Array:
        """The functional [n] of the h that has these `values` [N] at the points."""
        calls = iter(self._calls)

        def look_up(x: Any, covariates: Any = None) -> Array:
            if (rows := next(calls, None)) is None:
                raise ValueError("`functional` must call h at the same points whatever h gives.")
            return values[rows].copy()

        return self._call(look_up)

    def _check_linear(self) -> None:
        u, v = np.random.default_rng(0).normal(size=(2, len(self.points["x"])))
        parts = self._of(u), -2 * self._of(v)
        gap = np.abs(self._of(u - 2 * v) - sum(parts)).max()
        if gap > _ROUNDING * np.abs(parts).max():
            raise ValueError(
                "`functional` is not linear in h. It may add up values of h with any weights, as "
                "`h(x + 1) - h(x)` does, but not square, compare or divide by them, add a "
                "constant, or weight them at random."
            )

    def __call__(self, functions: Tensor) -> Tensor:
        """[N, d] to [2, n, d]: each function at the rows of data, and the functional of it."""
        both = np.empty((2, functions.shape[1], self._n))
        for j, values in enumerate(functions.mT.contiguous().numpy()):
            both[0, j], both[1, j] = values[: self._n], self._of(values)
        return torch.from_numpy(both).mT
