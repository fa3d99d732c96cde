"""Features that train further at each call, for a loop whose outcomes keep changing."""

import copy
import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from specope.learn.trainer import weighted_batches
from specope.npiv.base import NotFittedError
from specope.npiv.features import (
    Pair,
    StackedFeatures,
    alone,
    draw,
    falling_rates,
    seeded_training,
)
from specope.npiv.inputs import Rows, as_numbers, as_tensor, check_integer, check_rows_match
from specope.npiv.learned import LearnedFeatureIV, Training
from specope.npiv.learner import SpectralLearner
from specope.npiv.sampling import check_weights


def standardised(columns: Tensor) -> Tensor:
    """Mean 0 and variance 1. A column that varies only by its rounding stays near 0."""
    wide = columns.double()
    std, mean = torch.std_mean(wide, 0)
    return ((wide - mean) / (std + 1e-5 * wide.abs().amax(0) + 1e-30)).to(columns.dtype)


class IncrementalIV(LearnedFeatureIV):
    """The part of the spectral estimators that `IterativeNPIVEvaluator` calls."""

    training_loss_: float
    _learner: SpectralLearner | None = None
    _calls = 0

    def _outcomes(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _new_learner(self, outcomes: Tensor) -> SpectralLearner:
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
    ) -> Self:
        """Train the features further from where they stood. The first call fixes the scales.

        Args:
            y: [n] or [n, K]. It may change between calls, and so may K.
            sample_weight: How often each row is drawn in training.
            steps: In place of the model's own.
            learning_rate: The same: a number, which falls as in `fit`, or one for each step.
            solve: Whether 2SLS follows, for the first column of y. Without it, every row trains
                the features, and `instrument_features` works but `predict` does not.
        """
        self._check_settings()
        check_integer("steps", steps := self.steps if steps is None else steps, 1)
        rates = np.asarray(self.learning_rate if learning_rate is None else learning_rate, float)
        if rates.shape not in ((), (steps,)) or not (rates >= 0).all():
            raise ValueError(f"`learning_rate` must be one number from 0 up, or {steps} of them.")
        rates = rates if rates.ndim else falling_rates(float(rates), steps)
        given = {"x": x, "y": y, "z": z, "covariates": covariates, "sample_weight": sample_weight}
        given = {name: values for name, values in given.items() if values is not None}
        arrays = {name: as_numbers(given[name], name) for name in given.keys() - {"x", "z"}}
        if arrays["y"].ndim > 2 or len(arrays["y"]) < 2:
            raise ValueError(f"`y` has shape {arrays['y'].shape}, but must be [n] or [n, K].")
        check_rows_match(given, arrays | {"x": x, "z": z})
        weights = None if sample_weight is None else check_weights(sample_weight)

        with seeded_training(self.seed + self._calls) as generator:
            is_new = self._begin(given, solve)
            x, (z, w) = self._tensor("x", x), self._instruments(z, covariates)
            y = standardised(torch.tensor(arrays["y"])).to(x)
            first = second = torch.arange(len(y))
            if solve:
                first, second = self._split(len(y), torch.Generator().manual_seed(int(self.seed)))
            batches = draw(first, self.batch_size, generator)
            if is_new and w.shape[1]:
                self._learn_covariates(Training(x, y, z, w, first, second, batches))
            if weights is None:
                drawn = torch.stack([next(batches) for _ in range(steps)])
            else:
                rng = np.random.default_rng([self.seed, self._calls])
                drawn = first[weighted_batches(weights[first], steps, self.batch_size, rng)]
            self._train_further(x, self._unexplained(y, w), (z, w), drawn.to(x.device), rates)
        for name in ("warnings_", "_chosen"):
            vars(self).pop(name, None)
        if solve:
            self._columns["y"] = self._layout("y", None, outcome := arrays["y"][:, :1])
            outcome = self._columns["y"].standardise(outcome)
            self._solve(rows := Rows(x.numpy(), outcome, z.numpy(), w.numpy()), second)
            for doubt in self._judge(rows):
                warnings.warn(doubt, stacklevel=2)
        return self

    def _begin(self, given: dict[str, Any], solve: bool) -> bool:
        """Take the layout and build the networks, if this is the first call."""
        if solve and isinstance(self.z_network, StackedFeatures):
            raise ValueError("`StackedFeatures` give features only. Pass `solve=False`.")
        if hasattr(self, "_psi"):
            return False
        self._columns = {
            name: self._layout(name, given[name], as_numbers(given[name], name))
            for name in given.keys() - {"y", "sample_weight"}
        }
        if isinstance(self.z_network, StackedFeatures):
            vars(self)["_phi"], vars(self)["_psi"] = copy.deepcopy((self.x_network, self.z_network))
        else:
            self._build()
        return True

    def _train_further(self, x: Tensor, y: Tensor, z: Pair, drawn: Tensor, rates: Any) -> None:
        # The outcomes are standardised as they are drawn, and so by the rows' weights.
        outcomes = self._outcomes(y[drawn.flatten()]).unflatten(0, drawn.shape)
        batches = (
            (alone(x[rows]), outcome, (z[0][rows], z[1][rows]))
            for rows, outcome in zip(drawn, outcomes, strict=True)
        )
        if self._learner is None or self._learner.omega.shape[2] != outcomes.shape[2]:
            self._learner = self._new_learner(outcomes[0])
            self._learner.aim_at(outcomes[0], (z[0][drawn[0]], z[1][drawn[0]]))
        self.training_loss_ = float(self._learner.refit(batches, rates).mean())
        self._calls += 1

    def instrument_features(self, z: Any, covariates: Any = None) -> Any:
        """psi, [n, d]: a tensor for a tensor, and else an array. The first feature is constant.

        Until 2SLS has chosen among several deltas, the features of all stand side by side.
        """
        psi, pair = self.networks_[1], self._instruments(z, covariates)
        if isinstance(psi, StackedFeatures):
            features = psi.basis(pair)
        else:
            features = self._psi.evaluate(pair).float()
        if hasattr(self, "_chosen"):
            features = features[self._chosen, None]
        features = features.transpose(0, 1).flatten(1)
        return features if isinstance(z, Tensor) else features.detach().double().numpy()

    @property
    def networks_(self) -> tuple[nn.Module, nn.Module]:
        """phi and psi, as trained so far."""
        if not hasattr(self, "_psi"):
            raise NotFittedError(
                f"This {type(self).__name__} has no features yet. Call `fit` or `partial_fit`."
            )
        return self._phi, self._psi

    def _instruments(self, z: Any, covariates: Any) -> Pair:
        if (covariates is None) == ("covariates" in self._columns):
            raise ValueError("Pass `covariates` in every call, or in none.")
        z = self._tensor("z", z)
        return alone(z) if covariates is None else (z, self._tensor("covariates", covariates))

    def _tensor(self, name: str, values: Any) -> Tensor:
        """Standardised. A tensor that needs nothing done stays on its device."""
        columns = self._columns[name]
        as_it_is = not self.standardise and name != "covariates" and isinstance(values, Tensor)
        if as_it_is and values.shape[1:] == columns.mean.shape:
            return values.float()
        return as_tensor(columns.standardise(columns.read(values)))
