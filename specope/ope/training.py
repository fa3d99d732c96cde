"""Refits AugSpecIV's features on the outcomes of one policy, or of several at once."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specope.npiv.learner import SpectralLearner
from specope.npiv.losses import orthonormality_penalty, outcome_loss, spectral_loss
from specope.ope.networks import BlockHeads, NextStateFeatures, Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session

# So many batches are gathered at a time.
_GATHERED = 10


class _GroupLearner(SpectralLearner):
    """A batch holds equally many rows of each of P policies, in order, and y is [M, P, n / P, 2].

    The spectral term does not depend on the policy, so it takes all the rows. Each policy has its
    own omega, for its own rows.
    """

    def loss(self, x: Any, y: Tensor, z: Any) -> Tensor:
        phi, psi, policies = self.phi(x), self.psi(z), y.shape[1]
        omega = self.omega.unflatten(2, (policies, -1)).transpose(1, 2)
        own = outcome_loss(psi.unflatten(1, (policies, -1)), y, omega, self.delta[..., None])
        loss = spectral_loss(phi, psi) + own.mean(1)
        if self.orthonormality:
            loss = loss + self.orthonormality * sum(map(orthonormality_penalty, (phi, psi)))
        return loss


class Training:
    """The features that a group of policies share. `samples` holds each policy's rows."""

    def __init__(self, session: Session, trunk: Trunk, samples: Sequence[Rows]) -> None:
        settings, log = session.settings, session.log
        self._session, self._samples = session, samples
        self.learner = _GroupLearner(
            NextStateFeatures(trunk, settings.n_features, session.generator),
            BlockHeads(trunk, log.action_coder.n_blocks, settings.n_features, session.generator),
            n_features=settings.n_features,
            n_outcomes=2 * len(samples),
            n_fits=settings.n_fits,
            delta=log.tensor(settings.deltas()).view(-1, 1, 1),
            orthonormality=settings.orthonormality,
            device=log.device,
        )

    def refit(self, index: int, outcomes: Sequence[Tensor]) -> float:
        """Iteration `index`, on each policy's outcomes [M, n, 2]. Returns the mean loss."""
        settings = self._session.settings
        # The full rate while Q takes shape, then less and less, so that the features settle.
        progress = (index + np.arange(settings.steps) / settings.steps) / settings.min_iterations
        rates = settings.learning_rate / (1 + (1.5 * progress) ** 4).clip(max=50)
        return float(self.learner.refit(self._batches(outcomes), rates).mean())

    def _batches(self, outcomes: Sequence[Tensor]) -> Iterator[tuple[Any, Tensor, Any]]:
        session, share = self._session, 1 / len(self._samples)
        drawn = [session.batches(rows, session.settings.steps, share) for rows in self._samples]
        for parts in zip(*(index.split(_GATHERED) for index in drawn), strict=True):
            gathered = [
                (r.states[i], r.codes[i], r.blocks[i], r.next.states[i], r.ends[i])
                for r, i in zip(self._samples, parts, strict=True)
            ]
            columns = (torch.cat(column, 1) for column in zip(*gathered, strict=True))
            ys = torch.stack([y[:, i] for y, i in zip(outcomes, parts, strict=True)], 2).unbind(1)
            for y, states, codes, blocks, following, ends in zip(ys, *columns, strict=True):
                yield (following, ends), y, (states, codes, blocks)
