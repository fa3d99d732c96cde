"""The door: arrays, tensors and data frames become checked, standardised arrays."""

import itertools
import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from specope.npiv.weights import Weights

Array = NDArray[Any]


def column_names(values: Any) -> tuple[str, ...] | None:
    """The labels of a data frame or of a named series."""
    if hasattr(values, "columns"):
        return tuple(str(label) for label in values.columns)
    label = getattr(values, "name", None)
    return (label,) if isinstance(label, str) else None


def as_numbers(values: Any, name: str) -> Array:
    """A finite float array with a row axis and at least one more. Images stay in float32."""
    labels = column_names(values)
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values.float() if values.dtype == torch.bfloat16 else values
    elif isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    elif hasattr(values, "toarray"):  # Sparse, as from scikit-learn's one-hot encoder.
        values = values.toarray()
    elif hasattr(values, "isna"):
        values = values.astype(object).mask(values.isna(), np.nan) if _gaps(values) else values
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        image = array.ndim > 2 and array.dtype.itemsize <= 4
        array = array.astype(np.float32 if image else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of real numbers ({error}). Turn text into "
            "indicator columns, and dates into numbers."
        ) from error
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"`{name}` has shape {array.shape}, but needs rows and columns of values.")
    array = array[:, None] if array.ndim == 1 else array
    finite = np.isfinite(array).reshape(len(array), -1)
    if not finite.all():
        row, column = np.unravel_index(finite.argmin(), finite.shape)
        where = f", column {labels[column]!r}," if labels else ""
        raise ValueError(
            f"Row {row}{where} of `{name}` is missing, NaN or infinite. Drop or fill such rows."
        )
    return array


def _gaps(frame: Any) -> bool:
    return bool(np.asarray(frame.isna()).any())


def check_weights(sample_weight: Any) -> Array:
    """[n], with 1 as the largest."""
    weights = as_numbers(sample_weight, "sample_weight")
    if weights.shape[1:] != (1,):
        raise ValueError(f"`sample_weight` has shape {weights.shape}. Give one number a row.")
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            f"Row {weights.argmin()} of `sample_weight` is {weights.min():g}. Give weights from 0 "
            "up, and not all 0."
        )
    return weights[:, 0] / weights.max()


def named_inputs(x: Any, y: Any, z: Any, covariates: Any, sample_weight: Any) -> dict[str, Any]:
    """A call's arguments by name, without the optional ones that were left out."""
    optional = {"covariates": covariates, "sample_weight": sample_weight}
    return {"x": x, "y": y, "z": z} | {k: v for k, v in optional.items() if v is not None}


def read_input(values: Any, name: str) -> Array:
    array = check_weights(values) if name == "sample_weight" else as_numbers(values, name)
    if name == "covariates" and array.ndim > 2:
        raise ValueError("`covariates` must be a table, [n, c]. Flatten each of its rows.")
    return array


def read_inputs(given: dict[str, Any]) -> dict[str, Array]:
    arrays = {name: read_input(values, name) for name, values in given.items()}
    check_rows_match(given, arrays)
    return arrays


def check_one_outcome(y: Array) -> None:
    if y.shape[1:] != (1,):
        raise ValueError(f"`y` has shape {y.shape}. Give one outcome at a time.")


def weighted_rows(arrays: dict[str, Array]) -> tuple[dict[str, Array], Weights]:
    """The rows whose `sample_weight` is above 0, and their weights."""
    if "sample_weight" in arrays and not (kept := arrays["sample_weight"] > 0).all():
        arrays = {name: array[kept] for name, array in arrays.items()}
    return arrays, Weights.of(arrays.get("sample_weight"), len(arrays["y"]))


