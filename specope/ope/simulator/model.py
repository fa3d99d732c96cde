"""A small learned model of (s' - s, r, end). `M` is the number of its members."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.npiv.networks import FeatureNetwork, StackedLinear
from specope.npiv.optimiser import Adam
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning


def can_simulate(log: CodedLog) -> bool:
    """Whether the observations are vectors that a small model can step."""
    coder = log.state_coder
    return (
        not coder.raw.any()
        and len(coder.kept) <= tuning.MOST_COLUMNS
        and not log.dataset.terminated.all()
    )


class TransitionModel(nn.Module):
    """The step is a mixture of Gaussians, since a single one would smear distinct outcomes.
    Each has one direction of shared noise, as when a slipped action moves several columns.

    The model draws the ending first, then the reward given the ending, and the step only if the
    episode goes on, so it never needs the observation after an ending.
    """

    def __init__(
        self, log: CodedLog, rows: Batch, n_members: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.n_members = n_members
        self.n_blocks = log.action_coder.n_blocks
        self.size = size = len(log.state_coder.kept)
        n_in = rows.states.shape[1] + rows.codes.shape[1] + self.n_blocks
        self.layout = [tuning.COMPONENTS, *[tuning.COMPONENTS * size] * 3, size]
        self.steps = FeatureNetwork(n_in, sum(self.layout), n_fits=n_members, generator=generator)
        for parameter in self.steps.head.parameters():
            parameter.data *= 0.3
        self.linear = StackedLinear(n_in, size, n_members, generator, gain=0.1)
        self.payoff = FeatureNetwork(
            n_in, 3, hidden=(48, 48), n_fits=n_members, generator=generator
        )
        self.float().to(log.device)

        ended = rows.ends > 0
        self.step_centre, spread = _centre_and_spread(self._steps_of(rows)[~ended])
        self.step_spread = spread.clamp(min=1e-4)
        scales = [_centre_and_spread(rows.rewards[mask, None]) for mask in (~ended, ended)]
        self.reward_centre, self.reward_spread = (torch.cat(p) for p in zip(*scales, strict=True))
        self.reward_range = float(rows.rewards.min()), float(rows.rewards.max())
        # Batches hold a fixed share of endings, however rare those are. This undoes the share.
        odds = float(rows.weights[ended].sum() / rows.weights[~ended].sum())
        self.end_offset = (
            math.log(odds * tuning.BATCH / tuning.ENDINGS_A_BATCH) if odds else -math.inf
        )

        coder, scaler = log.state_coder, log.state_coder.scaler
        usual_step = to_array(self.step_centre.hypot(self.step_spread))
        leeway = tuning.LEEWAY * usual_step + (coder.whole / scaler.spread)[coder.kept] / 2
        low, high = scaler(np.stack([scaler.low, scaler.high]))[:, coder.kept]
        self._edges = low - leeway, high + leeway

    def escapes(self, scaled: Array) -> Array:
        """Which of the states [n, size] lie clearly beyond the range of the log."""
        return np.any((scaled < self._edges[0]) | (scaled > self._edges[1]), axis=1)

    def _steps_of(self, rows: Batch) -> Tensor:
        return rows.next.states[:, : self.size] - rows.states[:, : self.size]

    def _mixture(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Logits [M, K, n], and means, log spreads and directions [M, K, size, n].

        The rows come last, since torch is slow along an axis as short as K or `size`.
        """
        outputs = torch.cat([self.steps(inputs).mT, self.linear(inputs).mT], 1)
        logits, *parts, common, linear = outputs.split([*self.layout, self.size], 1)
        shape = (self.n_members, tuning.COMPONENTS, self.size, outputs.shape[2])
        offsets, log_spreads, directions = (part.view(shape) for part in parts)
        return logits, offsets + (common + linear)[:, None], log_spreads.clamp(max=3), directions

    def fit(self, rows: Batch, influence: Tensor, steps: int, rng: np.random.Generator) -> None:
        """Train on `rows`, each of which weighs `influence` [M, n] in each member's loss."""
        blocks = nn.functional.one_hot(rows.blocks, self.n_blocks).float()
        inputs = torch.cat([rows.states, rows.codes, blocks], 1)
        moves = (self._steps_of(rows) - self.step_centre) / self.step_spread
        kind = rows.ends.long()
        rewards = (rows.rewards - self.reward_centre[kind]) / (self.reward_spread[kind] + 1e-6)
        targets = torch.cat(
            [moves, rows.ends[:, None], rewards[:, None], influence.T / tuning.BATCH], 1
        )
        ended = to_array(rows.ends) > 0
        drawn = [rng.choice(np.flatnonzero(~ended), (steps, tuning.BATCH))]
        if ended.any():
            drawn.append(rng.choice(np.flatnonzero(ended), (steps, tuning.ENDINGS_A_BATCH)))
        adam = Adam(self.parameters())
        with torch.enable_grad():
            for step, batch in enumerate(torch.as_tensor(np.hstack(drawn), device=inputs.device)):
                loss = self._loss(inputs.index_select(0, batch), targets.index_select(0, batch))
                adam.step(loss, tuning.RATE * min(1.0, 1.5 * (1 - step / steps) + 0.005))

    def _loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """The rows that go on come first in a batch, and only they teach the step."""
        moves, ends, rewards, weights = targets.T.contiguous().split(
            [self.size, 1, 1, self.n_members]
        )
        logits, means, log_spreads, directions = self._mixture(inputs[: tuning.BATCH])
        variances = (2 * log_spreads).exp() + tuning.LEAST_NOISE**2
        densities = _log_density(moves[:, : tuning.BATCH] - means, variances, directions)
        likelihood = (logits.log_softmax(1) + densities).logsumexp(1)
        end_logit, running, last = self.payoff(inputs).mT.contiguous().unbind(1)
        payoff_loss = nn.functional.softplus(end_logit) - ends * end_logit
        payoff_loss = payoff_loss + (torch.lerp(running, last, ends) - rewards) ** 2
        return (weights * payoff_loss).sum() - (weights[:, : tuning.BATCH] * likelihood).sum()

    def step(
        self, inputs: Tensor, rngs: Sequence[np.random.Generator]
    ) -> tuple[Array, Array, Array]:
        """Draw the next scaled columns [M, n, size], the rewards and the endings.

        Args:
            inputs: States, codes and one-hot blocks side by side, [M, n, p].
            rngs: One for each of as many equal stretches of the n rows.
        """

        def noise(parts: Sequence[Array]) -> Tensor:
            values = np.concatenate(parts, 2)
            return torch.as_tensor(values, dtype=torch.float32, device=inputs.device)

        members, n = len(inputs), inputs.shape[1] // len(rngs)
        logits, *components = self._mixture(inputs)
        chance = noise([rng.random((2, members, n)) for rng in rngs])
        passed = logits.softmax(1).cumsum(1)[:, :-1] < chance[0, :, None]
        chosen = passed.sum(1)[:, None, None].expand(-1, 1, self.size, -1)
        mean, log_spread, direction = (part.gather(1, chosen)[:, 0] for part in components)
        shape = (members, self.size + 1, n)
        normal = noise([rng.standard_normal(shape, np.float32) for rng in rngs])
        move = (mean + log_spread.exp() * normal[:, 1:] + direction * normal[:, :1]).mT
        following = inputs[..., : self.size] + move * self.step_spread + self.step_centre

        end_logit, running, last = self.payoff(inputs).unbind(-1)
        ends = chance[1] < (end_logit + self.end_offset).sigmoid()
        kind = ends.long()
        rewards = torch.where(ends, last, running) * self.reward_spread[kind]
        rewards = (rewards + self.reward_centre[kind]).clamp(*self.reward_range)
        return to_array(following.nan_to_num()), to_array(rewards.nan_to_num()), to_array(ends)


def _log_density(misses: Tensor, variances: Tensor, directions: Tensor) -> Tensor:
    """Of N(0, diag(variances) + directions directions'), less a constant, by Sherman-Morrison.

    The vectors lie along the last axis but one.
    """
    scaled = directions / variances
    length = 1 + (directions * scaled).sum(-2)
    apart = (misses * misses / variances + variances.log()).sum(-2)
    return ((misses * scaled).sum(-2).square() / length - apart - length.log()) / 2


def _centre_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    if not len(values) or not values.shape[1]:
        return values.new_zeros(values.shape[1]), values.new_zeros(values.shape[1])
    return values.mean(0), values.std(0, correction=0)
