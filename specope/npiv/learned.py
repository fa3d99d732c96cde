"""The frame that the spectral and the naive estimators share: learn features on some rows, then
run two-stage least squares on the others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from specope.learn import trainer
from specope.learn.optimiser import Adam
from specope.npiv.base import IVEstimator
from specope.npiv.features import (
    VALIDATION_ROWS,
    FeatureMap,
    Pair,
    alone,
    check_network_settings,
    draw,
    regression_loss,
    seeded_training,
    train,
)
from specope.npiv.heads import Layer
from specope.npiv.inputs import Array, Rows, as_tensor, check_number
from specope.npiv.operator import first_stage_f, whitener
from specope.npiv.second_half import SecondHalf, Solution
from specope.npiv.weights import Weights

Ridge = float | Literal["auto"]

_COVARIATE_FEATURES = 8
_FEW_COLUMNS = 8
_SHUFFLES = 8
_HEAD_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Training:
    """All the rows as tensors, with y's part that the covariates do not explain.

    The `batches` are drawn from the rows `first` by their weights. `second` are held out.
    """

    x: Tensor
    y: Tensor
    z: Tensor
    w: Tensor
    weights: Weights
    first: Tensor
    second: Tensor
    batches: Iterator[Tensor]

    @property
    def validation(self) -> Tensor:
        return self.second[:VALIDATION_ROWS]

    def regressors(self, rows: Tensor) -> Pair:
        return alone(self.x[rows])

    def instruments(self, rows: Tensor) -> Pair:
        return self.z[rows], self.w[rows]

    @property
    def head_rows(self) -> tuple[Tensor, Tensor]:
        return self.first[:_HEAD_ROWS], self.second[:_HEAD_ROWS]

    def layers(self, features: FeatureMap, inputs: Callable[[Tensor], Pair]) -> Iterator[Layer]:
        """Each fit's last hidden layer on `head_rows`."""
        first, second = (features.last_layer(inputs(rows)) for rows in self.head_rows)
        weights = [self.weights[rows] for rows in self.head_rows]
        return (Layer(*pair, *weights) for pair in zip(first, second, strict=True))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The 2SLS rows, and each fit's features [fits, n, d], solution and predictions [n, fits]."""

    rows: SecondHalf
    phi: Tensor
    psi: Tensor
    solutions: list[Solution]
    predictions: Tensor