def check_rows_match(given: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Refuse inputs of unequal length, and pandas objects that were sorted apart."""
    if len({len(array) for array in arrays.values()}) > 1:
        counts = ", ".join(f"`{name}` has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"The numbers of rows differ: {counts}. Give one row for each unit.")
    indexed = {name: values.index for name, values in given.items() if hasattr(values, "iloc")}
    for (a, first), (b, second) in itertools.combinations(indexed.items(), 2):
        if not first.equals(second) and set(first) == set(second):
            raise ValueError(
                f"`{a}` and `{b}` hold the same index labels in different orders, and rows are "
                "matched by position. Sort them alike, or pass arrays."
            )


@dataclass(frozen=True, eq=False)
class Columns:
    """The layout and scale of one input, as seen by `fit`.

    A table's columns are scaled one by one. An input with more axes is taken for an image and
    gets one scale, since scaling each pixel would blow up the noise in the empty ones.
    `spread` is the standard deviation, under the name that saved models have for it.
    """

    name: str
    labels: tuple[str, ...] | None
    mean: Array
    spread: Array

    @classmethod
    def of(cls, name: str, values: Any, array: Array, weights: Weights | None = None) -> Self:
        def average(rows: Array) -> Array:
            if weights is None or weights.are_equal:
                return rows.mean(0, dtype=np.float64)
            return np.einsum("n,n...->...", weights.values.numpy(), rows) / len(rows)

        # Dividing by the largest entry keeps the squares of enormous or tiny numbers in range.
        high, low = array.max(0), array.min(0)
        unit = np.maximum(np.abs(high), np.abs(low))
        unit = np.where(unit > 0, unit, 1).astype(array.dtype)
        shrunk = array / unit
        mean = average(shrunk)
        shrunk -= mean
        std = np.where(high > low, np.sqrt(average(np.square(shrunk, out=shrunk))) * unit, 0.0)
        if array.ndim > 2:
            std = np.full_like(std, np.sqrt(np.mean(std**2)))
        return cls(name, column_names(values), np.where(high > low, mean * unit, high), std)

    @classmethod
    def unscaled(cls, name: str, values: Any, array: Array) -> Self:
        """The layout of an input that is to stay as it is."""
        return cls(name, column_names(values), np.zeros(array.shape[1:]), np.ones(array.shape[1:]))

    def with_new_variation(self, array: Array) -> Self:
        """A column that has been constant so far takes its scale from these rows."""
        if self.spread.all():
            return self
        new = self.of(self.name, None, array)
        distance = np.hypot(new.spread, new.mean - self.mean)
        return replace(self, spread=np.where(self.spread > 0, self.spread, distance))

    def read(self, values: Any) -> Array:
        """New rows in the layout seen by `fit`. A data frame's columns are found by name."""
        labels = column_names(values)
        if self.labels and labels and labels != self.labels and hasattr(values, "columns"):
            if any(labels.count(label) != 1 for label in self.labels):
                raise ValueError(
                    f"`{self.name}` has the columns {list(labels)}, but the model was fitted on "
                    f"{list(self.labels)}. Give each of those once."
                )
            values = values[[values.columns[labels.index(label)] for label in self.labels]]
        array = as_numbers(values, self.name)
        if array.shape[1:] != self.mean.shape:
            raise ValueError(
                f"Each row of `{self.name}` has shape {array.shape[1:]}, but the model was fitted "
                f"on rows of shape {self.mean.shape}. For a single row, pass `{self.name}[None]`."
            )
        return array

    def standardise(self, array: Array) -> Array:
        """Mean 0 and variance 1. A column that was constant becomes 0."""
        scaled = array - self.mean.astype(array.dtype)
        scaled /= np.where(self.spread > 0, self.spread, np.inf)
        return scaled


@dataclass(frozen=True, eq=False)
class Rows:
    """Standardised x, y [n, 1], z and covariates w, which has no columns if none were given."""

    x: Array
    y: Array
    z: Array
    w: Array
    weights: Weights

    def tensors(self) -> tuple[torch.Tensor, ...]:
        return tuple(as_tensor(a) for a in (self.x, self.y, self.z, self.w))


def as_tensor(array: Array) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32))


def side_by_side(*arrays: Array) -> Array:
    return np.concatenate([a.reshape(len(a), math.prod(a.shape[1:])) for a in arrays], axis=1)


def check_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` is {value!r}, but must be a whole number of at least {least}.")


def check_number(name: str, value: Any, *, positive: bool = False, auto: bool = False) -> None:
    """Refuse all but a finite number of at least (or above) 0, or "auto" where that is allowed."""
    if auto and isinstance(value, str) and value == "auto":
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < math.inf or (positive and number == 0):
        wanted = "a finite number " + ("above 0" if positive else "of at least 0")
        raise ValueError(f"`{name}` is {value!r}, but must be {wanted}{' or auto' * auto}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` is {value!r}, but must be True or False.")


def check_sequence(name: str, values: Any) -> None:
    if not isinstance(values, tuple | list | np.ndarray) or np.ndim(values) != 1 or not len(values):
        raise ValueError(f"`{name}` is {values!r}, but must be a list of one or more numbers.")
