"""Features that train further at each call, for a loop whose outcomes keep changing."""

import copy
import dataclasses
import math
import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from specope.learn.trainer import weighted_batches
from specope.npiv.base import IVWarning, NotFittedError
from specope.npiv.features import (
    DIVERGED,
    Pair,
    StackedFeatures,
    alone,
    check_not_stacked,
    check_stacked_shape,
    draw,
    falling_rates,
    seeded_training,
)
from specope.npiv.inputs import (
    Array,
    Rows,
    as_tensor,
    check_integer,
    check_rows_match,
    named_inputs,
    read_input,
    read_inputs,
    weighted_rows,
)
from specope.npiv.learned import LearnedFeatureIV, Training
from specope.npiv.learner import SpectralLearner
from specope.npiv.weights import Weights

_SIDES = ("x", "z", "covariates")
# What one call hands to the next. The rest of the fitted state comes from 2SLS.
_FEATURE_STATE = ("_columns", "_phi", "_psi", "_xi", "_trained_heads", "_learner", "_calls")


def standardised(columns: Tensor, weights: Weights | None = None) -> Tensor:
    """Mean 0 and variance 1. A column that varies only by its rounding stays near 0."""
    wide = columns.double()
    if weights is None or weights.are_equal:
        std, mean = torch.std_mean(wide, 0)
    else:
        std, mean = weights.deviations(wide).square().mean(0).sqrt(), weights.mean(wide)
    return ((wide - mean) / (std + 1e-5 * wide.abs().amax(0) + 1e-30)).to(columns.dtype)


def _rates(learning_rate: ArrayLike, steps: int) -> Array:
    check_integer("steps", steps, 1)
    rates = np.asarray(learning_rate)
    usable = rates.dtype.kind in "iuf" and rates.shape in ((), (steps,))
    if not usable or not ((rates >= 0) & (rates < math.inf)).all():
        raise ValueError(
            f"`learning_rate` is {learning_rate!r}, but must be a finite number of at least 0, or "
            f"one for each of the {steps} steps."
        )
    return rates.astype(float) if rates.ndim else falling_rates(float(rates), steps)


