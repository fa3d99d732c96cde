"""Outcome-aware spectral feature learning: the first half of AugSpecIV."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from specope.learn.optimiser import SparseAdam
from specope.learn.trainer import train
from specope.npiv.features import TINY_RIDGE, StackedFeatures
from specope.npiv.losses import augmented_loss, best_omega, profiled_loss

_UNTRAINED_RIDGE = 0.1  # Far above the variance of features that have yet to learn.
STANDARD_ERRORS = 1.5  # A sparse weight leaves 0 once its gradient is so large.


class SpectralLearner(nn.Module):
    """Trains phi(x), psi(z) and omega on the augmented loss, from where they stood.

    Args:
        phi: Maps a batch of regressors to features [fits, n, d].
        psi: Maps a batch of instruments to features [fits, n, d].
        deltas: The weight of the outcomes in each fit, [fits].
        orthonormality: The weight of the penalty that keeps the features orthonormal.
        profiled: Whether omega is solved for in each batch, and not learned.
    """

    def __init__(
        self,
        phi: nn.Module,
        psi: nn.Module,
        deltas: Tensor,
        *,
        n_features: int,
        n_outcomes: int = 1,
        orthonormality: float = 0.0,
        profiled: bool = False,
    ) -> None:
        super().__init__()
        self.phi, self.psi, self.delta = phi, psi, deltas.float().view(-1, 1, 1)
        # omega is kept in units of delta, so that it moves equally fast at every delta.
        self.unit_omega = nn.Parameter(self.delta.new_zeros(len(deltas), n_features, n_outcomes))
        self.orthonormality, self.profiled = orthonormality, profiled
        self.to(deltas.device)
        stacked = [each for each in (phi, psi) if isinstance(each, StackedFeatures)]
        sparse = dict.fromkeys(weight for each in stacked for weight in each.sparse_weights())
        self._optimiser = SparseAdam(self.parameters(), sparse)

    @property
    def omega(self) -> Tensor:
        """[fits, d, K]."""
        return self.delta * self.unit_omega

    @torch.no_grad()
    def aim_at(self, y: Tensor, z: Any) -> None:
        """Start omega where the features, as they stand, explain these outcomes best."""
        self.unit_omega.copy_(best_omega(self.eval().psi(z), y, 1.0, _UNTRAINED_RIDGE))

    def loss(self, batch: tuple[Any, Tensor, Any]) -> Tensor:
        """The augmented loss of each fit on (x, y, z), for standardised outcomes [n, K]."""
        phi, y, psi = self.phi(batch[0]), batch[1], self.psi(batch[2])
        if self.profiled:
            return profiled_loss(phi, psi, y, self.delta, self.orthonormality, TINY_RIDGE)
        return augmented_loss(phi, psi, y, self.omega, self.delta, self.orthonormality)

    @torch.no_grad()
    def allow_for_noise(self, y: Tensor, z: Any, rows: float) -> None:
        """Set the penalty of the sparse weights, from a batch that is drawn from so many `rows`.

        Noise alone gives a gradient of about one standard error. A network takes to learning it
        only once little else is left, so the penalty goes with the share of y that is unexplained.
        """
        if not self._optimiser.sparse:
            return
        psi = self.eval().psi(z)
        left = y - psi @ best_omega(psi, y, 1.0, TINY_RIDGE)
        unexplained = left.square().mean((1, 2), True).nan_to_num().clamp(max=1)
        standard_error = (y.shape[-2] / (y.shape[-2] + rows)) ** 0.5  # In Adam's units.
        self._optimiser.threshold = STANDARD_ERRORS * standard_error * unexplained

    def refit(self, batches: Iterable[tuple[Any, Tensor, Any]], rates: Iterable[float]) -> Tensor:
        """Take one step for each rate. Returns each fit's mean loss."""
        losses = train(self._optimiser, self.train().loss, batches, rates)
        self.eval()
        return losses
