"""What all the estimators share: scikit-learn's conventions, checked input and saving."""

import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from torch import nn

from specope.npiv.inputs import Array, Columns, Rows, as_numbers, check_rows_match
from specope.npiv.store import read_model, write_model

IMPLAUSIBLE_SPREAD = 5.0
WEAK_F = 10.0

_STORABLE: dict[str, type["IVEstimator"]] = {}


class NotFittedError(ValueError, AttributeError):
    """The estimator was used before `fit`."""


class IVWarning(UserWarning):
    """A reason to doubt a fit. The same sentence is kept in the model's `warnings_`."""


class WeakInstrumentWarning(IVWarning):
    """The instruments say too little about the regressors."""


class ImplausibleFitWarning(IVWarning):
    """The fitted function varies far more than the outcome does."""


def is_plausible(predictions: Array, y: Array, limit: float = IMPLAUSIBLE_SPREAD) -> bool:
    """The paper's rejection rule: predictions may spread at most `limit` times as widely as y."""
    return bool(np.isfinite(predictions).all() and np.std(predictions) <= limit * np.std(y))


class IVEstimator:
    """Finds h with E[Y - h(X, W) | Z, W] = 0, for regressors X, instruments Z and covariates W.

    Attributes:
        first_stage_f_: The strength of the instruments. Below 10 they are called weak.
        plausible_: False when the predictions spread over five times as widely as y does.
        warnings_: The reasons to doubt the fit, in plain sentences.
    """

    _least_rows: ClassVar[int] = 20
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

    def fit(self, x: Any, y: Any, z: Any, covariates: Any = None) -> Self:
        """Fit on arrays, tensors or data frames with one row for each unit.

        Args:
            x: The regressors, [n] or [n, ...].
            y: The outcome, [n].
            z: The instruments, [n] or [n, ...].
            covariates: Observed, exogenous columns [n, c] that h and the instruments both use.
        """
        return self._fit_with(type(self)._fit, x, y, z, covariates)

    def _fit_with(
        self, fit: Callable[[Self, Rows], None], x: Any, y: Any, z: Any, covariates: Any
    ) -> Self:
        self._check_settings()
        given = {"x": x, "y": y, "z": z} | (
            {} if covariates is None else {"covariates": covariates}
        )
        arrays = {name: as_numbers(values, name) for name, values in given.items()}
        check_rows_match(given, arrays)
        n = len(arrays["y"])
        if arrays["y"].shape != (n, 1):
            raise ValueError(f"`y` has shape {arrays['y'].shape}. Fit one outcome at a time.")
        if covariates is not None and arrays["covariates"].ndim > 2:
            raise ValueError("`covariates` must be a table, [n, c]. Flatten each of its rows.")
        if n < self._least_rows:
            raise ValueError(f"There are {n} rows, but at least {self._least_rows} are needed.")

        # A fit that fails or is interrupted leaves the previous one whole.
        model = type(self)(**self.get_params())
        model._columns = {name: model._layout(name, given[name], arrays[name]) for name in given}
        scaled = {name: model._columns[name].standardise(arrays[name]) for name in given}
        rows = Rows(
            scaled["x"], scaled["y"], scaled["z"], scaled.get("covariates", np.zeros((n, 0)))
        )
        fit(model, rows)
        doubts = model._judge(rows)
        self.__dict__ = model.__dict__
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        return self

    def _layout(self, name: str, values: Any, array: Array) -> Columns:
        columns = Columns.of(name, values, array)
        return columns if self.standardise or name in ("y", "covariates") else columns.unscaled()

    def _judge(self, rows: Rows) -> list[IVWarning]:
        """Set `plausible_` and `warnings_`."""
        self.plausible_ = is_plausible(self._predict(rows.x[:10_000], rows.w[:10_000]), rows.y)
        doubts = self._doubts(rows)
        self.warnings_ = tuple(str(doubt) for doubt in doubts)
        return doubts

    def _doubts(self, rows: Rows) -> list[IVWarning]:
        doubts: list[IVWarning] = []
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
                    f"The fit is implausible: its predictions spread over {IMPLAUSIBLE_SPREAD:g} "
                    "times as widely as y. Use fewer features, a larger ridge or more rows."
                )
            )
        return doubts

    def predict(self, x: Any, covariates: Any = None) -> NDArray[np.float64]:
        """h at each row of `x`, [n]."""
        return self._in_y_units(self._predict(*self._read(x, covariates)))

    def _in_y_units(self, standardised: Array) -> NDArray[np.float64]:
        y = self._columns["y"]
        return standardised * y.spread[0] + y.mean[0]

    def _read(self, x: Any, covariates: Any) -> tuple[Array, Array]:
        self._require_fit()
        if (covariates is None) == ("covariates" in self._columns):
            had, remedy = ("with", "Pass") if covariates is None else ("without", "Leave out")
            raise ValueError(f"The model was fitted {had} covariates. {remedy} `covariates` here.")
        given = {"x": x} | ({} if covariates is None else {"covariates": covariates})
        arrays = {name: self._columns[name].read(values) for name, values in given.items()}
        check_rows_match(given, arrays)
        scaled = {name: self._columns[name].standardise(arrays[name]) for name in given}
        return scaled["x"], scaled.get("covariates", np.zeros((len(arrays["x"]), 0)))

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call `fit(x, y, z)` first."
            )

    def _shape(self, name: str) -> tuple[int, ...]:
        return self._columns[name].mean.shape if name in self._columns else (0,)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one safetensors file, atomically and without pickle."""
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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **settings: Any) -> Self:
        """Change settings. They take effect at the next `fit`, and the present fit is dropped."""
        known = self.get_params()
        if unknown := sorted(settings.keys() - known.keys()):
            raise ValueError(
                f"{type(self).__name__} has no setting {unknown[0]!r}. It has {', '.join(known)}."
            )
        if settings:
            self.__dict__ = known | settings
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = {name: repr(value) for name, value in self.get_params().items()}
        changed = (f"{k}={text}" for k, text in shown.items() if text != repr(defaults[k].default))
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "warnings_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())


def register_storable(*estimators: type[IVEstimator]) -> None:
    """Allow these classes to be saved. A file names its class, and loading builds no other."""
    _STORABLE.update({each.__name__: each for each in estimators})


def load_model(path: str | os.PathLike[str], **networks: nn.Module) -> IVEstimator:
    """Read any saved estimator. No code is stored, so a model that was fitted with `x_network`
    or `z_network` needs modules of the same architecture here."""
    return read_model(path, _STORABLE, networks)
