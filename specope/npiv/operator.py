"""What learned features say about the operator E[. | Z], as pure functions in float64.

Shapes: `n` rows, `d` features, `K` outcomes, `r` <= d singular values.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# Features come from float32 networks, so a direction with less variance than this is rounding.
_RANK_TOLERANCE = 1e-10
_SIGNIFICANCE = 1e-3


def _roots(gram: Tensor, floor: float = 0.0) -> tuple[Tensor, Tensor]:
    """L and its inverse transpose, both [d, r], with L L' = gram."""
    values, vectors = torch.linalg.eigh(gram)
    kept = values > (_RANK_TOLERANCE * values[-1:]).clamp(min=floor)
    root = values[kept].sqrt()
    return vectors[:, kept] * root, vectors[:, kept] / root


def whitener(features: Tensor, floor: float = 0.0) -> Tensor:
    """W [d, r] that makes features @ W orthonormal, without directions of variance <= `floor`."""
    return _roots(features.mT @ features / len(features), floor)[1]


def orthonormal(features: Tensor, floor: float = 0.0) -> Tensor:
    """A basis [n, r] of the span of features [n, d], with E[f f'] = I."""
    return features @ whitener(features, floor)


def partial_out(values: Tensor, basis: Tensor) -> Tensor:
    """The residuals of values [n, q] from an orthonormal basis [n, r]."""
    return values - basis @ (basis.mT @ values / len(basis))


@dataclass(frozen=True, eq=False)
class OperatorSVD:
    """The learned operator as the sum of values[i] psi_i x (phi_i, omega_i).

    Attributes:
        values: The singular values, falling, [r].
        left: psi @ left is orthonormal, [d, r].
        right: phi @ right, stacked with `omega`, is orthonormal, [d, r].
        omega: The outcomes' part of the right singular vectors, [r, K].
    """

    values: Tensor
    left: Tensor
    right: Tensor
    omega: Tensor


def empirical_svd(phi: Tensor, psi: Tensor, omega: Tensor | None = None) -> OperatorSVD:
    """The SVD of Psi [Phi* | omega] under the rows' own distribution.

    Args:
        phi: Regressor features, [n, d].
        psi: Instrument features, [n, d].
        omega: [d, K], or None for the operator with no outcomes.
    """
    phi, psi = phi.double(), psi.double()
    omega = phi.new_zeros(phi.shape[1], 0) if omega is None else omega.double()
    root_z, inverse_z = _roots(psi.mT @ psi / len(psi))
    root_x, inverse_x = _roots(phi.mT @ phi / len(phi) + omega @ omega.mT)
    u, values, vh = torch.linalg.svd(root_z.mT @ root_x, full_matrices=False)
    right = inverse_x @ vh.mT
    return OperatorSVD(values, inverse_z @ u, right, right.mT @ omega)


def alignment(svd: OperatorSVD, psi: Tensor, y: Tensor, floor: float = 0.0) -> Tensor:
    """Estimates of ||projection of h on the leading i regressor features||^2, for i = 1 ... r.

    This is alpha' (I - omega omega')^-1 alpha with alpha_i = E[Y psi_i] / sigma_i, for y [n].
    Directions in which the operator's singular value is at most `floor` are left out, since
    they would divide noise by noise.
    """
    moments = (psi.double() @ svd.left).mT @ y.double() / len(y)
    identity = torch.eye(len(moments), dtype=torch.float64, device=moments.device)
    gram = identity - svd.omega @ svd.omega.mT
    gram = svd.values[:, None] * gram * svd.values
    lengths = torch.empty_like(moments)
    for i in range(1, len(moments) + 1):
        lengths[i - 1] = (moments[:i] @ _roots(gram[:i, :i], floor**2)[1]).square().sum()
    return lengths


def canonical_correlations(phi: Tensor, psi: Tensor) -> Tensor:
    """The singular values of C_psi^-1/2 C_psi,phi C_phi^-1/2, falling: those of the true operator
    between the two spans."""
    cross = orthonormal(psi.double()).mT @ orthonormal(phi.double()) / len(phi)
    return torch.linalg.svdvals(cross).clamp(max=1.0)


def ill_posedness(phi: Tensor, psi: Tensor) -> float:
    """The d-th canonical correlation. The error of 2SLS grows with its inverse."""
    correlations = canonical_correlations(phi, psi)
    return float(correlations[-1]) if len(correlations) == phi.shape[1] else 0.0


def first_stage_f(
    phi: Tensor, psi: Tensor, controls: Tensor, effective_rows: float | None = None
) -> float:
    """The F statistic of the best-predicted mix of phi on psi, beyond `controls` [n, c].

    The features must have been learned on other rows. With useless instruments and as many
    regressor features as instrument features, it stays below about 4. Rows that were scaled by
    the roots of their weights count as `effective_rows`.
    """
    basis = orthonormal(controls.double())
    phi, psi = (
        orthonormal(partial_out(orthonormal(each.double()), basis), 1e-8) for each in (phi, psi)
    )
    n = len(phi) if effective_rows is None else effective_rows
    spare = n - basis.shape[1] - psi.shape[1]
    if not phi.numel() or not psi.numel() or spare <= phi.shape[1]:
        return 0.0
    share = float(canonical_correlations(phi, psi)[0]) ** 2
    return share / max(1 - share, 1e-12) * (spare - phi.shape[1] + 1) / psi.shape[1]


def is_significant(statistic: Tensor, freedom: Tensor | float) -> Tensor:
    """Whether a chi-squared statistic is so large that chance gives it under once in 1,000."""
    half = torch.as_tensor(freedom).to(statistic) / 2
    return torch.special.gammaincc(half, statistic / 2) < _SIGNIFICANCE
