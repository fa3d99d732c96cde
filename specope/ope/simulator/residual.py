"""A deep model of the typical move, with noise from its own misses. It suits contacts."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.npiv.networks import FeatureNetwork
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.model import TransitionModel
from specope.ope.simulator.noise import NeighbourNoise
from specope.ope.simulator.training import deep_network, deep_steps, train, weighted_batches


class ResidualModel(TransitionModel):
    """Endings are judged by where the move would lead."""

    def __init__(
        self, log: CodedLog, rows: Batch, members: int, generator: torch.Generator
    ) -> None:
        super().__init__(log, rows, members)
        self.move = deep_network(self.n_inputs, self.columns + 1, members, generator)
        self.ending = FeatureNetwork(
            self.n_inputs + self.columns,
            2,
            hidden=tuning.ENDING_HIDDEN,
            n_fits=members,
            generator=generator,
        )
        self.float().to(log.device)
        self._end_offset = -math.inf
        # Noise must be free to pass the logged extremes a little, or it would shift the mean.
        room = float(rows.rewards.std(correction=0))
        self.reward_range = self.reward_range[0] - room, self.reward_range[1] + room

    def typical(self, inputs: Tensor) -> Tensor:
        return self.move(inputs)

    def fit(self, rows: Batch, counts: Array, early: Array, rng: np.random.Generator) -> None:
        inputs, moves, going = self.inputs(rows), self.moves(rows), to_array(rows.ends) == 0

        def loss(index: Tensor) -> Tensor:
            # The length of the miss, and not its square, lest contacts and slips dominate.
            return (self.move(inputs[index]) - moves[index]).norm(dim=-1).mean(1).sum()

        steps = deep_steps(len(rows))
        train(
            self.move, loss, weighted_batches(counts * early * going, steps, tuning.DEEP_BATCH, rng)
        )
        typical, kept = self.predict(inputs), rows.ends == 0
        keys, misses = self._keys(inputs, typical.mean(0))[kept], (moves - typical)[:, kept]
        self._noise = NeighbourNoise(keys, misses, counts[:, going], rng)
        if not going.all():
            self._fit_endings(rows, self._with_next(inputs, typical), counts * early, rng)

    def _fit_endings(
        self, rows: Batch, seen: Tensor, weights: Array, rng: np.random.Generator
    ) -> None:
        # Batches hold some endings, however rare those are. The offset undoes that.
        ended, many = to_array(rows.ends) > 0, tuning.DEEP_BATCH
        odds = weights[:, ended].sum() / weights[:, ~ended].sum()
        few = int(np.clip(odds * many, tuning.ENDINGS_A_BATCH, 4 * many))
        self._end_offset = math.log(odds * many / few)
        last = (rows.rewards - self.last_centre) / self.last_spread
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
        self.ending_use = self._slopes(seen[:, rows.ends > 0][:, : tuning.PROBES])

    def _slopes(self, endings: Tensor) -> Array:
        """How steeply the odds of these endings rise along each column, beside the steepest."""
        with torch.enable_grad():
            logits = self.ending(endings.requires_grad_())[..., 0]
            (slopes,) = torch.autograd.grad(logits.sum(), endings)
        both = slopes[..., : self.columns] + slopes[..., self.n_inputs :]
        sizes = to_array(both.square().mean((0, 1)).sqrt())
        # Where endings come by chance, the odds hardly change over a whole spread of any column.
        return sizes / sizes.max(initial=tuning.LEAST_SLOPE)

    def _keys(self, inputs: Tensor, moves: Tensor) -> Tensor:
        """Rows are alike if they begin and move alike. Those of other blocks are far away."""
        return torch.cat([inputs, moves, 10 * inputs[..., -self.n_blocks :]], -1)

    def _with_next(self, inputs: Tensor, moves: Tensor) -> Tensor:
        following = inputs[..., : self.columns] + (moves * self.spread + self.centre)[..., :-1]
        return torch.cat([inputs.expand(self.n_members, -1, -1), following], 2)

    def draw(self, inputs: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        moves = self.predict(inputs).nan_to_num()
        keys, members = (
            self._keys(inputs, moves).flatten(0, 1),
            np.arange(len(inputs)).repeat(inputs.shape[1]),
        )
        noise = moves.new_tensor(self._noise.draw(keys, members, rng.random(len(keys))))
        logits, last = self.ending(self._with_next(inputs, moves)).unbind(-1)
        return moves + noise.view_as(moves), logits + self._end_offset, last
