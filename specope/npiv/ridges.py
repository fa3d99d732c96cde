"""Choosing the two ridges from the data, and scoring a fit on held-out rows. All in float64.

Shapes: `n` rows, `d` regressor features, `p` instrument features.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from specope.npiv.two_stage import ridge_solve

_GRID = torch.logspace(-9, 3, 49, dtype=torch.float64)
# The second ridge never stands for a belief that h varies more than this many times as much as y.
_LARGEST_PRIOR = 2.0


@dataclass(frozen=True, eq=False)
class TunedFit:
    """Coefficients [d], the ridges that gave them, and the residuals' variance."""

    coefficients: Tensor
    ridge_1: float
    ridge_2: float
    noise: float


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean products of regressor features x, an outcome y and instrument features z.

    `n` is the number of rows of equal weight that they are worth.
    """

    n: float
    xx: Tensor
    xy: Tensor
    yy: float
    zz: Tensor
    zx: Tensor
    zy: Tensor

    @classmethod
    def of(cls, phi: Tensor, y: Tensor, psi: Tensor, effective_rows: float | None = None) -> Self:
        """From rows: phi [n, d], y [n] and psi [n, p]."""
        n = len(y)
        x, z = phi.mT / n, psi.mT / n
        return cls(effective_rows or n, x @ phi, x @ y, float(y @ y) / n, z @ psi, z @ phi, z @ y)

    def weighted(self, on_x: Tensor, on_z: Tensor) -> Self:
        """The moments of phi * on_x and psi * on_z."""
        return replace(
            self,
            xx=on_x[:, None] * self.xx * on_x,
            xy=on_x * self.xy,
            zz=on_z[:, None] * self.zz * on_z,
            zx=on_z[:, None] * self.zx * on_x,
            zy=on_z * self.zy,
        )


def choose_stage1_ridge(m: Moments) -> float:
    """The ridge with the least generalised cross-validation error in predicting phi from psi."""
    values, vectors = torch.linalg.eigh(m.zz)
    values = values.clamp(min=0)
    energy = (vectors.mT @ m.zx).square().sum(1)
    shifted = values + _GRID[:, None]
    error = m.xx.trace() - (energy * (2 * shifted - values) / shifted**2).sum(1)
    spare = (1 - (values / shifted).sum(1) / m.n).clamp(min=1e-6)
    return float(_GRID[(error.clamp(min=0) / spare**2).argmin()])


def tuned_two_stage(
    m: Moments, ridge_1: float | None = None, ridge_2: float | None = None
) -> TunedFit:
    """Ridge 2SLS, where a ridge of None is chosen from the data.

    The second ridge maximises the marginal likelihood of the moments. Cross-validating the
    stage-2 loss would hardly see the weak directions, in which the error of h is largest.
    """
    ridge_1 = choose_stage1_ridge(m) if ridge_1 is None else ridge_1
    first = ridge_solve(m.zz, m.zx, ridge_1)
    gram, moments = first.mT @ m.zz @ first, first.mT @ m.zy
    values, vectors = torch.linalg.eigh(gram)
    values, energy = values.clamp(min=0), (vectors.mT @ moments).square() * m.n

    def costs(ridges: Tensor, noise: float) -> Tensor:
        # Along an eigenvector with value s, the moment is normal with variance
        # (noise / n) s (1 + s / ridge) under the Gaussian prior that the ridge stands for.
        ridges = ridges[:, None].clamp(min=1e-15)
        return (torch.log1p(values / ridges) - energy / noise / (values + ridges)).sum(1)

    total = noise = m.yy + 1e-12
    # The noise is the structural residual's variance, which in turn depends on the fit.
    for _ in range(3):
        # The prior variance of h is noise / (n ridge) times that of the features.
        least = noise * float(m.xx.trace()) / (m.n * _LARGEST_PRIOR * total)
        ridges = _GRID.clamp(min=least) if ridge_2 is None else _GRID.new_tensor([ridge_2])
        chosen = float(ridges[costs(ridges, noise).argmin()])
        beta = ridge_solve(gram, moments[:, None], chosen)[:, 0]
        noise = max(float(m.yy + beta @ (m.xx @ beta - 2 * m.xy)), 1e-9 * total)
    return TunedFit(beta, ridge_1, chosen, noise)


def evidence_cost(m: Moments, on_x: Tensor, fit: TunedFit, noise: float) -> float:
    """Minus twice the log marginal likelihood, up to a constant that rival weightings share.

    Args:
        m: The moments before weighting, with psi orthonormal.
        on_x: The weights of the regressor features in `fit`.
        noise: The residuals' variance, the same for all the rivals.
    """
    design = m.zx * on_x * (fit.noise / noise / max(fit.ridge_2, 1e-12)) ** 0.5
    left, values, _ = torch.linalg.svd(design, full_matrices=False)
    gains = values.square()
    energy = (left.mT @ m.zy).square() * m.n / noise
    return float((gains.log1p() - energy * gains / (1 + gains)).sum())


def projected_error(residuals: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate E[E[e | Z]^2] within the span of an orthonormal basis [n, p] of instruments.

    Each row is paired with the others only. Pairing it with itself would reward a small residual
    variance, and so favour the confounded regression of y on x.

    Args:
        residuals: One column for each fit, [n, fits], from rows that it was not fitted on.

    Returns:
        The estimates [fits], and each row's influence on them [n, fits].
    """
    n = len(basis)
    with_itself = basis.square().sum(1, keepdim=True) * residuals
    terms = residuals * (basis @ (basis.mT @ residuals) - with_itself) / (n - 1)
    return terms.mean(0), 2 * (terms - terms.mean(0))
