"""Linear two-stage least squares, with standard errors."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from specope.npiv.base import IVEstimator
from specope.npiv.inputs import Array, Rows, side_by_side

# Columns are standardised, so these are relative sizes.
_RANK_TOLERANCE = 1e-10
_EXOGENOUS = 1e-12


def _basis(columns: Array) -> Array:
    """Orthonormal columns with the same span."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _RANK_TOLERANCE * math.sqrt(len(columns))]


def _cragg_donald(regressors: Array, instruments: Array) -> float:
    """The first-stage F of the worst-predicted mix of the endogenous regressors.

    Both bases hold the intercept and the covariates. Whatever they share counts as exogenous.
    """
    shares = np.linalg.svd(instruments.T @ regressors, compute_uv=False) ** 2
    exogenous = int((shares > 1 - _EXOGENOUS).sum())
    if exogenous == len(shares):
        return math.inf
    n, total = instruments.shape
    return float(shares[-1] / (1 - shares[-1]) * (n - total) / (total - exogenous))


class TwoStageLeastSquares(IVEstimator):
    """h(x, w) = intercept + coef . (x, w), with z and the covariates w as instruments.

    Args:
        covariance: "robust" allows the errors' variance to differ between rows (White's HC0),
            and "unadjusted" does not. Neither has a small-sample correction.

    Attributes:
        coef_, stderr_: For the columns of x and then of the covariates, as named in `names_`.
        intercept_, intercept_stderr_: The same for the intercept.
        covariance_: That of (intercept, *coef).
        first_stage_f_: The Cragg-Donald statistic: with one regressor, the usual first-stage F.
    """

    _least_rows = 3

    def __init__(self, *, covariance: str = "robust") -> None:
        self.covariance = covariance

    def _check_settings(self) -> None:
        if self.covariance not in ("robust", "unadjusted"):
            raise ValueError(
                f"`covariance` is {self.covariance!r}, but must be 'robust' or 'unadjusted'."
            )

    def _fit(self, rows: Rows) -> None:
        n, y = len(rows.y), rows.y[:, 0]
        ones = np.ones((n, 1))
        x, instruments = (
            side_by_side(ones, rows.x, rows.w),
            _basis(side_by_side(ones, rows.z, rows.w)),
        )
        fitted = instruments @ (instruments.T @ x)
        regressors = _basis(x)
        if instruments.shape[1] >= n:
            raise ValueError(f"{n} rows are too few for this many instruments. Use more rows.")
        if regressors.shape[1] < x.shape[1]:
            raise ValueError(
                "The columns of `x` and `covariates` are collinear. Drop any column that is "
                "constant (an intercept is added for you) or a mix of the others."
            )
        if (rank := _basis(fitted).shape[1]) < x.shape[1]:
            needed = x.shape[1] - 1 - rows.w.shape[1]
            raise ValueError(
                f"`x` has {needed} columns, but `z` moves only {needed - x.shape[1] + rank} of "
                "them apart. Add instruments, or pass exogenous columns as `covariates`."
            )
        influence = np.linalg.pinv(fitted, rcond=0)
        self._weights = influence @ y
        squares = (y - x @ self._weights) ** 2
        spread = (
            influence * (squares if self.covariance == "robust" else squares.mean())
        ) @ influence.T
        self.first_stage_f_ = _cragg_donald(regressors, instruments)
        self._report(spread)

    def _report(self, covariance: Array) -> None:
        """The coefficients and their covariance, from standardised units to the user's."""
        inputs = [self._columns[name] for name in ("x", "covariates") if name in self._columns]
        mean = np.concatenate([each.mean.ravel() for each in inputs])
        scale = np.concatenate([each.spread.ravel() for each in inputs])
        outcome = self._columns["y"]
        change = outcome.spread[0] * np.block(
            [[1, -mean / scale], [0 * mean[:, None], np.diag(1 / scale)]]
        )
        coefficients = change @ self._weights
        self.covariance_ = change @ covariance @ change.T
        errors = np.sqrt(np.diag(self.covariance_))
        self.intercept_, self.coef_ = float(coefficients[0] + outcome.mean[0]), coefficients[1:]
        self.intercept_stderr_, self.stderr_ = float(errors[0]), errors[1:]
        self.names_ = tuple(
            label
            for each in inputs
            for label in each.labels or (f"{each.name}{i}" for i in range(each.mean.size))
        )

    def _predict(self, x: Array, w: Array) -> Array:
        return self._weights[0] + side_by_side(x, w) @ self._weights[1:]

    def interval(self, level: float = 0.95) -> NDArray[np.float64]:
        """Normal confidence intervals for `coef_`, [columns, 2]."""
        self._require_fit()
        if not 0 < level < 1:
            raise ValueError(f"`level` is {level!r}, but must lie between 0 and 1, as 0.95 does.")
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.stderr_
        return np.column_stack([self.coef_ - reach, self.coef_ + reach])

    def summary(self) -> str:
        """A table of the coefficients, followed by any warnings."""
        self._require_fit()
        names = [name if name.isprintable() else repr(name) for name in ("intercept", *self.names_)]
        width = max(map(len, names))
        values = zip(
            [self.intercept_, *self.coef_], [self.intercept_stderr_, *self.stderr_], strict=True
        )
        lines = [f"{'':{width}}  {'estimate':>11}  {'std. error':>11}"]
        lines += [
            f"{name:{width}}  {b:11.5g}  {s:11.5g}"
            for name, (b, s) in zip(names, values, strict=True)
        ]
        lines.append(f"first-stage F {self.first_stage_f_:.4g}; {self.covariance} standard errors")
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings_)])
