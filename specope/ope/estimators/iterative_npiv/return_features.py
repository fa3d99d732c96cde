"""AugSpecIV's features, where the outcome is the whole distribution of the return."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.npiv.learner import SpectralLearner
from specope.npiv.losses import orthonormality_penalty, spectral_loss
from specope.npiv.networks import ResidualNetwork, StackedLinear
from specope.npiv.optimiser import Soap
from specope.ope.bellman import NextStateFeatures, Readout, ReturnLayers, back_up, new_trunk
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.inputs import Batch


class ReturnFeatures(SpectralLearner):
    """psi(s, a) is linear in the `trunk`, and so are the log odds of the return's `atoms`.

    With a `first_stage`, it trains on rows that have been through `with_first_stage`.
    """

    def __init__(
        self, context: Context, rows: Batch, atoms: Tensor, first_stage: ResidualNetwork | None
    ) -> None:
        settings, generator = context.settings, context.generator
        trunk = new_trunk(context, rows, atoms=atoms, first_stage=first_stage)
        assert isinstance(trunk.hidden, ReturnLayers)
        sizes = trunk.sizes[-1], settings.n_features * context.log.action_coder.n_blocks
        head = StackedLinear(*sizes, trunk.n_fits, generator).float()
        super().__init__(
            NextStateFeatures(trunk, settings.n_features, generator),
            torch.nn.ModuleList([trunk, head]),
            n_features=settings.n_features,
            n_fits=settings.n_fits,
            delta=context.log.tensor(settings.deltas()).view(-1, 1, 1),
            orthonormality=settings.orthonormality,
            device=context.log.device,
            optimiser=partial(Soap, momentum=tuning.LONG_MOMENTUM),
        )
        self.trunk, self._layers, self._head, self._log = trunk, trunk.hidden, head, context.log

    def readout(self, shift: Tensor | float = 0.0) -> Readout:
        """Each fit's Q, plus `shift`."""
        fits, k = self.trunk.n_fits, self._log.action_coder.n_blocks
        weight = self.delta.new_zeros(fits, self.trunk.width, k, dtype=torch.float64)
        weight[:, -k:].diagonal(0, 1, 2).fill_(1)
        return Readout(weight, torch.zeros_like(weight[:, :1]) + shift)

    def refit_on(self, batches: Sequence[Batch], rates: Array, rng: np.random.Generator) -> float:
        """One backup, and a step on each of the `batches`. Returns the mean loss."""
        steps = [
            ((r.next.states, r.ends), self._outcomes(r, rng), (r.states, r.codes, r.blocks))
            for r in batches
        ]
        return float(self.refit(steps, rates).mean())

    @torch.no_grad()
    def _outcomes(self, rows: Batch, rng: np.random.Generator) -> Tensor:
        """The backup of the fits' mean distribution, [n, atoms]. Each takes another next action."""
        ahead, layers, fits = rows.next, self._layers, self.trunk.n_fits
        draws = np.resize(rng.permutation(ahead.codes.shape[1]), fits).tolist()
        inputs = ahead.states.expand(fits, -1, -1), ahead.codes.transpose(0, 1)[draws]
        normed = layers.normed(torch.cat(inputs, 2), rough=True)
        chances = (layers.logits(normed).softmax(-1).mean(0) * ahead.shares[..., None]).sum(1)
        # After an ending the shares are 0, and any distribution would do.
        chances[:, 0] += rows.ends
        moved = back_up(chances, layers.atoms, rows.rewards, self._log.gamma * (1 - rows.ends))
        return moved + tuning.LEAST_CHANCE

    def loss(self, x: tuple[Tensor, Tensor], y: Tensor, z: tuple[Tensor, ...]) -> Tensor:
        """Cross-entropy is the outcome term. It weighs delta squared on the features, as it does
        in `profiled_loss`, and the odds themselves are learned at any delta."""
        (states, codes, blocks), few = z, slice(tuning.SPECTRAL_ROWS)
        normed = self._layers.normed(torch.cat([states, codes], 1), rough=True)
        share = self.delta.square() / (1 + self.delta.square())
        logits = _own(self._layers.logits(_scale_gradient(normed, share)), blocks)
        phi = self.phi((x[0][few], x[1][few]))
        psi = self._head(_scale_gradient(normed[:, few], 1 - share))
        psi = _own(psi.unflatten(2, (-1, phi.shape[2])), blocks[few])
        loss = spectral_loss(phi, psi) - (y * logits.log_softmax(-1)).sum(-1).mean(1)
        if self.orthonormality:
            loss = loss + self.orthonormality * sum(map(orthonormality_penalty, (phi, psi)))
        return loss


def _scale_gradient(values: Tensor, factor: Tensor) -> Tensor:
    values = values.view_as(values)
    if values.requires_grad:
        values.register_hook(factor.mul)
    return values


def _own(by_block: Tensor, blocks: Tensor) -> Tensor:
    """[M, n, k, d] to [M, n, d]."""
    if by_block.shape[2] == 1:
        return by_block.squeeze(2)
    return by_block[:, torch.arange(len(blocks), device=blocks.device), blocks]
