"""A small, quick model whose step is a mixture of Gaussians. It suits smooth, noisy dynamics."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.learn.networks import FeatureNetwork, StackedLinear
from specope.learn.optimiser import Adam
from specope.learn.trainer import train
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.model import TransitionModel, slopes_of
from specope.ope.simulator.weights import is_frozen


class MixtureModel(TransitionModel):
    """Each Gaussian has one direction of shared noise, as when a slip moves several columns."""

    def __init__(
        self, log: CodedLog, rows: Batch, members: int, generator: torch.Generator, steps: int
    ) -> None:
        super().__init__(log, rows, members)
        n_in, size, self._steps = self.n_inputs, self.columns, steps
        self.layout = [tuning.COMPONENTS, *[tuning.COMPONENTS * size] * 3, size]
        self.steps = FeatureNetwork(n_in, sum(self.layout), n_fits=members, generator=generator)
        for parameter in self.steps.head.parameters():
            parameter.data *= 0.3
        self.linear = StackedLinear(n_in, size, members, generator, gain=0.1)
        self.payoff = FeatureNetwork(
            n_in, 3, hidden=tuning.ENDING_HIDDEN, n_fits=members, generator=generator
        )
        self.float().to(log.device)
        # Batches hold a fixed share of endings, however rare those are. This undoes the share.
        odds = float(rows.ends.sum() / (1 - rows.ends).sum())
        self._end_offset = (
            math.log(odds * tuning.BATCH / tuning.ENDINGS_A_BATCH) if odds else -math.inf
        )

    def _mixture(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Logits [M, K, n], and means, log stds and directions [M, K, columns, n].

        The rows come last, since torch is slow along an axis as short as K or the columns.
        """
        outputs = torch.cat([self.steps(inputs).mT, self.linear(inputs).mT], 1)
        logits, *parts, common, linear = outputs.split([*self.layout, self.columns], 1)
        shape = (self.n_members, tuning.COMPONENTS, self.columns, outputs.shape[2])
        offsets, log_stds, directions = (part.view(shape) for part in parts)
        return logits, offsets + (common + linear)[:, None], log_stds.clamp(max=3), directions

    def typical(self, inputs: Tensor) -> Tensor:
        logits, means, _, _ = self._mixture(inputs)
        step = (logits.softmax(1)[:, :, None] * means).sum(1).mT
        return torch.cat([step, self.payoff(inputs)[..., 1:2]], 2)

    def fit(self, rows: Batch, counts: Array, early: Array, rng: np.random.Generator) -> None:
        inputs, moves, steps = self.inputs(rows), self.moves(rows), self._steps
        last = (rows.rewards - self.last_centre) / self.last_std
        rewards, weights = (
            torch.where(rows.ends > 0, last, moves[:, -1]),
            inputs.new_tensor(counts.T),
        )
        targets = torch.cat(
            [moves[:, :-1], rows.ends[:, None], rewards[:, None], weights / tuning.BATCH], 1
        )
        ended = to_array(rows.ends) > 0
        drawn = [rng.choice(np.flatnonzero(~ended), (steps, tuning.BATCH))]
        if ended.any():
            drawn.append(rng.choice(np.flatnonzero(ended), (steps, tuning.ENDINGS_A_BATCH)))
        batches = torch.as_tensor(np.hstack(drawn), device=inputs.device)

        def loss(batch: Tensor) -> Tensor:
            return self._loss(inputs.index_select(0, batch), targets.index_select(0, batch))

        if not is_frozen(self):
            rates = tuning.RATE * (1.5 * (1 - np.arange(steps) / steps) + 0.005).clip(max=1)
            train(Adam(self.parameters()), loss, batches, rates)
        if ended.any():
            endings = inputs[rows.ends > 0][: tuning.PROBES].repeat(self.n_members, 1, 1)
            self.note_ending_use(slopes_of(self.payoff, endings)[..., : self.columns])

    def _loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """The rows that go on come first in a batch, and only they teach the step."""
        moves, ends, rewards, weights = targets.T.contiguous().split(
            [self.columns, 1, 1, self.n_members]
        )
        logits, means, log_stds, directions = self._mixture(inputs[: tuning.BATCH])
        variances = (2 * log_stds).exp() + tuning.LEAST_NOISE**2
        densities = _log_density(moves[:, : tuning.BATCH] - means, variances, directions)
        likelihood = (logits.log_softmax(1) + densities).logsumexp(1)
        end_logit, running, last = self.payoff(inputs).mT.contiguous().unbind(1)
        payoff_loss = nn.functional.softplus(end_logit) - ends * end_logit
        payoff_loss = payoff_loss + (torch.lerp(running, last, ends) - rewards) ** 2
        return (weights * payoff_loss).sum() - (weights[:, : tuning.BATCH] * likelihood).sum()

    def draw(self, inputs: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        members, n, _ = inputs.shape
        logits, *components = self._mixture(inputs)
        passed = logits.softmax(1).cumsum(1)[:, :-1] < inputs.new_tensor(
            rng.random((members, 1, n))
        )
        chosen = passed.sum(1)[:, None, None].expand(-1, 1, self.columns, -1)
        mean, log_std, direction = (part.gather(1, chosen)[:, 0] for part in components)
        normal = inputs.new_tensor(rng.standard_normal((members, self.columns + 1, n), np.float32))
        step = (mean + log_std.exp() * normal[:, 1:] + direction * normal[:, :1]).mT
        end_logit, running, last = self.payoff(inputs).unbind(-1)
        return torch.cat([step, running[..., None]], 2), end_logit + self._end_offset, last


def _log_density(residuals: Tensor, variances: Tensor, directions: Tensor) -> Tensor:
    """Of N(0, diag(variances) + directions directions'), less a constant, by Sherman-Morrison.

    The vectors lie along the last axis but one.
    """
    scaled = directions / variances
    length = 1 + (directions * scaled).sum(-2)
    apart = (residuals * residuals / variances + variances.log()).sum(-2)
    return ((residuals * scaled).sum(-2).square() / length - apart - length.log()) / 2
