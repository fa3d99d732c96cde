"""Deep feature IV regression (Xu et al., 2021)."""

from collections.abc import Sequence
from itertools import repeat

import torch
from torch import Tensor, nn

from specope.learn import trainer
from specope.learn.optimiser import Adam
from specope.npiv.base import IVEstimator
from specope.npiv.dfiv import ridge_weights, stage1_loss, stage2_loss
from specope.npiv.features import (
    VALIDATION_ROWS,
    FeatureMap,
    Pair,
    alone,
    check_network_settings,
    draw,
    seeded_training,
    train,
)
from specope.npiv.inputs import Array, Rows, as_tensor, check_integer, check_number
from specope.npiv.strength import instrument_strength
from specope.npiv.two_stage import row_products

_COVARIATE_FEATURES = 4


class _BoundedFeatures(FeatureMap):
    """Ends in tanh. Unbounded features could escape the ridges by growing."""

    def forward(self, pair: Pair) -> Tensor:
        return super().forward(pair).tanh()


class DFIV(IVEstimator):
    """Trains psi(z) on the stage-1 loss and phi(x) on the stage-2 loss, in turns.

    A fifth of the rows is held out to stop the training. The rest is split between the stages.
    Covariates go into psi, and into a third network whose features multiply those of x.

    Args:
        n_features: How many features of x and of z to use. The first of each is the constant.
        steps: The number of steps for phi.
        stage1_steps: The number of steps for psi before each of them.
        x_network, z_network: Torch modules from a standardised batch to [n, width], in place of
            the `hidden` layers. Copies are trained, and a linear layer gives the features.
        standardise: Whether x and z are centred and scaled. False suits embeddings.
    """

    _private_state = (*IVEstimator._private_state, "_phi", "_psi", "_xi")

    def __init__(
        self,
        n_features: int = 16,
        *,
        hidden: Sequence[int] = (50, 50),
        steps: int = 300,
        stage1_steps: int = 3,
        batch_size: int = 512,
        learning_rate: float = 3e-3,
        ridge_1: float = 1e-2,
        ridge_2: float = 1e-3,
        x_network: nn.Module | None = None,
        z_network: nn.Module | None = None,
        standardise: bool = True,
        seed: int = 0,
    ) -> None:
        self.n_features = n_features
        self.hidden = hidden
        self.steps = steps
        self.stage1_steps = stage1_steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.ridge_1 = ridge_1
        self.ridge_2 = ridge_2
        self.x_network = x_network
        self.z_network = z_network
        self.standardise = standardise
        self.seed = seed

    def _check_settings(self) -> None:
        check_network_settings(self)
        check_integer("stage1_steps", self.stage1_steps, 1)
        check_number("ridge_1", self.ridge_1)
        check_number("ridge_2", self.ridge_2)

    def _build(self) -> None:
        generator = torch.Generator().manual_seed(int(self.seed))
        (c,) = self._shape("covariates")
        shared = self.n_features, self.hidden, generator
        self._phi = _BoundedFeatures(
            self._shape("x"),
            0,
            *shared,
            network=self.x_network,
            name="x_network",
            oscillating=False,
        )
        self._psi = _BoundedFeatures(
            self._shape("z"), c, *shared, network=self.z_network, name="z_network"
        )
        if c:
            self._xi = _BoundedFeatures((c,), 0, _COVARIATE_FEATURES, self.hidden, generator)

    def _with_covariates(self, features: Tensor, w: Tensor) -> Tensor:
        return row_products(features, self._xi.evaluate(alone(w))) if w.shape[1] else features

    def _fit(self, rows: Rows) -> None:
        x, y, z, w = rows.tensors()

        def stage2_rows(to_phi: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
            """The fitted features and y, scaled by the roots of the weights."""
            fitted = self._psi.evaluate((z[index], w[index])) @ to_phi
            scaled = rows.weights[index].scaled
            return scaled(self._with_covariates(fitted, w[index])), scaled(y[index].double())

        def solve(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
            """The map from psi to the fitted phi, and the coefficients of h."""
            phi, psi = self._phi.evaluate(alone(x[first])), self._psi.evaluate((z[first], w[first]))
            scaled = rows.weights[first].scaled
            to_phi = ridge_weights(scaled(psi), scaled(phi), self.ridge_1)
            return to_phi, ridge_weights(*stage2_rows(to_phi, second), self.ridge_2)

        with seeded_training(self.seed) as generator:
            order = torch.randperm(len(y), generator=generator)
            held = order[: min(len(y) // 5, VALIDATION_ROWS)]
            first, second = order[len(held) :].chunk(2)
            ones, twos = (
                draw(part, self.batch_size, generator, rows.weights) for part in (first, second)
            )
            self._build()
            outer = [self._phi, self._xi] if w.shape[1] else [self._phi]
            outer_adam = Adam(nn.ModuleList(outer).parameters())
            inner_adam = Adam(self._psi.parameters())

            def inner_loss(batch: tuple[Tensor, Pair]) -> Tensor:
                return stage1_loss(batch[0], self._psi(batch[1]), self.ridge_1)

            def outer_loss(batch: tuple[float, Tensor, Tensor]) -> Tensor:
                """The stage-2 loss, once psi has had its steps towards the present phi."""
                rate, one, two = batch
                phi, instruments = self._phi(alone(x[one])), (z[one], w[one])
                inner_rates = [rate] * self.stage1_steps
                trainer.train(inner_adam, inner_loss, repeat((phi, instruments)), inner_rates)
                with torch.no_grad():
                    psi_1, psi_2 = self._psi(instruments), self._psi((z[two], w[two]))
                xi = self._xi(alone(w[two])) if w.shape[1] else None
                return stage2_loss(phi, psi_1, psi_2, y[two], self.ridge_1, self.ridge_2, xi)

            def advance(rates: list[float]) -> None:
                trainer.train(outer_adam, outer_loss, zip(rates, ones, twos, strict=False), rates)

            def score() -> Tensor:
                to_phi, beta = solve(first[:VALIDATION_ROWS], second[:VALIDATION_ROWS])
                fitted, outcome = stage2_rows(to_phi, held)
                return (fitted @ beta - outcome).square().mean((1, 2))

            train([*outer, self._psi], advance, score, self.steps, self.learning_rate)

        self._weights = solve(first, second)[1][0, :, 0].numpy()
        self.first_stage_f_ = instrument_strength(rows, self.seed)

    def _predict(self, x: Array, w: Array) -> Array:
        phi = self._phi.evaluate(alone(as_tensor(x)))
        return self._with_covariates(phi, as_tensor(w))[0].numpy() @ self._weights
