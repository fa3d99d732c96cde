"""Minimising the augmented loss exactly in the networks' last layers.

Gradient steps find a weak singular function very slowly, since its pull grows with its singular
value. Given the hidden layers, though, the minimum is a truncated SVD of [T | delta r], and each
phi_i is the regression of psi_i on x's hidden layer. Ridges are chosen on held-out rows.
"""

import torch
from torch import Tensor

from specope.npiv.operator import whitener
from specope.npiv.weights import Weights

# A user's network that ends wider than this keeps its trained head: the SVDs would be slow.
WIDEST_SOLVED = 1024
_SIGNIFICANT = 2.5
# Relative to a hidden layer's largest variance. The last one all but removes a feature.
_RIDGES = torch.logspace(-7, 1, 17, dtype=torch.float64)


class Layer:
    """A hidden layer's training rows [n, r] and held-out rows [m, r], in whitened coordinates and
    scaled by the roots of their weights."""

    def __init__(
        self, training: Tensor, held_out: Tensor, weights: Weights, held_out_weights: Weights
    ) -> None:
        self.weights, self.held_out_weights = weights, held_out_weights
        self.mean = weights.mean(training.double())[0]
        deviations = weights.scaled(training.double() - self.mean)
        self.whiten = whitener(deviations, 1e-12)
        self.training = deviations @ self.whiten
        self.held_out = held_out_weights.scaled(held_out.double() - self.mean) @ self.whiten
        self.held_out_gram = _mean_product(self.held_out, self.held_out)
        variances = 1 / self.whiten.square().sum(0)
        # [ridges, r]: the share of each coordinate that a ridge leaves.
        self.filters = variances / (variances + _RIDGES[:, None] * variances[-1:])

    def regress(self, moments: Tensor, held_out_moments: Tensor) -> Tensor:
        """Ridge coefficients [r, q] from E[layer target'], with the best ridge for each target."""
        tried = self.filters[:, :, None] * moments
        errors = (tried * (self.held_out_gram @ tried - 2 * held_out_moments)).sum(1)
        return tried[errors.argmin(0), :, torch.arange(moments.shape[1])].mT

    def predict(self, targets: Tensor, held_out_targets: Tensor) -> Tensor:
        """`regress` for targets given as rows, [n, q] and [m, q]."""
        return self.regress(
            _mean_product(self.training, self.weights.scaled(targets.double())),
            _mean_product(self.held_out, self.held_out_weights.scaled(held_out_targets.double())),
        )

    def head(self, coefficients: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """The weight and bias that give these features from the raw layer, padded with zeros."""
        weight = torch.nn.functional.pad(
            self.whiten @ coefficients, (0, width - coefficients.shape[1])
        )
        return weight, -self.mean @ weight


def _mean_product(left: Tensor, right: Tensor) -> Tensor:
    return left.mT @ right / len(left)


def _denoised(fitted: Tensor, noise: Tensor, operator: Tensor) -> Tensor:
    """E[outcomes | Z] [r, K] without its insignificant parts along stronger singular functions.

    phi is T* psi, which magnifies those parts by the ratio of the singular values. Left in, they
    are most of the error when h lies in a weak direction.

    Args:
        noise: The sampling variance of each coordinate of `fitted`, [K].
    """
    left, values, _ = torch.linalg.svd(operator, full_matrices=False)
    parts, squares = left.mT @ fitted, values[:, None].square()
    mean_square = (squares * parts.square()).sum(0) / fitted.square().sum(0).clamp(min=1e-300)
    idle = (squares > mean_square) & (parts.square() < _SIGNIFICANT**2 * noise)
    return fitted - left @ (parts * idle)


def spectral_heads(
    x: Layer, z: Layer, outcomes: Tensor, held_out_outcomes: Tensor, rank: int
) -> tuple[Tensor, Tensor]:
    """The coefficients of `rank` centred features of x and of z. The outcomes include delta."""
    cross, held_cross = _mean_product(z.training, x.training), _mean_product(z.held_out, x.held_out)
    smoothed = z.filters[:, :, None] * cross * x.filters[:, None, :]
    squares = (z.held_out_gram @ smoothed) * (smoothed @ x.held_out_gram)
    operator = smoothed[(squares - 2 * smoothed * held_cross).sum((1, 2)).argmin()]
    fitted = z.predict(outcomes, held_out_outcomes)
    noise = (z.weights.scaled(outcomes) - z.training @ fitted).var(0) / z.weights.effective_rows
    augmented = torch.cat([operator, _denoised(fitted, noise, operator)], 1)
    psi = torch.linalg.svd(augmented, full_matrices=False)[0][:, :rank]
    return x.regress(cross.mT @ psi, held_cross.mT @ psi), psi
