"""Linear two-stage least squares, with standard errors."""

import math
from functools import partial
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from specope.npiv.base import IVEstimator, IVWarning
from specope.npiv.inputs import Array, Rows, named_inputs, side_by_side
from specope.npiv.sampling import Sampling

# Columns are standardised, so these are relative sizes.
_RANK_TOLERANCE = 1e-10
_EXOGENOUS = 1e-12
_FEW_CLUSTERS = 30


def _basis(columns: Array) -> Array:
    """Orthonormal columns with the same span."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _RANK_TOLERANCE * math.sqrt(len(columns))]


def _first_stage_f(regressors: Array, instruments: Array, sampling: Sampling) -> float:
    """The F of the worst-predicted mix of the endogenous regressors, after Cragg and Donald.

    Both bases hold the intercept and the covariates. Whatever they share counts as exogenous.
    """
    left, values, right = np.linalg.svd(instruments.T @ regressors)
    shares = values**2
    exogenous = int((shares > 1 - _EXOGENOUS).sum())
    if exogenous == len(shares):
        return math.inf
    n, total = instruments.shape
    if not sampling.clusters:
        return float(shares[-1] / (1 - shares[-1]) * (n - total) / (total - exogenous))
    # Rows of one cluster repeat each other, which the usual F would take for strength.
    excluded, worst = instruments @ left[:, exogenous:], regressors @ right[-1]
    residuals = worst - instruments @ (instruments.T @ worst)
    slopes, covariance = excluded.T @ worst, sampling.covariance(excluded * residuals[:, None])
    return float(slopes @ np.linalg.pinv(covariance) @ slopes / (total - exogenous))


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
            With `clusters`, it allows for them.
        n_clusters_: The number of clusters in each way of clustering; empty if there are none.
    """

    _least_rows = 3
    n_clusters_: tuple[int, ...] = ()  # A saved model without clusters may lack it.

    def __init__(self, *, covariance: str = "robust") -> None:
        self.covariance = covariance

    def _check_settings(self) -> None:
        if self.covariance not in ("robust", "unadjusted"):
            raise ValueError(
                f"`covariance` is {self.covariance!r}, but must be 'robust' or 'unadjusted'."
            )

    def fit(
        self,
        x: Any,
        y: Any,
        z: Any,
        covariates: Any = None,
        *,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Fit as any `IVEstimator` does, on rows that may be clustered or weighted.

        Args:
            clusters: A label for each row, or two columns of labels. The standard errors allow for
                any dependence between rows that share a label.
            sample_weight: How much each row counts in both stages. Only their ratios matter.
        """
        if clusters is not None and self.covariance == "unadjusted":
            raise ValueError("`covariance` 'unadjusted' would ignore `clusters`. Leave one out.")
        fit = partial(type(self)._fit_sampled, sampling=Sampling.of(y, clusters, sample_weight))
        return self._fit_with(fit, named_inputs(x, y, z, covariates, sample_weight))

    def _fit_sampled(self, rows: Rows, sampling: Sampling) -> None:
        y, ones = sampling.weighted(rows.y)[:, 0], np.ones_like(rows.y)
        x = sampling.weighted(side_by_side(ones, rows.x, rows.w))
        n, instruments = len(y), _basis(sampling.weighted(side_by_side(ones, rows.z, rows.w)))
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
        residuals = y - x @ self._weights
        sizes = residuals if self.covariance == "robust" else np.sqrt(np.mean(residuals**2))
        self.n_clusters_ = tuple(int(way.max()) + 1 for way in sampling.clusters)
        self.first_stage_f_ = _first_stage_f(regressors, instruments, sampling)
        self._report(sampling.covariance((influence * sizes).T))

    def _doubts(self, rows: Rows) -> list[IVWarning]:
        doubts = super()._doubts(rows)
        if (fewest := min(self.n_clusters_, default=_FEW_CLUSTERS)) < _FEW_CLUSTERS:
            doubts.append(
                IVWarning(
                    f"With only {fewest} clusters, the standard errors tend to be too small. Use "
                    f"{_FEW_CLUSTERS} clusters or more."
                )
            )
        if np.isnan([self.intercept_stderr_, *self.stderr_]).any():
            doubts.append(
                IVWarning(
                    "Clustering in two ways gave a negative variance, so a standard error is NaN. "
                    "Cluster in one way."
                )
            )
        return doubts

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
        variances = np.diag(self.covariance_)
        errors = np.sqrt(np.where(variances < 0, np.nan, variances))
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
        errors = f"{self.covariance} standard errors"
        if self.n_clusters_:
            errors += f" in {' and '.join(map(str, self.n_clusters_))} clusters"
        lines.append(f"first-stage F {self.first_stage_f_:.4g}; {errors}")
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings_)])
