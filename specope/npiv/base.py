"""What all the estimators share: checked input, `fit`, `predict`, `score` and saving."""

import os
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from specope.npiv.conventions import Conventions, refuse_to_score
from specope.npiv.identification import inseparable, own_instrument
from specope.npiv.inputs import (
    Array,
    Columns,
    Rows,
    check_one_outcome,
    check_rows_match,
    named_inputs,
    read_input,
    read_inputs,
    weighted_rows,
)
from specope.npiv.scoring import LEAST_SCORED_ROWS, moment_error
from specope.npiv.store import read_model, write_model
from specope.npiv.weights import Weights

IMPLAUSIBLE_STD_RATIO = 5.0
WEAK_F = 10.0
_JUDGED_ROWS = 10_000

_STORABLE: dict[str, type["IVEstimator"]] = {}


class NotFittedError(ValueError, AttributeError):
    """The estimator was used before `fit`."""


class IVWarning(UserWarning):
    """A reason to doubt a fit. The same sentence is kept in the model's `warnings_`."""


class WeakInstrumentWarning(IVWarning):
    """The instruments say too little about the regressors."""


class ImplausibleFitWarning(IVWarning):
    """The fitted function varies far more than the outcome does."""


def is_plausible(predictions: Array, y: Array, weights: Weights) -> bool:
    """The paper's rejection rule, for predictions [m] at the first m of the rows y [n]."""

    def std(values: Array) -> float:
        deviations = weights[: len(values)].deviations(torch.tensor(values).reshape(-1, 1))
        return float(deviations.square().mean().sqrt())

    finite = np.isfinite(predictions).all()
    return bool(finite and std(predictions) <= IMPLAUSIBLE_STD_RATIO * std(y))


