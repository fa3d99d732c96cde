"""An average effect, or any other linear functional of h, with a confidence interval."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specope.npiv.base import IVEstimator, IVWarning, WeakInstrumentWarning
from specope.npiv.debiasing import LINE, Debiased, Debiaser, fits_a_line, relevant, without
from specope.npiv.inputs import (
    Array,
    Columns,
    check_integer,
    check_one_outcome,
    named_inputs,
    read_inputs,
    side_by_side,
)
from specope.npiv.linear import TwoStageLeastSquares
from specope.npiv.operator import orthonormal, partial_out, whitener
from specope.npiv.probe import Functional, Probe
from specope.npiv.sieve import own_columns, sieve, smoothest

_LEAST_ROWS_A_FOLD = 20
_ROWS_A_FUNCTION = 25
_MOST_CONTROLS = 96
_MOST_INSTRUMENTS = 128
_VANISHED = 1e-10  # The variance of a standardised column that the controls explain.
_LEAST_MEASURED = 0.1  # The share of the variance that is sampling noise.


@dataclass(frozen=True)
class FunctionalEstimate:
    """The mean of a functional of h over the population of the rows.

    Attributes:
        stderr: Counts the noise of the rows, and the part of h that the instruments do not show.
        interval: Holds the truth with chance `level`. With weak instruments it is lopsided, wider
            than `stderr` implies, or unbounded.
        warnings: The reasons for doubt, in plain sentences.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    level: float
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        low, high = self.interval
        line = f"{self.value:.4g}, {100 * self.level:g}% interval [{low:.4g}, {high:.4g}]"
        return "\n".join([line, *(f"warning: {text}" for text in self.warnings)])


def estimate_functional(
    model: IVEstimator,
    functional: Functional,
    x: Any,
    y: Any,
    z: Any,
    covariates: Any = None,
    *,
    folds: int = 2,
    level: float = 0.95,
    seed: int = 0,
) -> FunctionalEstimate:
    """Estimate the mean of `functional(h, x)`, by cross-fitting `model` and removing its bias.

    Args:
        model: Any estimator of `specope.npiv`. Copies are fitted, and it is left as it is.
        functional: Gives a number for each row and is linear in the callable h, as
            `lambda h, x: h(x + 1) - h(x)` is. It gets all of x, in the form given here. `h(x)`
            uses each row's own covariates, and `h(x, covariates)` others.
        x, y, z, covariates: As in `fit`. The rows must be independent.
        folds: Each is predicted by a copy of the model that was fitted on the others.
        seed: Deals the rows into folds.
    """
    given = named_inputs(x, y, z, covariates, None)
    arrays = read_inputs(given)
    _check(model, arrays, folds, level, seed)
    columns = {name: Columns.of(name, given[name], arrays[name]) for name in given}
    regressors = {name: array for name, array in arrays.items() if name not in ("y", "z")}
    probe = Probe(functional, x, regressors, columns)
    problem = _Problem(probe, arrays, columns)

    # The weights balance a line exactly, so it would drop out however it was fitted.
    is_linear = type(model) is TwoStageLeastSquares
    h = torch.zeros(2, len(arrays["y"]), dtype=torch.float64)
    if is_linear:
        _, doubts = _fit_copy(model, given)
    else:
        fold = np.random.default_rng(seed).permutation(len(arrays["y"])) % folds
        fits, doubts = _cross_fit(model, arrays, columns, fold, probe)
    debiaser, line_fits = problem.flexible()
    if is_linear and line_fits:
        debiaser = problem.linear()
    elif is_linear:
        doubts.append(
            IVWarning(
                "A linear h does not fit these instruments, so the estimate allows for a curved "
                "one and differs from that of 2SLS. Use a nonlinear model, or check that the "
                "instruments are valid."
            )
        )
    else:
        h = debiaser.curved_part(probe(fits))[:, np.arange(len(fold)), fold]
    found = debiaser.estimate(h)

    unit, mean = float(columns["y"].spread[0]), float(columns["y"].mean[0])
    offset = mean * float(probe(torch.ones(len(probe.points["x"]), 1).double())[1].mean())
    value = found.value - found.jackknife * (is_linear and line_fits)
    low, high = found.interval(NormalDist().inv_cdf((1 + level) / 2))
    doubts += _doubts(found, math.isfinite(high))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return FunctionalEstimate(
        value=offset + unit * value,
        stderr=unit * math.sqrt(found.variance),
        interval=(offset + unit * min(low, value), offset + unit * max(high, value)),
        level=level,
        warnings=tuple(map(str, doubts)),
    )


