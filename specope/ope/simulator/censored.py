"""A model whose typical move is a censored regression (Tobin, 1958).

A plain regression never quite keeps a column at its wall. A sensor that is saturated all through
the log would drift off it, and take the policy and the model to states that neither has seen.
"""

from functools import cached_property, partial

import torch
from torch import Tensor, nn

from specope.data.chunking import to_array
from specope.learn.networks import ResidualNetwork
from specope.ope.inputs import Batch
from specope.ope.simulator import tuning
from specope.ope.simulator.model import TransitionModel, in_chunks


class CensoredModel(TransitionModel):
    """Its network gives a *latent* move, which the walls cut short."""

    move: ResidualNetwork

    @cached_property
    def walls(self) -> Tensor:
        return self.centre.new_tensor(self.limits.walls)

    def targets(self, rows: Batch) -> tuple[Tensor, Tensor]:
        """The latent moves, and on which side each is open. One into a wall goes well beyond it."""
        reached = rows.next.states[:, : self.columns]
        sides = nn.functional.pad(reached.new_tensor(self.limits.sides(to_array(reached))), (0, 1))
        return self.moves(rows) + tuning.WALL_MARGIN * sides, sides

    def latent(self, inputs: Tensor) -> Tensor:
        return in_chunks(self.move, inputs)

    def typical(self, inputs: Tensor) -> Tensor:
        return self.move(inputs).clamp(*self.room(inputs))

    def room(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest moves that the walls allow. The reward has no wall."""
        unmoved = inputs[..., : self.columns] + self.centre[:-1]
        low, high = ((wall - unmoved) / self.std[:-1] for wall in self.walls)
        pad = partial(nn.functional.pad, pad=(0, 1))
        return pad(low, value=-torch.inf), pad(high, value=torch.inf)
