"""Kernel IV regression (Singh, Sahani and Gretton, 2019)."""

import numpy as np
import torch
from torch import Tensor

from specope.npiv._base import IVEstimator
from specope.npiv._inputs import Array, Rows, check_integer, check_number, side_by_side
from specope.npiv._kernel import KernelFeatures
from specope.npiv._learned import Ridge
from specope.npiv._strength import instrument_strength

_RIDGES = np.logspace(-9, 1, 21).tolist()


def _ridge_regression(
    features: Tensor, targets: Tensor, ridge: Ridge, held_features: Tensor, held_targets: Tensor
) -> tuple[Tensor, float]:
    """Coefficients [p, q] and their ridge, which "auto" chooses by the held-out squared error."""
    values, vectors = torch.linalg.eigh(features.mT @ features / len(features))
    moments = vectors.mT @ (features.mT @ targets) / len(features)
    turned = held_features @ vectors
    # The held-out error is a quadratic form in the filter 1 / (values + ridge).
    square = (turned.mT @ turned) * (moments @ moments.mT)
    linear = ((turned.mT @ held_targets) * moments).sum(1)

    def inverse(ridge: float) -> Tensor:
        return 1 / (values.clamp(min=0) + ridge)

    if isinstance(ridge, str):
        ridge = min(_RIDGES, key=lambda r: float(inverse(r) @ (square @ inverse(r) - 2 * linear)))
    return vectors @ (inverse(ridge)[:, None] * moments), float(ridge)


class KIV(IVEstimator):
    """Two kernel ridge regressions with Gaussian kernels, each on half of the rows.

    Each stage's ridge is chosen by its loss on the other stage's rows. Covariates are joined to
    both x and z. A saved model holds up to `rank` rows of x and of the covariates.

    Args:
        rank: The number of landmark rows. The fit is exact up to 2 `rank` rows, and beyond that a
            low-rank (Nystroem) form takes O(n rank^2) time. None is always exact, in O(n^3).
        bandwidth: A multiple of the median distance between standardised rows.

    Attributes:
        ridge_1_, ridge_2_: The values used.
    """

    def __init__(
        self,
        rank: int | None = 1000,
        *,
        bandwidth: float = 1.0,
        ridge_1: Ridge = "auto",
        ridge_2: Ridge = "auto",
        seed: int = 0,
    ) -> None:
        self.rank = rank
        self.bandwidth = bandwidth
        self.ridge_1 = ridge_1
        self.ridge_2 = ridge_2
        self.seed = seed

    def _check_settings(self) -> None:
        if self.rank is not None:
            check_integer("rank", self.rank, 2)
        check_integer("seed", self.seed, 0)
        check_number("bandwidth", self.bandwidth, positive=True)
        check_number("ridge_1", self.ridge_1, positive=True, auto=True)
        check_number("ridge_2", self.ridge_2, positive=True, auto=True)

    def _fit(self, rows: Rows) -> None:
        order = np.random.default_rng(self.seed).permutation(len(rows.y))
        halves = np.array_split(order, 2)
        x, z = side_by_side(rows.x, rows.w), side_by_side(rows.z, rows.w)
        landmarks = halves[0][: self.rank]
        phi, psi = (KernelFeatures.of(each[landmarks], self.bandwidth) for each in (x, z))
        (phi_1, phi_2), (psi_1, psi_2) = [phi(x[h]) for h in halves], [psi(z[h]) for h in halves]
        y_1, y_2 = (torch.tensor(rows.y[half]) for half in halves)
        embedding, self.ridge_1_ = _ridge_regression(psi_1, phi_1, self.ridge_1, psi_2, phi_2)
        beta, self.ridge_2_ = _ridge_regression(
            psi_2 @ embedding, y_2, self.ridge_2, psi_1 @ embedding, y_1
        )
        self._function = KernelFeatures(
            phi.landmarks, phi.squared_bandwidth, phi.projection @ beta.numpy()
        )
        self.first_stage_f_ = instrument_strength(rows, self.seed)

    def _predict(self, x: Array, w: Array) -> Array:
        return self._function(side_by_side(x, w))[:, 0].numpy()
