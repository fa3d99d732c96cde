"""The augmented contrastive loss of Meunier et al., as pure functions.

Shapes: `n` rows, `d` features, `K` outcomes. Leading axes index independent fits, and every
function returns one number for each of them.
"""

import torch
from torch import Tensor

from specope.npiv.two_stage import ridge_solve


def _gram(features: Tensor) -> Tensor:
    return features.mT @ features / features.shape[-2]


def spectral_loss(phi: Tensor, psi: Tensor) -> Tensor:
    """E_X E_Z[(phi . psi)^2] - 2 E[phi . psi], without bias, in O(n d^2).

    Args:
        phi: Regressor features, [..., n, d], with n >= 2.
        psi: Instrument features of the same rows, [..., n, d].
    """
    return _spectral(phi, psi, _gram(phi), _gram(psi))


def _spectral(phi: Tensor, psi: Tensor, c_phi: Tensor, c_psi: Tensor) -> Tensor:
    n = phi.shape[-2]
    if n < 2 or phi.shape != psi.shape:
        raise ValueError(
            f"`phi` and `psi` need one shape, [..., n, d] with n >= 2, but have "
            f"{tuple(phi.shape)} and {tuple(psi.shape)}."
        )
    paired = (phi * psi).sum(-1)
    # <C_phi, C_psi> is the mean of all n * n squared scores; the paired ones are taken out.
    every_pair = (c_phi * c_psi).sum((-2, -1))
    return every_pair * (n / (n - 1)) - (paired * (paired / (n - 1) + 2)).mean(-1)


def outcome_loss(psi: Tensor, y: Tensor, omega: Tensor, delta: float | Tensor) -> Tensor:
    """The sum over outcomes of -2 delta E[Y psi] . omega + omega' C_psi omega.

    Args:
        psi: Instrument features, [..., n, d].
        y: Outcomes, [..., n, K].
        omega: One vector for each outcome, [..., d, K].
        delta: The weight of the outcomes: a number, or a tensor that broadcasts against `y`.
    """
    fitted = psi @ omega
    return (fitted * (fitted - 2 * delta * y)).sum(-1).mean(-1)


def orthonormality_penalty(features: Tensor) -> Tensor:
    """||E[f f'] - I||^2 for features [..., n, d]."""
    return _distance_from_identity(_gram(features))


def _distance_from_identity(gram: Tensor) -> Tensor:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return (gram - identity).square().sum((-2, -1))


def augmented_loss(
    phi: Tensor,
    psi: Tensor,
    y: Tensor,
    omega: Tensor,
    delta: float | Tensor,
    orthonormality: float = 0.0,
) -> Tensor:
    """`spectral_loss` + `outcome_loss` + `orthonormality` times the penalty on phi and on psi."""
    c_phi, c_psi = _gram(phi), _gram(psi)
    loss = _spectral(phi, psi, c_phi, c_psi) + outcome_loss(psi, y, omega, delta)
    if orthonormality:
        penalty = _distance_from_identity(c_phi) + _distance_from_identity(c_psi)
        loss = loss + orthonormality * penalty
    return loss


def best_omega(psi: Tensor, y: Tensor, delta: float | Tensor, ridge: float = 0.0) -> Tensor:
    """The omega [..., d, K] that minimises `outcome_loss`: delta C_psi^-1 E[psi Y]."""
    wide = psi.double()
    moments = wide.mT @ (delta * y).double() / psi.shape[-2]
    return ridge_solve(_gram(wide), moments, ridge).to(psi.dtype)


def profiled_loss(
    phi: Tensor,
    psi: Tensor,
    y: Tensor,
    delta: float | Tensor,
    orthonormality: float = 0.0,
    ridge: float = 0.0,
) -> Tensor:
    """`augmented_loss` at its best omega: L_0 - delta^2 E[Y psi]' C_psi^-1 E[Y psi]."""
    # The loss is flat in omega at its minimum, so no gradient has to pass through the inverse.
    omega = best_omega(psi.detach(), y, delta, ridge)
    return augmented_loss(phi, psi, y, omega, delta, orthonormality)
