"""Two-stage least squares with a ridge in each stage, from second moments.

Shapes: `p` instrument features, `d` regressor features, `K` outcomes. Leading axes index
independent problems. Pass float64: these systems are ill-conditioned by nature.
"""

import torch
from torch import Tensor


def ridge_solve(gram: Tensor, target: Tensor, ridge: float | Tensor) -> Tensor:
    """(gram + ridge I)^-1 target, for a positive semi-definite `gram` [..., p, p].

    A singular system gets its solution of least norm.
    """
    system = gram.clone()
    system.diagonal(dim1=-2, dim2=-1).add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(system)
    pivots = factor.diagonal(dim1=-2, dim2=-1).square()
    rounding = system.shape[-1] * torch.finfo(system.dtype).eps
    if failed.any() or (pivots <= rounding * system.diagonal(dim1=-2, dim2=-1)).any():
        return torch.linalg.pinv(system, hermitian=True) @ target
    return torch.cholesky_solve(target, factor)


def two_stage_from_moments(
    c_zz: Tensor, c_zx: Tensor, c_zy: Tensor, ridge_1: float = 0.0, ridge_2: float = 0.0
) -> Tensor:
    """The coefficients [..., d, K] of the regressor features.

    Stage 1 regresses phi on psi, and stage 2 regresses y on the fitted phi.

    Args:
        c_zz: E[psi psi'], [..., p, p].
        c_zx: E[psi phi'], [..., p, d].
        c_zy: E[psi y'], [..., p, K].
    """
    first = ridge_solve(c_zz, c_zx, ridge_1)
    return ridge_solve(first.mT @ c_zz @ first, first.mT @ c_zy, ridge_2)


def two_stage_least_squares(
    phi: Tensor, y: Tensor, psi: Tensor, ridge_1: float = 0.0, ridge_2: float = 0.0
) -> Tensor:
    """`two_stage_from_moments` on rows: phi [..., n, d], y [..., n, K] and psi [..., n, p]."""
    phi, y, psi = phi.double(), y.double(), psi.double()
    mean = psi.mT / psi.shape[-2]
    return two_stage_from_moments(mean @ psi, mean @ phi, mean @ y, ridge_1, ridge_2)


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """Every column of [..., n, d] times every column of [..., n, q]: [..., n, d q]."""
    return (left[..., :, None] * right[..., None, :]).flatten(-2)
