"""Outcome-aware spectral feature learning: the first half of AugSpecIV."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from specope.npiv.losses import augmented_loss
from specope.npiv.optimiser import Adam


class SpectralLearner(nn.Module):
    """Trains phi(x), psi(z) and omega on the augmented loss. Each `refit` starts where the last
    one stopped, so the outcomes may change between calls.

    Args:
        phi: Maps a batch of regressors to features [fits, n, d].
        psi: Maps a batch of instruments to features [fits, n, d].
        delta: The weight of the outcomes: a number, or [fits, 1, 1] for one a fit.
        orthonormality: The weight of the penalty that keeps the features orthonormal.
    """

    def __init__(
        self,
        phi: nn.Module,
        psi: nn.Module,
        *,
        n_features: int,
        n_outcomes: int = 1,
        n_fits: int = 1,
        delta: float | Tensor = 1.0,
        orthonormality: float = 0.0,
        device: torch.device | str = "cpu",
        optimiser: Callable[[Iterable[Tensor]], Adam] = Adam,
    ) -> None:
        super().__init__()
        self.phi, self.psi = phi, psi
        # omega is kept in units of delta, so that it moves equally fast at every delta.
        self.unit_omega = nn.Parameter(torch.zeros(n_fits, n_features, n_outcomes).float())
        self.delta = torch.as_tensor(delta, dtype=torch.float32, device=device)
        self.orthonormality = orthonormality
        self.to(device)
        self._adam = optimiser(self.parameters())

    @property
    def omega(self) -> Tensor:
        """[fits, d, K]."""
        return self.delta * self.unit_omega

    def loss(self, x: Any, y: Tensor, z: Any) -> Tensor:
        """The augmented loss of each fit, for standardised outcomes [n, K] or [fits, n, K]."""
        return augmented_loss(
            self.phi(x), self.psi(z), y, self.omega, self.delta, self.orthonormality
        )

    def refit(self, batches: Iterable[tuple[Any, Tensor, Any]], rates: Iterable[float]) -> Tensor:
        """Take one step for each rate, on the next (x, y, z). Returns each fit's mean loss."""
        losses = []
        self.train()
        with torch.enable_grad():
            for rate, (x, y, z) in zip(rates, batches, strict=False):
                loss = self.loss(x, y, z)
                self._adam.step(loss.sum(), rate)
                losses.append(loss.detach())
        self.eval()
        return torch.stack(losses).mean(0)