def _check(model: Any, arrays: dict[str, Array], folds: int, level: Any, seed: int) -> None:
    if not isinstance(model, IVEstimator):
        raise ValueError(
            f"`model` is {model!r}, but must be an estimator of `specope.npiv`, such as "
            "`AugSpecIV()`."
        )
    check_integer("folds", folds, 2)
    check_integer("seed", seed, 0)
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` is {level!r}, but must lie between 0 and 1, as 0.95 does.")
    check_one_outcome(y := arrays["y"])
    if len(y) < folds * _LEAST_ROWS_A_FOLD:
        raise ValueError(
            f"There are {len(y)} rows, but each of the {folds} `folds` needs "
            f"{_LEAST_ROWS_A_FOLD}. Use more rows."
        )
    if y.min() == y.max():
        raise ValueError(f"`y` is {y[0, 0]:g} in every row. Give an outcome that varies.")


def _fit_copy(model: IVEstimator, given: dict[str, Any]) -> tuple[IVEstimator, list[IVWarning]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IVWarning)
        fitted = type(model)(**model.get_params()).fit(**given)
    for each in caught:
        if not isinstance(each.message, IVWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return fitted, [each.message for each in caught if isinstance(each.message, IVWarning)]


def _cross_fit(
    model: IVEstimator,
    arrays: dict[str, Array],
    columns: dict[str, Columns],
    fold: Array,
    probe: Probe,
) -> tuple[Tensor, list[IVWarning]]:
    """Each fold's standardised h at the probe's points [N, folds], and the most doubts of any."""
    fits, doubts = [], []
    for held_out in range(fold.max() + 1):
        fitted, found = _fit_copy(model, {k: v[fold != held_out] for k, v in arrays.items()})
        fits.append(columns["y"].standardise(fitted.predict(**probe.points)[:, None]))
        doubts.append(found)
    most = max(doubts, key=len)
    return torch.tensor(np.hstack(fits)), [type(each)(f"In one fold: {each}") for each in most]


class _Problem:
    """The standardised rows, and the functions of them in which the weights are found."""

    def __init__(self, probe: Probe, arrays: dict[str, Array], columns: dict[str, Columns]) -> None:
        def table(name: str, source: dict[str, Array]) -> Array:
            return side_by_side(columns[name].standardise(source[name]))

        self._probe, self._n = probe, len(arrays["y"])
        self._y, self._z = torch.tensor(table("y", arrays)[:, 0]), table("z", arrays)
        self._x = table("x", probe.points)
        self._w = table("covariates", probe.points) if "covariates" in arrays else self._x[:, :0]
        self._linear_controls = probe(_tensor(np.c_[np.ones(len(self._w)), self._w]))

    def linear(self) -> Debiaser:
        """The weights of linear 2SLS."""
        controls = self._linear_controls @ whitener(self._linear_controls[0])
        line = without(self._probe(_tensor(self._x)), controls)
        instruments = orthonormal(partial_out(_tensor(self._z), controls[0]), _VANISHED)
        return Debiaser(self._y, controls, line, torch.full(line.shape[2:], LINE), instruments)

    def flexible(self) -> tuple[Debiaser, bool]:
        """The weights for an h of any shape, and whether a line would have done."""
        controls = self._controls()
        functions = [own_columns(self._x), *(each for _, each in sieve(self._x, self._w, self._n))]
        sizes = [each.shape[1] for each in functions]
        blocks = torch.arange(LINE, LINE + len(sizes)).repeat_interleave(torch.tensor(sizes))
        regressors = without(self._probe(torch.cat(functions, 1)), controls)
        instruments = self._instruments(controls[0], regressors[0].split(sizes, 1))
        line = partial_out(_tensor(self._x[: self._n]), controls[0])
        line_fits = fits_a_line(partial_out(self._y, controls[0]), line, instruments)
        return Debiaser(self._y, controls, regressors, blocks, instruments), line_fits

    def _controls(self) -> Tensor:
        controls = self._linear_controls
        if self._w.shape[1]:
            count = min(_MOST_CONTROLS, self._n // _ROWS_A_FUNCTION)
            curves = smoothest(self._w, self._w[:, :0], orthonormal(controls[0]), count)
            controls = torch.cat([controls, self._probe(curves)], 2)
        return controls @ whitener(controls[0])

    def _instruments(self, controls: Tensor, regressors: Sequence[Tensor]) -> Tensor:
        """z's own columns if they are few, and those of its functions that predict something."""
        columns = orthonormal(partial_out(own_columns(self._z), controls), _VANISHED)
        count = min(_MOST_INSTRUMENTS, self._n // _ROWS_A_FUNCTION)
        known = torch.cat([controls, columns], 1)
        curves = smoothest(self._z, self._w[: self._n], known, count)
        rest = [partial_out(block, columns) for block in regressors]
        return torch.cat([columns, curves[:, relevant(curves, rest)]], 1)


def _tensor(table: Array) -> Tensor:
    return torch.tensor(table, dtype=torch.float64)


def _doubts(found: Debiased, is_bounded: bool) -> list[IVWarning]:
    if not is_bounded:
        text = (
            "The instruments are too weak to bound this functional, so the value says little. Use "
            "more rows, or instruments that move x more."
        )
    elif found.sampling < _LEAST_MEASURED * found.variance:
        text = (
            "The instruments do not show the part of h that this functional reads, so the interval "
            "rests mostly on guesses at its shape. Ask about a smaller change of x, within the "
            "range of the data, or use instruments that move x in more ways."
        )
    else:
        return []
    return [WeakInstrumentWarning(text)]
