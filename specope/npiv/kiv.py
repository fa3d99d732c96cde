"""Kernel IV regression (Singh, Sahani and Gretton, 2019)."""

import numpy as np
import torch
from torch import Tensor

from specope.npiv.base import IVEstimator
from specope.npiv.inputs import Array, Rows, check_flag, check_integer, check_number, side_by_side
from specope.npiv.kernel import KernelFeatures
from specope.npiv.learned import Ridge
from specope.npiv.strength import instrument_strength

_RIDGES = np.logspace(-9, 1, 21).tolist()
# Over the number of rows. Held-out loss hardly sees weak directions, and below this they blow up.
_LEAST_RIDGE_2 = 1e-3
_CHUNK = 4096


def _ridge_regression(
    gram: Tensor, cross: Tensor, ridges: list[float], held_gram: Tensor, held_cross: Tensor
) -> tuple[Tensor, float]:
    """Coefficients [p, q] from E[f f'] and E[f target'], at the ridge with the least held-out
    squared error, and that ridge."""
    values, vectors = torch.linalg.eigh(gram)
    moments = vectors.mT @ cross
    # The held-out error is a quadratic form in the filter 1 / (values + ridge).
    square = (vectors.mT @ held_gram @ vectors) * (moments @ moments.mT)
    linear = ((vectors.mT @ held_cross) * moments).sum(1)

    def inverse(ridge: float) -> Tensor:
        return 1 / (values.clamp(min=0) + ridge)

    ridge = min(ridges, key=lambda r: float(inverse(r) @ (square @ inverse(r) - 2 * linear)))
    return vectors @ (inverse(ridge)[:, None] * moments), float(ridge)


class KIV(IVEstimator):
    """Two kernel ridge regressions with Gaussian kernels, each on half of the rows.

    Each stage's ridge is chosen by its loss on the other stage's rows. Covariates are joined to
    both x and z. A saved model holds up to `rank` rows of x and of the covariates.

    Args:
        rank: The number of landmark rows. The fit is exact up to 2 `rank` rows, and beyond that a
            low-rank (Nystroem) form takes O(n rank^2) time. None is always exact, in O(n^3).
        bandwidth: A multiple of the median distance between standardised rows.
        standardise: Whether x and z are centred and scaled. False suits embeddings.

    Attributes:
        ridge_1_, ridge_2_: The values used.
    """

    _private_state = (*IVEstimator._private_state, "_function")

    def __init__(
        self,
        rank: int | None = 1000,
        *,
        bandwidth: float = 1.0,
        ridge_1: Ridge = "auto",
        ridge_2: Ridge = "auto",
        standardise: bool = True,
        seed: int = 0,
    ) -> None:
        self.rank = rank
        self.bandwidth = bandwidth
        self.ridge_1 = ridge_1
        self.ridge_2 = ridge_2
        self.standardise = standardise
        self.seed = seed

    def _check_settings(self) -> None:
        if self.rank is not None:
            check_integer("rank", self.rank, 2)
        check_integer("seed", self.seed, 0)
        check_flag("standardise", self.standardise)
        check_number("bandwidth", self.bandwidth, positive=True)
        check_number("ridge_1", self.ridge_1, positive=True, auto=True)
        check_number("ridge_2", self.ridge_2, positive=True, auto=True)

    def _fit(self, rows: Rows) -> None:
        order = np.random.default_rng(self.seed).permutation(len(rows.y))
        halves = np.array_split(order, 2)
        x, z = side_by_side(rows.x, rows.w), side_by_side(rows.z, rows.w)
        landmarks = halves[0][: self.rank]
        phi, psi = (KernelFeatures.of(each[landmarks], self.bandwidth) for each in (x, z))

        def moments(half: Array) -> list[Tensor]:
            """E[psi psi'], E[psi phi'] and E[psi y], summed in chunks to bound the memory."""
            sums = [torch.zeros((), dtype=torch.float64)] * 3
            chunks = np.split(half, range(_CHUNK, len(half), _CHUNK))
            for index, weights in zip(chunks, rows.weights[half].values.split(_CHUNK), strict=True):
                columns = psi(z[index]), phi(x[index]), torch.tensor(rows.y[index])
                weighted = columns[0].mT * weights
                sums = [s + weighted @ each for s, each in zip(sums, columns, strict=True)]
            return [s / len(half) for s in sums]

        floor = _LEAST_RIDGE_2 / rows.weights.effective_rows
        floored = [ridge for ridge in _RIDGES if ridge >= floor]
        first = _RIDGES if isinstance(self.ridge_1, str) else [self.ridge_1]
        second = floored if isinstance(self.ridge_2, str) else [self.ridge_2]
        (zz_1, zx_1, zy_1), (zz_2, zx_2, zy_2) = map(moments, halves)
        to_phi, self.ridge_1_ = _ridge_regression(zz_1, zx_1, first, zz_2, zx_2)
        back = to_phi.mT
        beta, self.ridge_2_ = _ridge_regression(
            back @ zz_2 @ to_phi, back @ zy_2, second, back @ zz_1 @ to_phi, back @ zy_1
        )
        self._function = KernelFeatures(
            phi.landmarks, phi.squared_bandwidth, phi.projection @ beta.numpy()
        )
        self.first_stage_f_ = instrument_strength(rows, self.seed)

    def _predict(self, x: Array, w: Array) -> Array:
        return self._function(side_by_side(x, w))[:, 0].numpy()
