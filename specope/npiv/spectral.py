"""AugSpecIV and SpecIV: two-stage least squares on learned spectral features."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from specope.npiv.base import is_plausible
from specope.npiv.features import TINY_RIDGE, Pair, alone, train
from specope.npiv.heads import WIDEST_SOLVED, spectral_heads
from specope.npiv.incremental import IncrementalIV, standardised
from specope.npiv.inputs import check_number, check_sequence
from specope.npiv.learned import HeldOut, LearnedFeatureIV, Ridge, Training
from specope.npiv.learner import SpectralLearner
from specope.npiv.losses import best_omega, profiled_loss, spectral_loss
from specope.npiv.operator import (
    alignment,
    canonical_correlations,
    empirical_svd,
    ill_posedness,
)
from specope.npiv.second_half import centred, shared_stage2_loss
from specope.npiv.selection import SELECTORS, DeltaPath
from specope.npiv.weights import Weights

DELTA_GRID = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0)
AUTO_SELECTOR = "stage2"


class AugSpecIV(IncrementalIV):
    """Outcome-aware spectral IV regression (Meunier et al.).

    Args:
        n_features: How many features of x and of z to use. The first of each is the constant.
        delta: The weight of the standardised outcome in the loss. A number, or the rule that
            chooses it from `delta_grid`: "stage2" (which "auto" means), "alignment" or "balance".
            A list is a grid for "stage2" that keeps its repeats.
        delta_grid: The values to choose from. They are trained together, in one pass.
        outcome_weights: The weights of y, y^2, ... as outcomes. (1, 1) is the rank-2 method.
        loss: "joint" learns omega with the networks, and "profiled" solves for it in each batch.
        orthonormality: The weight of a penalty that keeps the features orthonormal.
        feature_share: The share of the rows that trains the features. The rest stop the training
            early, choose delta and the ridges, and run 2SLS. None uses all the rows for both.
        linear_trend: Whether 2SLS may also use the columns of x and z, up to eight of each.
        x_network, z_network: Torch modules from a standardised batch to [n, width], in place of
            the `hidden` layers. Copies are trained, and a linear layer gives the features.
        standardise: Whether x and z are centred and scaled. False suits embeddings.

    Attributes:
        delta_, ridge_1_, ridge_2_: The values used.
        path_: What was measured at each delta.
        singular_values_: Those of the learned augmented operator, without the constant's 1.
        correlations_: The canonical correlations of the features, which delta does not inflate.
        ill_posedness_: The least of these. The error of 2SLS grows with its inverse.
        alignment_: The estimated variance of h that the features span, in y's units squared.
        cumulative_alignment_: The same for the leading 1, 2, ... singular functions.
        loss_: The augmented loss on the held-out rows.
        training_loss_: Its mean over the steps of the last `partial_fit`.
    """

    _private_state = (*IncrementalIV._private_state, "_phi_mean", "_to_singular")

    def __init__(
        self,
        n_features: int = 10,
        delta: float | Sequence[float] | str = "auto",
        *,
        delta_grid: Sequence[float] = DELTA_GRID,
        outcome_weights: Sequence[float] = (1.0,),
        loss: str = "joint",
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
        super().__init__(
            n_features,
            hidden=hidden,
            steps=steps,
            batch_size=batch_size,
            learning_rate=learning_rate,
            orthonormality=orthonormality,
            feature_share=feature_share,
            linear_trend=linear_trend,
            ridge_1=ridge_1,
            ridge_2=ridge_2,
            x_network=x_network,
            z_network=z_network,
            standardise=standardise,
            seed=seed,
        )
        self.delta = delta
        self.delta_grid = delta_grid
        self.outcome_weights = outcome_weights
        self.loss = loss

    def predict_path(self, x: Any, covariates: Any = None) -> NDArray[np.float64]:
        """h at each row of `x` for every delta in `path_.deltas`, [n, deltas]."""
        return self._in_y_units(self._predict_all(*self._read(x, covariates)))

    def regressor_features(self, x: Any) -> NDArray[np.float64]:
        """The constant, then the learned operator's singular functions of x, [n, <= d]."""
        self._require_fit()
        inputs = torch.tensor(self._columns["x"].standardise(self._columns["x"].read(x))).float()
        phi = self._phi.evaluate(alone(inputs))[self._chosen].numpy()
        return np.column_stack([phi[:, 0], (phi[:, 1:] - self._phi_mean) @ self._to_singular])

    def _check_settings(self) -> None:
        super()._check_settings()
        if isinstance(self.delta, tuple | list | np.ndarray):
            check_sequence("delta", self.delta)
            for value in self.delta:
                check_number("delta", value)
        elif not isinstance(self.delta, str):
            check_number("delta", self.delta)
        elif self.delta not in ("auto", *SELECTORS):
            raise ValueError(
                f"`delta` is {self.delta!r}, but must be a number or one of {['auto', *SELECTORS]}."
            )
        for name in ("delta_grid", "outcome_weights"):
            check_sequence(name, getattr(self, name))
            for value in getattr(self, name):
                check_number(name, value)
        if self.loss not in ("joint", "profiled"):
            raise ValueError(f"`loss` is {self.loss!r}, but must be 'joint' or 'profiled'.")

    def _deltas(self) -> NDArray[np.float64]:
        given = np.unique(self.delta_grid) if isinstance(self.delta, str) else self.delta
        deltas = np.array(given, dtype=np.float64, ndmin=1)
        # Selectors need them in increasing order. Stacked fits keep the order that they came in.
        return deltas if self._is_stacked else np.sort(deltas)

    def _n_fits(self) -> int:
        return len(self._deltas())

    def _outcomes(self, y: Tensor, weights: Weights | None = None) -> Tensor:
        """The powers of each column of y, standardised and weighted, [n, K]."""
        y, powers = standardised(y, weights), enumerate(self.outcome_weights, 1)
        return torch.cat([factor * standardised(y**power, weights) for power, factor in powers], 1)

    def _new_learner(self, outcomes: Tensor) -> SpectralLearner:
        return SpectralLearner(
            self._phi,
            self._psi,
            outcomes.new_tensor(self._deltas()),
            n_features=self.n_features,
            n_outcomes=outcomes.shape[1],
            orthonormality=self.orthonormality,
            profiled=self.loss == "profiled",
        )

    def _learn(self, data: Training) -> None:
        outcomes = self._outcomes(data.y, data.weights)
        learner = self._new_learner(outcomes)

        def batch(rows: Tensor) -> tuple[Pair, Tensor, Pair]:
            return data.regressors(rows), outcomes[rows], data.instruments(rows)

        batches: Iterator[tuple[Pair, Tensor, Pair]] = map(batch, data.batches)
        (x, y, z), scaled = batch(data.validation), data.weights[data.validation].scaled

        def score() -> Tensor:
            phi, psi = scaled(self._phi.evaluate(x)), scaled(self._psi.evaluate(z))
            return profiled_loss(phi, psi, scaled(y), learner.delta, ridge=TINY_RIDGE)

        maps = [self._phi, self._psi]
        train(maps, lambda r: learner.refit(batches, r), score, self.steps, self.learning_rate)
        self._solve_heads(data)

    def _solve_heads(self, data: Training) -> None:
        if max(self._phi.width, self._psi.width) > WIDEST_SOLVED:
            return
        self._keep_trained_heads()
        outcomes, rank = self._outcomes(data.y, data.weights), self.n_features - 1
        first, second = (outcomes[rows] for rows in data.head_rows)
        layers = data.layers(self._phi, data.regressors), data.layers(self._psi, data.instruments)
        for fit, (delta, x, z) in enumerate(zip(self._deltas().tolist(), *layers, strict=True)):
            phi, psi = spectral_heads(x, z, delta * first, delta * second, rank)
            self._phi.set_head(fit, *x.head(phi, rank))
            self._psi.set_head(fit, *z.head(psi, rank))

    def _choose(self, held: HeldOut) -> int:
        deltas, weights, y = self._deltas(), held.rows.weights, held.rows.target
        outcomes = weights.scaled(self._outcomes(y / weights.roots, weights))
        phi, psi = centred(held.phi, weights), centred(held.psi, weights)
        whole_phi, whole_psi = weights.scaled(held.phi), weights.scaled(held.psi)
        svds = [
            empirical_svd(left, right, best_omega(right, outcomes, delta))
            for left, right, delta in zip(phi, psi, deltas.tolist(), strict=True)
        ]
        variance = float(self._columns["y"].spread[0]) ** 2
        floor = (self.n_features / weights.effective_rows) ** 0.5
        curves = [
            variance * alignment(svd, each, y[:, 0], floor)
            for svd, each in zip(svds, psi, strict=True)
        ]
        residuals = torch.stack([each.residuals for each in held.solutions], 1)
        stage2, influence = shared_stage2_loss(residuals, held.psi, held.rows)
        plausible = np.array(
            [is_plausible(h, held.rows.y.numpy(), weights) for h in held.predictions.mT.numpy()]
        )
        gaps = influence - influence[:, plausible.argmax(), None]
        # Fits that all but coincide differ by next to nothing, with next to no sampling error.
        # The noise of one fitted coefficient keeps such a gain from looking significant.
        noise = residuals.var(0) / weights.effective_rows
        stderr = (gaps.var(0) / len(y) + 2 * noise**2).sqrt()
        fitted = psi @ best_omega(psi, y, 1.0)
        self.path_ = DeltaPath(
            deltas=deltas,
            alignment=np.array([float(curve[-1:].sum()) for curve in curves]),
            spectral_loss=spectral_loss(whole_phi, whole_psi).numpy(),
            explained=(fitted.square().mean((1, 2)) / y.square().mean().clamp(min=1e-12)).numpy(),
            stage2_loss=variance * stage2.numpy(),
            stage2_stderr=variance * stderr.numpy(),
            plausible=plausible,
        )
        chosen = SELECTORS.get(str(self.delta), SELECTORS[AUTO_SELECTOR])(self.path_)

        self.delta_ = float(deltas[chosen])
        self.singular_values_ = svds[chosen].values.numpy()
        self.correlations_ = canonical_correlations(phi[chosen], psi[chosen]).numpy()
        self.ill_posedness_ = ill_posedness(phi[chosen], psi[chosen])
        self.cumulative_alignment_ = curves[chosen].numpy()
        self.alignment_ = float(self.path_.column("alignment")[chosen])
        self.loss_ = float(
            profiled_loss(whole_phi[chosen], whole_psi[chosen], outcomes, self.delta_)
        )
        self._phi_mean = weights.mean(held.phi[chosen, :, 1:])[0].numpy()
        self._to_singular = svds[chosen].right.numpy()
        return chosen


class SpecIV(AugSpecIV):
    """Spectral IV regression (Sun et al., 2025): `AugSpecIV` at delta 0, blind to the outcome."""

    delta = 0.0
    delta_grid = (0.0,)
    outcome_weights = (1.0,)
    loss = "joint"

    __init__ = LearnedFeatureIV.__init__