class IncrementalIV(LearnedFeatureIV):
    """The part of the spectral estimators that `IterativeNPIVEvaluator` calls."""

    _private_state = (*LearnedFeatureIV._private_state, *_FEATURE_STATE)
    training_loss_: float
    _learner: SpectralLearner | None = None
    _calls = 0

    def _outcomes(self, y: Tensor, weights: Weights | None = None) -> Tensor:
        raise NotImplementedError

    def _new_learner(self, outcomes: Tensor) -> SpectralLearner:
        raise NotImplementedError

    def _solve_heads(self, data: Training) -> None:
        """Replace the last layers by their exact solutions, after `_keep_trained_heads`."""
        raise NotImplementedError

    def partial_fit(
        self,
        x: Any,
        y: Any,
        z: Any,
        covariates: Any = None,
        *,
        sample_weight: Any = None,
        steps: int | None = None,
        learning_rate: ArrayLike | None = None,
        solve: bool = True,
        by_fit: bool = False,
    ) -> Self:
        """Train the features further from where they stood. The first call fixes the scales.

        Args:
            y: [n] or [n, K]. It may change between calls, and so may K.
            sample_weight: How much each row counts. Only the ratios matter.
            steps: In place of the model's own.
            learning_rate: The same: a number, which falls as in `fit`, or one for each step.
            solve: Whether the rest of `fit` follows on these rows, for the first column of y.
                Without it, every row trains the features, `instrument_features` works but
                `predict` does not, and only `training_loss_` shows whether training diverged.
            by_fit: Whether each fit has outcomes of its own, which stand side by side in y.
        """
        self._check_settings()
        rates = _rates(
            self.learning_rate if learning_rate is None else learning_rate,
            self.steps if steps is None else steps,
        )
        if solve:
            check_not_stacked(self.z_network, "z_network")
        given = named_inputs(x, y, z, covariates, sample_weight)
        # A call that fails leaves the model whole. A loop of calls without 2SLS cannot afford a
        # copy each time, but there all the checks come before the first change.
        in_place = not solve and hasattr(self, "_psi") and not self.__sklearn_is_fitted__()
        with seeded_training(self.seed + self._calls) as generator:
            model = self if in_place else self._copy_of_features()
            doubts = model._continue(given, rates, solve, by_fit, generator)
        if not in_place:
            self._replace_fit(model._fitted_state())
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        return self

    def set_partial_fit_request(self, **requests: bool | str | None) -> Self:
        """As `set_fit_request`, for `partial_fit`."""
        return self._request("partial_fit", requests)

    def _copy_of_features(self) -> Self:
        """A model without a 2SLS solution, whose networks are where gradient steps left them."""
        model = copy.copy(self)
        state = {name: value for name, value in vars(self).items() if name in _FEATURE_STATE}
        model._replace_fit(copy.deepcopy(state))
        if trained := vars(model).pop("_trained_heads", None):
            for parameter, values in zip(model._heads(), trained, strict=True):
                parameter.copy_(values)
        return model

    def _heads(self) -> list[Tensor]:
        return [p.detach() for each in (self._phi, self._psi) for p in each.head.parameters()]

    def _keep_trained_heads(self) -> None:
        """Training goes on from these. A solved last layer has such large weights that one step
        in the layers below it would ruin the features."""
        self._trained_heads = tuple(parameter.clone() for parameter in self._heads())

    def _continue(
        self,
        given: dict[str, Any],
        rates: Array,
        solve: bool,
        by_fit: bool,
        generator: torch.Generator,
    ) -> list[IVWarning]:
        if is_new := not hasattr(self, "_psi"):
            self._begin(given, solve)
        arrays, weights = self._read_more(given, solve)
        x, z = (self._tensor(name, arrays[name]) for name in ("x", "z"))
        w = self._tensor("covariates", arrays["covariates"]) if "covariates" in given else None
        y = standardised(torch.from_numpy(arrays["y"].copy("K"))).float()
        if by_fit and (solve or y.shape[1] % self._n_fits()):
            raise ValueError(
                "`by_fit` needs `solve=False`, and as many columns of `y` for each fit."
            )
        first = second = torch.arange(len(y))
        if solve:
            first, second = self._split(len(y), torch.Generator().manual_seed(int(self.seed)))
        batches = draw(first, self.batch_size, generator, weights)
        data = Training(x, y, z, alone(z)[1] if w is None else w, weights, first, second, batches)
        if is_new and self._is_stacked:
            shape = self._n_fits(), 2, self.n_features
            check_stacked_shape(self._phi, data.regressors(first[:2]), shape, "x_network")
            check_stacked_shape(self._psi, data.instruments(first[:2]), shape, "z_network")
        if w is not None:
            if is_new:
                self._learn_covariates(dataclasses.replace(data, x=x.cpu(), w=w.cpu()))
            data = dataclasses.replace(data, y=self._unexplained(y, w.cpu(), weights))

        if solve or "sample_weight" not in given:
            drawn = torch.stack([next(batches) for _ in rates])
        else:
            rng = np.random.default_rng([self.seed, self._calls])
            drawn = weighted_batches(arrays["sample_weight"], len(rates), self.batch_size, rng)
        if not solve:
            self._train_further(data, drawn, rates, self._n_fits() if by_fit else 1)
            return []
        try:
            self._train_further(data, drawn, rates)
            if not math.isfinite(self.training_loss_):
                raise ValueError(DIVERGED)
            return self._solve_for(arrays["y"][:, :1], data)
        except torch.linalg.LinAlgError as error:
            raise ValueError(DIVERGED) from error

    def _begin(self, given: dict[str, Any], solve: bool) -> None:
        """Take the layout, and build the networks."""
        arrays, weights = read_inputs(given), None
        if solve:
            arrays, weights = weighted_rows(arrays)
        self._columns = {
            name: self._layout(name, given[name], arrays[name], weights)
            for name in _SIDES
            if name in given
        }
        self._build()

    def _read_more(self, given: dict[str, Any], solve: bool) -> tuple[dict[str, Any], Weights]:
        """One call's checked rows, before they are standardised."""
        self._check_covariates(given.get("covariates"))
        arrays = {name: self._read_one(name, values) for name, values in given.items()}
        check_rows_match(given, arrays)
        if arrays["y"].ndim > 2:
            raise ValueError(f"`y` has shape {arrays['y'].shape}, but must be [n] or [n, K].")
        if solve or "covariates" in given:
            arrays, weights = weighted_rows(arrays)
        else:  # A row of weight 0 is never drawn, which saves copying the others.
            weights = Weights.of(arrays.get("sample_weight"), len(arrays["y"]))
        self._check_row_count(len(arrays["y"]), self._least_rows if solve else 2)
        for name in arrays.keys() & _SIDES:
            self._columns[name] = self._columns[name].with_new_variation(arrays[name])
        return arrays, weights

    def _read_one(self, name: str, values: Any) -> Any:
        """An array, or a tensor that needs nothing done."""
        if name not in _SIDES:
            return read_input(values, name)
        # A sum is the cheapest test that all are finite. If it fails, `read` names the row.
        if self._is_ready(name, values) and math.isfinite((values := values.detach()).sum()):
            return values
        return self._columns[name].read(values)

    def _train_further(self, data: Training, drawn: Tensor, rates: Array, sets: int = 1) -> None:
        drawn = drawn.to(data.x.device)
        # The outcomes are standardised as they are drawn, and so by the rows' weights.
        each = data.y.to(data.x)[drawn.flatten()].chunk(sets, 1)
        outcomes = torch.stack([self._outcomes(y).unflatten(0, drawn.shape) for y in each], 1)
        batches = (
            (data.regressors(rows), outcome, data.instruments(rows))
            for rows, outcome in zip(drawn, outcomes, strict=True)
        )
        if self._learner is None or self._learner.omega.shape[2] != outcomes.shape[3]:
            self._learner = self._new_learner(outcomes[0, 0])
            self._learner.aim_at(outcomes[0], data.instruments(drawn[0]))
        if self._is_stacked:
            rows = data.weights.effective_rows
            self._learner.allow_for_noise(outcomes[0], data.instruments(drawn[0]), rows)
        self.training_loss_ = float(self._learner.refit(batches, rates).mean())
        self._calls += 1

    def _solve_for(self, y: Array, data: Training) -> list[IVWarning]:
        """What `fit` does after its gradient steps."""
        self._solve_heads(data)
        self._columns["y"] = self._layout("y", None, y, data.weights)
        x, z, w = (each.numpy() for each in (data.x, data.z, data.w))
        rows = Rows(x, self._columns["y"].standardise(y), z, w, data.weights)
        self._solve(rows, data.second)
        return self._judge(rows)

    @property
    def _is_stacked(self) -> bool:
        return all(isinstance(each, StackedFeatures) for each in (self.x_network, self.z_network))

    def _fit(self, rows: Rows) -> None:
        check_not_stacked(self.z_network, "z_network")
        super()._fit(rows)

    def _build_features(self, generator: torch.Generator) -> None:
        if not self._is_stacked:
            return super()._build_features(generator)
        # They are copied together, so that what they share stays shared.
        networks: Any = copy.deepcopy((self.x_network, self.z_network))
        self._phi, self._psi = (each.eval() for each in networks)

    def _require_fit(self) -> None:
        if hasattr(self, "_psi") and not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} has features only, since its last `partial_fit` had "
                "`solve=False`. Call `partial_fit(x, y, z)` to run 2SLS on them."
            )
        super()._require_fit()

    def instrument_features(self, z: Any, covariates: Any = None) -> Any:
        """psi, [n, d]: a tensor for a tensor, and else an array. The first feature is constant.

        Until 2SLS has chosen among several deltas, the features of all stand side by side.
        `StackedFeatures` give their `basis`.
        """
        psi, pair = self.networks_[1], self._instruments(z, covariates)
        if isinstance(psi, StackedFeatures):
            features = psi.basis(pair)
        else:
            features = self._psi.evaluate(pair).float()
        if hasattr(self, "_chosen"):
            features = features[self._chosen, None]
        features = features.transpose(0, 1).flatten(1)
        if isinstance(z, Tensor):
            return features.to(z.device)
        return features.detach().cpu().double().numpy()

    @property
    def networks_(self) -> tuple[nn.Module, nn.Module]:
        """phi and psi as trained so far: standardised (inputs, covariates) to [fits, n, d]."""
        if not hasattr(self, "_psi"):
            raise NotFittedError(
                f"This {type(self).__name__} has no features yet. Call `fit` or `partial_fit`."
            )
        return self._phi, self._psi

    def _instruments(self, z: Any, covariates: Any) -> Pair:
        self._check_covariates(covariates)
        values = z if self._is_ready("z", z) else self._columns["z"].read(z)
        if covariates is None:
            return alone(self._tensor("z", values))
        w = self._columns["covariates"].read(covariates)
        check_rows_match({"z": z, "covariates": covariates}, {"z": values, "covariates": w})
        return self._tensor("z", values), self._tensor("covariates", w)

    def _is_ready(self, name: str, values: Any) -> bool:
        """Whether these are a tensor that needs nothing done."""
        unscaled = not self.standardise and name != "covariates" and isinstance(values, Tensor)
        return unscaled and values.shape[1:] == self._columns[name].mean.shape

    def _tensor(self, name: str, values: Array | Tensor) -> Tensor:
        """Standardised. Only `StackedFeatures` work anywhere but on the CPU."""
        if isinstance(values, Tensor):
            return values.float() if self._is_stacked else values.float().cpu()
        tensor = as_tensor(self._columns[name].standardise(values))
        return tensor.to(next(self._psi.parameters(), tensor).device)