class IVEstimator(Conventions):
    """Finds h with E[Y - h(X, W) | Z, W] = 0, for regressors X, instruments Z and covariates W.

    Attributes:
        first_stage_f_: The strength of the instruments. Below 10 they are called weak.
        plausible_: False when the predictions spread over five times as widely as y does.
        warnings_: The reasons to doubt the fit, in plain sentences.
    """

    _least_rows: ClassVar[int] = 20
    _private_state: ClassVar[tuple[str, ...]] = ("_columns", "_weights")
    standardise = True

    first_stage_f_: float
    plausible_: bool
    warnings_: tuple[str, ...]
    _columns: dict[str, Columns]

    def _check_settings(self) -> None:
        raise NotImplementedError

    def _fit(self, rows: Rows) -> None:
        """Set the fitted attributes, `first_stage_f_` among them."""
        raise NotImplementedError

    def _predict(self, x: Array, w: Array) -> Array:
        """h [n], with input and output in standardised units."""
        raise NotImplementedError

    def _build(self) -> None:
        """Create the untrained networks, if there are any, from the settings and `_columns`."""

    def fit(
        self, x: Any, y: Any, z: Any, covariates: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Fit on arrays, tensors or data frames with one row for each unit.

        Args:
            x: The regressors, [n] or [n, ...].
            y: The outcome, [n].
            z: The instruments, [n] or [n, ...].
            covariates: Observed, exogenous columns [n, c] that h and the instruments both use.
            sample_weight: How much each row counts, in training and in both stages. Only the
                ratios matter, and a row of weight 0 is left out.
        """
        return self._fit_with(type(self)._fit, named_inputs(x, y, z, covariates, sample_weight))

    def _fit_with(self, fit: Callable[[Self, Rows], None], given: dict[str, Any]) -> Self:
        self._check_settings()
        arrays, weights = weighted_rows(read_inputs(given))
        check_one_outcome(arrays["y"])
        self._check_row_count(n := len(arrays["y"]), self._least_rows)

        # A fit that fails or is interrupted leaves the previous one whole.
        model = type(self)(**self.get_params())
        model._columns = {
            name: model._layout(name, given[name], arrays[name], weights)
            for name in given
            if name != "sample_weight"
        }
        scaled = {name: each.standardise(arrays[name]) for name, each in model._columns.items()}
        w = scaled.get("covariates", np.zeros((n, 0)))
        fit(model, rows := Rows(scaled["x"], scaled["y"], scaled["z"], w, weights))
        doubts = model._judge(rows)
        self._replace_fit(vars(model))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        return self

    @staticmethod
    def _check_row_count(n: int, least: int) -> None:
        if n < least:
            raise ValueError(f"There are {n} rows to use, but at least {least} are needed.")

    def _layout(self, name: str, values: Any, array: Array, weights: Weights | None) -> Columns:
        if self.standardise or name in ("y", "covariates"):
            return Columns.of(name, values, array, weights)
        return Columns.unscaled(name, values, array)

    def _judge(self, rows: Rows) -> list[IVWarning]:
        """Set `plausible_` and `warnings_`."""
        predictions = self._predict(rows.x[:_JUDGED_ROWS], rows.w[:_JUDGED_ROWS])
        self.plausible_ = is_plausible(predictions, rows.y, rows.weights)
        doubts = self._doubts(rows)
        self.warnings_ = tuple(str(doubt) for doubt in doubts)
        return doubts

    def _doubts(self, rows: Rows) -> list[IVWarning]:
        doubts: list[IVWarning] = []
        if sentence := own_instrument(rows, self._columns["x"], self._columns["z"]):
            doubts.append(IVWarning(sentence))
        if sentence := inseparable(rows, self._columns["x"]):
            doubts.append(WeakInstrumentWarning(sentence))
        if not self.first_stage_f_ >= WEAK_F:
            doubts.append(
                WeakInstrumentWarning(
                    f"The instruments are weak: the first-stage F is {self.first_stage_f_:.3g}, "
                    f"below {WEAK_F:g}. The fit may be far from the truth. Use more rows, or "
                    "instruments that move x more."
                )
            )
        if not self.plausible_:
            doubts.append(
                ImplausibleFitWarning(
                    f"The fit is implausible: its predictions spread over "
                    f"{IMPLAUSIBLE_STD_RATIO:g} times as widely as y. Use fewer features, a larger "
                    "ridge or more rows."
                )
            )
        return doubts

    def predict(self, x: Any, covariates: Any = None) -> NDArray[np.float64]:
        """h at each row of `x`, [n]."""
        return self._in_y_units(self._predict(*self._read(x, covariates)))

    def score(
        self, x: Any, y: Any, z: Any = None, covariates: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Minus an estimate of E[E[Y - h(X, W) | Z, W]^2], in y's units squared.

        Higher is better, and the true h scores 0 on average. The measure depends on these rows
        alone, so any two models can be compared on rows that neither was fitted on. `z` is needed:
        the plain prediction error would favour the confounded regression.
        """
        if z is None:
            return refuse_to_score(
                ValueError(
                    "`score` needs the instruments: call `score(x, y, z)`. scikit-learn passes "
                    "them on only after `sklearn.set_config(enable_metadata_routing=True)`. Then "
                    "give `z=z` to a search or a pipeline, or `params={'z': z}` to a "
                    "cross-validation."
                )
            )
        given = named_inputs(x, y, z, covariates, sample_weight)
        arrays = {"x": self.predict(x, covariates)}  # h(x) is all that is needed of x.
        arrays |= {k: read_input(given[k], k) for k in ("y", "z", "sample_weight") if k in given}
        if covariates is not None:
            arrays["covariates"] = self._columns["covariates"].read(covariates)
        check_rows_match(given, arrays)
        check_one_outcome(arrays["y"])
        arrays, weights = weighted_rows(arrays)
        self._check_row_count(len(arrays["y"]), LEAST_SCORED_ROWS)
        residuals = arrays["y"][:, 0] - arrays["x"]
        return -moment_error(residuals, arrays["z"], arrays.get("covariates"), weights)

    def _in_y_units(self, standardised: Array) -> NDArray[np.float64]:
        y = self._columns["y"]
        return standardised * y.spread[0] + y.mean[0]

    def _read(self, x: Any, covariates: Any) -> tuple[Array, Array]:
        self._require_fit()
        self._check_covariates(covariates)
        given = {"x": x} | ({} if covariates is None else {"covariates": covariates})
        arrays = {name: self._columns[name].read(values) for name, values in given.items()}
        check_rows_match(given, arrays)
        scaled = {name: self._columns[name].standardise(arrays[name]) for name in given}
        return scaled["x"], scaled.get("covariates", np.zeros((len(arrays["x"]), 0)))

    def _check_covariates(self, covariates: Any) -> None:
        if (covariates is None) == ("covariates" in self._columns):
            had, remedy = ("with", "Pass") if covariates is None else ("without", "Leave out")
            raise ValueError(f"The model was fitted {had} covariates. {remedy} `covariates` here.")

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call `fit(x, y, z)` first."
            )

    def _shape(self, name: str) -> tuple[int, ...]:
        return self._columns[name].mean.shape if name in self._columns else (0,)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one safetensors file, atomically and without pickle."""
        if not hasattr(self, "_columns"):  # Features that have no 2SLS yet can be saved too.
            self._require_fit()
        if _STORABLE.get(type(self).__name__) is not type(self):
            raise ValueError(f"Only {', '.join(_STORABLE)} can be saved, not their subclasses.")
        write_model(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **networks: Any) -> Self:
        """Read what `save` wrote. Custom networks are passed again, as in the constructor."""
        model = load_model(path, **networks)
        if not isinstance(model, cls):
            raise ValueError(
                f"{os.fspath(path)!r} holds a {type(model).__name__}, not a {cls.__name__}. "
                "Read it with `specope.npiv.load_model`."
            )
        return model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "warnings_")


def register_storable(*estimators: type[IVEstimator]) -> None:
    """Allow these classes to be saved. A file names its class, and loading builds no other."""
    _STORABLE.update({each.__name__: each for each in estimators})


def load_model(path: str | os.PathLike[str], **networks: nn.Module) -> IVEstimator:
    """Read any saved estimator. No code is stored, so a model that was fitted with `x_network`
    or `z_network` needs modules of the same architecture here."""
    return read_model(path, _STORABLE, networks)
