"""A small learned model of (s' - s, r, end). `M` is the number of its members."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from specope.npiv.networks import FeatureNetwork, StackedLinear
from specope.npiv.optimiser import Adam
from specope.ope.coding import Array, to_array
from specope.ope.log import Log
from specope.ope.rows import Rows

_COMPONENTS = 3
_BATCH = 256
_ENDINGS_A_BATCH = 32
_RATE = 1e-2
# Noise that the likelihood allows for free, in units of a step's spread. The model's own small
# misses go there, and are not drawn as if the task were that random.
_LEAST_NOISE = 0.08
# A state beyond the logged range by this share of a usual step has left the log.
_LEEWAY = 0.3
_MOST_COLUMNS = 256


def can_simulate(log: Log) -> bool:
    """Whether the observations are vectors that a small model can step."""
    coder = log.state_coder
    return (
        not coder.raw.any()
        and len(coder.kept) <= _MOST_COLUMNS
        and not log.dataset.terminated.all()
    )


class Simulator(nn.Module):
    """The step is a mixture of Gaussians, since a single one would smear distinct outcomes.
    Each has one direction of shared noise, as when a slipped action moves several columns.

    The model draws the ending first, then the reward given the ending, and the step only if the
    episode goes on, so it never needs the observation after an ending.
    """

    def __init__(self, log: Log, rows: Rows, n_members: int, generator: torch.Generator) -> None:
        super().__init__()
        self.n_members = n_members
        self.n_blocks = log.action_coder.n_blocks
        self.size = size = len(log.state_coder.kept)
        n_in = rows.states.shape[1] + rows.codes.shape[1] + self.n_blocks
        self.layout = [_COMPONENTS, *[_COMPONENTS * size] * 3, size]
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
        self.end_offset = math.log(odds * _BATCH / _ENDINGS_A_BATCH) if odds else -math.inf

        coder, scaler = log.state_coder, log.state_coder.scaler
        usual_step = to_array(self.step_centre.hypot(self.step_spread))
        leeway = _LEEWAY * usual_step + (coder.whole / scaler.spread)[coder.kept] / 2
        low, high = scaler(np.stack([scaler.low, scaler.high]))[:, coder.kept]
        self._edges = low - leeway, high + leeway

    def escapes(self, scaled: Array) -> Array:
        """Which of the states [n, size] lie clearly beyond the range of the log."""
        return np.any((scaled < self._edges[0]) | (scaled > self._edges[1]), axis=1)

    def _steps_of(self, rows: Rows) -> Tensor:
        return rows.next.states[:, : self.size] - rows.states[:, : self.size]

    def inputs(self, states: Tensor, blocks: Tensor, codes: Tensor) -> Tensor:
        return torch.cat([states, codes, nn.functional.one_hot(blocks, self.n_blocks).float()], -1)

    def _mixture(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Logits [M, n, K], and means, log spreads and directions [M, n, K, size]."""
        logits, offsets, log_spreads, directions, common = self.steps(inputs).split(self.layout, -1)
        shape = (*logits.shape, self.size)
        means = offsets.reshape(shape) + (common + self.linear(inputs))[..., None, :]
        return logits, means, log_spreads.reshape(shape).clamp(max=3), directions.reshape(shape)

    def fit(self, rows: Rows, influence: Tensor, steps: int, rng: np.random.Generator) -> None:
        """Train on `rows`, each of which weighs `influence` [M, n] in each member's loss."""
        inputs = self.inputs(rows.states, rows.blocks, rows.codes)
        moves = (self._steps_of(rows) - self.step_centre) / self.step_spread
        kind = rows.ends.long()
        rewards = (rows.rewards - self.reward_centre[kind]) / (self.reward_spread[kind] + 1e-6)
        ended = to_array(rows.ends) > 0
        drawn = [rng.choice(np.flatnonzero(~ended), (steps, _BATCH))]
        if ended.any():
            drawn.append(rng.choice(np.flatnonzero(ended), (steps, _ENDINGS_A_BATCH)))
        adam = Adam(self.parameters())
        with torch.enable_grad():
            for step, batch in enumerate(torch.as_tensor(np.hstack(drawn), device=inputs.device)):
                x, ends, weights = inputs[batch], rows.ends[batch], influence[:, batch]
                logits, means, log_spreads, directions = self._mixture(x[:_BATCH])
                spreads = ((2 * log_spreads).exp() + _LEAST_NOISE**2).sqrt()
                misses = moves[batch[:_BATCH], None] - means
                densities = logits.log_softmax(-1) + _log_density(misses, spreads, directions)
                end_logit, running, last = self.payoff(x).unbind(-1)
                payoff_loss = nn.functional.softplus(end_logit) - ends * end_logit
                payoff_loss = payoff_loss + (torch.lerp(running, last, ends) - rewards[batch]) ** 2
                loss = (weights * payoff_loss).sum()
                loss = loss - (weights[:, :_BATCH] * densities.logsumexp(-1)).sum()
                adam.step(loss / _BATCH, _RATE * min(1.0, 1.5 * (1 - step / steps) + 0.005))

    def step(self, inputs: Tensor, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """For inputs [M, n, p], draw the next scaled columns, the rewards and the endings."""

        def noise(values: Array) -> Tensor:
            return torch.as_tensor(values, dtype=torch.float32, device=inputs.device)

        logits, *components = self._mixture(inputs)
        chance = noise(rng.random((2, *logits.shape[:2])))
        passed = logits.softmax(-1).cumsum(-1)[..., :-1] < chance[0, ..., None]
        chosen = passed.sum(-1)[..., None, None].expand(-1, -1, 1, self.size)
        mean, log_spread, direction = (part.gather(2, chosen)[:, :, 0] for part in components)
        normal = noise(rng.standard_normal((*mean.shape[:2], self.size + 1), np.float32))
        move = mean + log_spread.exp() * normal[..., 1:] + direction * normal[..., :1]
        following = inputs[..., : self.size] + move * self.step_spread + self.step_centre

        end_logit, running, last = self.payoff(inputs).unbind(-1)
        ends = chance[1] < (end_logit + self.end_offset).sigmoid()
        kind = ends.long()
        rewards = torch.where(ends, last, running) * self.reward_spread[kind]
        rewards = (rewards + self.reward_centre[kind]).clamp(*self.reward_range)
        return to_array(following.nan_to_num()), to_array(rewards.nan_to_num()), to_array(ends)


def _log_density(misses: Tensor, spreads: Tensor, directions: Tensor) -> Tensor:
    """Of N(0, diag(spreads^2) + directions directions'), less a constant, by Sherman-Morrison."""
    misses, directions = misses / spreads, directions / spreads
    length = 1 + directions.square().sum(-1)
    distance = misses.square().sum(-1) - (misses * directions).sum(-1).square() / length
    return -(distance + length.log()) / 2 - spreads.log().sum(-1)


def _centre_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    if not len(values) or not values.shape[1]:
        return values.new_zeros(values.shape[1]), values.new_zeros(values.shape[1])
    return values.mean(0), values.std(0, correction=0)