class LearnedFeatureIV(IVEstimator):
    """phi sees x alone, and psi sees z and the covariates. If phi saw them too, every function of
    them would have singular value 1 and crowd out all that the instruments say about x."""

    _private_state = (
        *IVEstimator._private_state,
        "_phi",
        "_psi",
        "_xi",
        "_control_weights",
        "_chosen",
    )

    def __init__(
        self,
        n_features: int = 10,
        *,
        hidden: Sequence[int] = (50, 50),
        steps: int = 600,
        batch_size: int = 256,
        learning_rate: float = 5e-3,
        orthonormality: float = 0.0,
        feature_share: float | None = 0.67,
        linear_trend: bool = True,
        ridge_1: Ridge = "auto",
        ridge_2: Ridge = "auto",
        x_network: nn.Module | None = None,
        z_network: nn.Module | None = None,
        standardise: bool = True,
        seed: int = 0,
    ) -> None:
        self.n_features = n_features
        self.hidden = hidden
        self.steps = steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.orthonormality = orthonormality
        self.feature_share = feature_share
        self.linear_trend = linear_trend
        self.ridge_1 = ridge_1
        self.ridge_2 = ridge_2
        self.x_network = x_network
        self.z_network = z_network
        self.standardise = standardise
        self.seed = seed

    def _n_fits(self) -> int:
        return 1

    def _learn(self, data: Training) -> None:
        """Train `_phi` and `_psi`."""
        raise NotImplementedError

    def _choose(self, held: HeldOut) -> int:
        """The index of the fit to use."""
        return 0

    def _check_settings(self) -> None:
        check_network_settings(self)
        check_number("orthonormality", self.orthonormality)
        check_number("ridge_1", self.ridge_1, auto=True)
        check_number("ridge_2", self.ridge_2, auto=True)
        if self.feature_share is not None:
            check_number("feature_share", self.feature_share, positive=True)
            if self.feature_share >= 1:
                raise ValueError(
                    f"`feature_share` is {self.feature_share!r}, but must be below 1. Pass None "
                    "to use every row for both the features and 2SLS."
                )

    def _build(self) -> None:
        generator = torch.Generator().manual_seed(int(self.seed))
        self._build_features(generator)
        if (shape := self._shape("covariates")) != (0,):
            self._xi = FeatureMap(shape, 0, _COVARIATE_FEATURES, self.hidden, generator)

    def _build_features(self, generator: torch.Generator) -> None:
        (c,) = self._shape("covariates")
        self._phi, self._psi = (
            FeatureMap(
                self._shape(side),
                c if side == "z" else 0,
                self.n_features,
                self.hidden,
                generator,
                n_fits=self._n_fits(),
                network=network,
                name=f"{side}_network",
            )
            for side, network in (("x", self.x_network), ("z", self.z_network))
        )

    def _split(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        order = torch.randperm(n, generator=generator)
        if self.feature_share is None:
            return order, order
        cut = round(self.feature_share * n)
        if min(cut, n - cut) < 2 * self.n_features:
            raise ValueError(
                f"{n} rows leave {cut} for the features and {n - cut} for 2SLS, but each needs "
                f"twice `n_features` ({self.n_features}). Use more rows or fewer features."
            )
        return order[:cut], order[cut:]

    def _fit(self, rows: Rows) -> None:
        with seeded_training(self.seed) as generator:
            x, y, z, w = rows.tensors()
            first, second = self._split(len(y), generator)
            batches = draw(first, self.batch_size, generator, rows.weights)
            data = Training(x, y, z, w, rows.weights, first, second, batches)
            self._build()
            if w.shape[1]:
                self._learn_covariates(data)
                data = replace(data, y=self._unexplained(y, w, rows.weights))
            self._learn(data)
        self._solve(rows, second)

    def _train_map(
        self,
        features: FeatureMap,
        pair: Pair,
        targets: Tensor,
        loss: Callable[[Tensor, Tensor], Tensor],
        data: Training,
    ) -> None:
        """Train one map on `loss(features, targets)`, which is made of their mean products."""
        adam, (inputs, covariates) = Adam(features.parameters()), pair
        held, weights = data.validation, data.weights[data.validation]

        def batch_loss(rows: Tensor) -> Tensor:
            return loss(features((inputs[rows], covariates[rows])), targets[rows])

        def advance(rates: list[float]) -> None:
            trainer.train(adam, batch_loss, data.batches, rates)

        def score() -> Tensor:
            found = features.evaluate((inputs[held], covariates[held])).float()
            return loss(weights.scaled(found), weights.scaled(targets[held]))

        train([features], advance, score, self.steps, self.learning_rate)

    def _unexplained(self, y: Tensor, w: Tensor, weights: Weights) -> Tensor:
        """The part of y that the covariates do not explain."""
        controls = self._covariate_terms(w)[1]
        basis = controls @ whitener(weights.scaled(controls))
        moments = weights.scaled(basis).mT @ weights.scaled(y.double()) / len(y)
        return (y.double() - basis @ moments).float()

    def _solve(self, rows: Rows, second: Tensor) -> None:
        """Two-stage least squares in the features as they stand, on the rows `second`."""
        x, _, z, w = (column[second] for column in rows.tensors())
        phi, psi = self._phi.evaluate(alone(x)), self._psi.evaluate((z, w))
        modifiers, controls = self._covariate_terms(w)
        outcome = torch.from_numpy(rows.y[:, 0])[second]
        weights = rows.weights[second]
        half = SecondHalf(outcome, self._trend(x), self._trend(z), modifiers, controls, weights)
        ridge_1, ridge_2 = (None if isinstance(r, str) else r for r in (self.ridge_1, self.ridge_2))
        solutions = [half.solve(*pair, ridge_1, ridge_2) for pair in zip(phi, psi, strict=True)]
        self._weights = torch.stack([each.weights for each in solutions]).numpy()
        self._control_weights = torch.stack([each.control_weights for each in solutions]).numpy()
        predictions = self._combine(x, phi, modifiers, controls)
        self._chosen = chosen = self._choose(HeldOut(half, phi, psi, solutions, predictions))
        self.ridge_1_, self.ridge_2_ = solutions[chosen].ridge_1, solutions[chosen].ridge_2
        if w.shape[1]:
            # What psi knows without z, from the covariates alone, is no evidence of strength.
            shuffled = (self._psi.evaluate((z.roll(k + 1, 0), w))[chosen] for k in range(_SHUFFLES))
            controls = torch.cat([controls, torch.stack(list(shuffled)).mean(0)], 1)
        left, right, controls = map(weights.scaled, (phi[chosen], psi[chosen], controls))
        self.first_stage_f_ = first_stage_f(left, right, controls, weights.effective_rows)

    def _learn_covariates(self, data: Training) -> None:
        """Features of the covariates that predict y and, where it has few columns, x."""
        x = data.x.flatten(1)
        targets = torch.cat([data.y, x if x.shape[1] <= _FEW_COLUMNS // 2 else x[:, :0]], 1)
        loss = partial(regression_loss, orthonormality=1e-3)
        self._train_map(self._xi, alone(data.w), targets, loss, data)

    def _covariate_terms(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The functions of w that multiply phi(x), and those that are added to h."""
        if not w.shape[1]:
            constant = torch.ones(len(w), 1, dtype=torch.float64)
            return constant, constant
        learned = self._xi.evaluate(alone(w))[0]
        controls = torch.cat([learned, w.double()], 1)
        return controls if w.shape[1] <= _FEW_COLUMNS else learned, controls

    def _trend(self, inputs: Tensor) -> Tensor:
        """A narrow table's own columns. Singular functions flatten in the tails, so a few of them
        cannot follow even a straight line there."""
        narrow = self.linear_trend and inputs.ndim == 2 and inputs.shape[1] <= _FEW_COLUMNS
        return inputs.flatten(1)[:, : None if narrow else 0].double()

    def _combine(self, x: Tensor, phi: Tensor, modifiers: Tensor, controls: Tensor) -> Tensor:
        features = torch.cat([phi, self._trend(x).expand(len(phi), -1, -1)], -1)
        varying = (features @ torch.tensor(self._weights) * modifiers).sum(-1).mT
        return varying + controls @ torch.tensor(self._control_weights).mT

    def _predict_all(self, x: Array, w: Array) -> Array:
        def predict(x: Tensor, w: Tensor) -> Tensor:
            return self._combine(x, self._phi.evaluate(alone(x)), *self._covariate_terms(w))

        chunks = (as_tensor(each).split(_HEAD_ROWS) for each in (x, w))
        return torch.cat(list(map(predict, *chunks))).numpy()

    def _predict(self, x: Array, w: Array) -> Array:
        return self._predict_all(x, w)[:, self._chosen]
