"""Deep feature IV regression (Xu et al., 2021)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from specope.npiv._base import IVEstimator
from specope.npiv._features import (
    VALIDATION_ROWS,
    FeatureMap,
    Pair,
    check_network_settings,
    draw,
    seeded_training,
    train,
)
from specope.npiv._inputs import Array, Rows, as_tensor, check_integer, check_number
from specope.npiv._strength import instrument_strength
from specope.npiv.dfiv import ridge_weights, stage1_loss, stage2_loss
from specope.npiv.optimiser import Adam


class _BoundedFeatures(FeatureMap):
    """Ends in tanh. Unbounded features could escape the ridges by growing."""

    def forward(self, pair: Pair) -> Tensor:
        return super().forward(pair).tanh()


class DFIV(IVEstimator):
    """Trains psi(z) on the stage-1 loss and phi(x) on the stage-2 loss, in turns.

    A fifth of the rows is held out to stop the training. The rest is split between the stages.
    Covariates are given to both networks.

    Args:
        n_features: How many features of x and of z to use. The first of each is the constant.
        steps: The number of steps for phi.
        stage1_steps: The number of steps for psi before each of them.
        x_network, z_network: Torch modules from a standardised batch to [n, width], in place of
            the `hidden` layers. Copies are trained, and a linear layer gives the features.
    """

    def __init__(
        self,
        n_features: int = 16,
        *,
        hidden: Sequence[int] = (50, 50),
        steps: int = 300,
        stage1_steps: int = 5,
        batch_size: int = 512,
        learning_rate: float = 3e-3,
        ridge_1: float = 1e-3,
        ridge_2: float = 1e-3,
        x_network: nn.Module | None = None,
        z_network: nn.Module | None = None,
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
        self.seed = seed

    def _check_settings(self) -> None:
        check_network_settings(self)
        check_integer("stage1_steps", self.stage1_steps, 1)
        check_number("ridge_1", self.ridge_1)
        check_number("ridge_2", self.ridge_2)

    def _build(self) -> None:
        generator = torch.Generator().manual_seed(int(self.seed))
        self._phi, self._psi = (
            _BoundedFeatures(
                self._shape(side),
                self._shape("covariates")[0],
                self.n_features,
                self.hidden,
                generator,
                network=network,
                name=f"{side}_network",
                oscillating=False,
            )
            for side, network in (("x", self.x_network), ("z", self.z_network))
        )

    def _fit(self, rows: Rows) -> None:
        x, y, z, w = rows.tensors()

        def regressors(index: Tensor) -> Pair:
            return x[index], w[index]

        def instruments(index: Tensor) -> Pair:
            return z[index], w[index]

        def solve(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
            """The map from psi to the fitted phi, and the coefficients of phi."""
            phi, psi = self._phi.evaluate(regressors(first)), self._psi.evaluate(instruments(first))
            to_phi = ridge_weights(psi, phi, self.ridge_1)
            fitted = self._psi.evaluate(instruments(second)) @ to_phi
            return to_phi, ridge_weights(fitted, y[second].double(), self.ridge_2)

        with seeded_training(self.seed) as generator:
            order = torch.randperm(len(y), generator=generator)
            held = order[: min(len(y) // 5, VALIDATION_ROWS)]
            first, second = order[len(held) :].chunk(2)
            ones, twos = (draw(part, self.batch_size, generator) for part in (first, second))
            self._build()
            phi_adam, psi_adam = Adam(self._phi.parameters()), Adam(self._psi.parameters())

            def advance(rates: list[float]) -> None:
                for rate, one, two in zip(rates, ones, twos, strict=False):
                    phi = self._phi(regressors(one))
                    for _ in range(self.stage1_steps):
                        loss = stage1_loss(phi, self._psi(instruments(one)), self.ridge_1)
                        psi_adam.step(loss.sum(), rate)
                    with torch.no_grad():
                        psi_1, psi_2 = self._psi(instruments(one)), self._psi(instruments(two))
                    loss = stage2_loss(phi, psi_1, psi_2, y[two], self.ridge_1, self.ridge_2)
                    phi_adam.step(loss.sum(), rate)

            def score() -> Tensor:
                to_phi, beta = solve(first[:VALIDATION_ROWS], second[:VALIDATION_ROWS])
                fitted = self._psi.evaluate(instruments(held)) @ to_phi @ beta
                return (fitted - y[held]).square().mean((1, 2))

            train([self._phi, self._psi], advance, score, self.steps, self.learning_rate)

        self._weights = solve(first, second)[1][0, :, 0].numpy()
        self.first_stage_f_ = instrument_strength(rows, self.seed)

    def _predict(self, x: Array, w: Array) -> Array:
        return self._phi.evaluate((as_tensor(x), as_tensor(w)))[0].numpy() @ self._weights
