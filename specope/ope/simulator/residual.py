"""A deep model of the typical move, with noise from its own residuals. It suits contacts."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.learn.networks import FeatureNetwork, ResidualNetwork
from specope.learn.trainer import weighted_batches
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.censored import CensoredModel
from specope.ope.simulator.model import slopes_of
from specope.ope.simulator.noise import NeighbourNoise
from specope.ope.simulator.training import censored, deep_steps, regress, train


class ResidualModel(CensoredModel):
    """Endings are judged by where the move would lead."""

    def __init__(
        self, log: CodedLog, rows: Batch, members: int, generator: torch.Generator, threads: int
    ) -> None:
        super().__init__(log, rows, members)
        sizes = self.n_inputs, self.columns + 1, tuning.DEEP_WIDTH, tuning.DEEP_BLOCKS, members
        self.move = ResidualNetwork(*sizes, generator, layer_norm=False, gain=tuning.DEEP_GAIN)
        self.ending = FeatureNetwork(
            self.n_inputs + self.columns,
            2,
            hidden=tuning.ENDING_HIDDEN,
            n_fits=members,
            generator=generator,
        )
        self.float().to(log.device)
        self._end_offset, self._threads = -math.inf, threads
        # Noise must be free to pass the logged extremes a little, or it would shift the mean.
        room = float(rows.rewards.std(correction=0))
        self.reward_range = self.reward_range[0] - room, self.reward_range[1] + room

    def fit(self, rows: Batch, counts: Array, early: Array, rng: np.random.Generator) -> None:
        inputs, (moves, sides) = self.inputs(rows), self.targets(rows)
        going = to_array(kept := rows.ends == 0)
        steps, weights = deep_steps(len(rows)), counts * early * going * _rarity(inputs)
        batches = weighted_batches(weights, steps, tuning.DEEP_BATCH, rng)
        regress(self.move, inputs, moves, batches, tuning.DEEP_RATE, self._threads, sides)
        typical = (latent := self.latent(inputs)).clamp(*self.room(inputs))
        keys = self._keys(inputs, typical.mean(0))[kept]
        residuals = censored(moves - latent, sides)[:, kept]
        self._noise = NeighbourNoise(keys, residuals, counts[:, going], rng)
        if not going.all():
            self._fit_endings(rows, self._with_next(inputs, typical), counts * early, rng)

    def _fit_endings(
        self, rows: Batch, seen: Tensor, weights: Array, rng: np.random.Generator
    ) -> None:
        # Batches hold some endings, however rare those are. The offset undoes that.
        ended, many = to_array(rows.ends) > 0, tuning.ENDING_BATCH
        odds = weights[:, ended].sum() / weights[:, ~ended].sum()
        few = int(np.clip(odds * many, tuning.ENDINGS_A_BATCH, 4 * many))
        self._end_offset = math.log(odds * many / few)
        last = (rows.rewards - self.last_centre) / self.last_std
        member = torch.arange(self.n_members, device=seen.device)[:, None]

        def loss(index: Tensor) -> Tensor:
            (logit, reward), ends = self.ending(seen[member, index]).unbind(-1), rows.ends[index]
            each = nn.functional.softplus(logit) + ends * ((reward - last[index]).square() - logit)
            used = next(self.ending.parameters()).norm(dim=2).sum()
            return each.mean(1).sum() + tuning.SPARSITY * used / len(rows)

        steps = deep_steps(len(rows)) // 3
        parts = [
            weighted_batches(weights * ~ended, steps, many, rng),
            weighted_batches(weights * ended, steps, few, rng),
        ]
        train(self.ending, loss, torch.cat(parts, 2))
        slopes = slopes_of(self.ending, seen[:, rows.ends > 0][:, : tuning.PROBES])
        self.note_ending_use(slopes[..., : self.columns] + slopes[..., self.n_inputs :])

    def _keys(self, inputs: Tensor, moves: Tensor) -> Tensor:
        """Rows are alike if they begin and move alike. Those of other blocks are far away."""
        return torch.cat([inputs, moves, 10 * inputs[..., -self.n_blocks :]], -1)

    def _with_next(self, inputs: Tensor, moves: Tensor) -> Tensor:
        following = inputs[..., : self.columns] + (moves * self.std + self.centre)[..., :-1]
        return torch.cat([inputs.expand(self.n_members, -1, -1), following], 2)

    def draw(self, inputs: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        return self.around(inputs, self.latent(inputs).nan_to_num(), rng)

    def around(
        self, inputs: Tensor, latent: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What `draw` gives, for these `latent` moves."""
        typical = latent.clamp(*(room := self.room(inputs)))
        keys = self._keys(inputs, typical).flatten(0, 1)
        members = np.arange(len(inputs)).repeat(inputs.shape[1])
        noise = latent.new_tensor(self._noise.draw(keys, members, rng.random(len(keys))))
        logits, last = self.ending(self._with_next(inputs, typical)).unbind(-1)
        moves = (latent + noise.view_as(latent)).clamp(*room)
        return moves, logits + self._end_offset, last


def _rarity(inputs: Tensor) -> Array:
    """The root of each row's leverage. Unusual rows teach most, and other policies go near them."""
    centred = inputs - inputs.mean(0)
    covariance = (centred.T @ centred).double() / len(inputs)
    inverse = torch.linalg.pinv(covariance, rtol=1e-5, hermitian=True).float()
    leverage = to_array((centred @ inverse * centred).sum(1)).astype(np.float64) + 1e-6
    return np.sqrt(np.clip(leverage / leverage.mean(), 0.1, tuning.MOST_LEVERAGE))
