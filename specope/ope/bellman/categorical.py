"""The return as a distribution on a few atoms (Bellemare et al., 2017)."""

import torch
from torch import Tensor, nn

from specope.learn.networks import ResidualLayers, ResidualNetwork, StackedLinear


class ReturnLayers(ResidualLayers):
    """Predicts the return's distribution in each of k blocks: [n, p] to [M, n, width + k].

    The last k features are the means, so that this network's own Q is linear in its features.
    The outputs of a `first_stage`, which is already trained, are further inputs.
    """

    def __init__(
        self,
        n_in: int,
        width: int,
        depth: int,
        n_fits: int,
        generator: torch.Generator,
        *,
        atoms: Tensor,
        n_blocks: int,
        first_stage: ResidualNetwork | None = None,
    ) -> None:
        further = 0 if first_stage is None else first_stage.head.weight.shape[2]
        super().__init__(n_in + further, width, depth, n_fits, generator)
        self.first_stage = first_stage
        self.head = StackedLinear(width, n_blocks * len(atoms), n_fits, generator, gain=0.1)
        self.width = width + n_blocks
        self.atoms: Tensor
        self.register_buffer("atoms", atoms)

    def normed(self, inputs: Tensor, rough: bool = False) -> Tensor:
        """[M, n, width], for inputs that already end in the first stage's outputs."""
        hidden = self.through_blocks(inputs, rough)
        return nn.functional.layer_norm(hidden, hidden.shape[-1:])

    def logits(self, normed: Tensor) -> Tensor:
        """[M, n, k, atoms]."""
        return self.head(normed).unflatten(2, (-1, len(self.atoms)))

    def forward(self, inputs: Tensor) -> Tensor:
        if self.first_stage is not None:
            with torch.no_grad():  # Else its products would be the rough ones of training.
                expected = self.first_stage(inputs)[0]
            inputs = torch.cat([inputs, expected], 1)
        normed = self.normed(inputs)
        return torch.cat([normed, self.logits(normed).softmax(-1) @ self.atoms], 2)


def back_up(probabilities: Tensor, atoms: Tensor, rewards: Tensor, discounts: Tensor) -> Tensor:
    """The distribution of reward + discount * return, for the return's `probabilities` [n, atoms].

    A value between two atoms is shared between them, which keeps the mean. One beyond the ends
    goes to the nearer end.
    """
    moved = rewards[:, None] + discounts[:, None] * atoms
    below = torch.searchsorted(atoms[1:-1], moved)
    upper = probabilities * ((moved - atoms[below]) / atoms.diff()[below]).clamp(0, 1)
    found = torch.zeros_like(probabilities).scatter_add_(1, below, probabilities - upper)
    return found.scatter_add_(1, below + 1, upper)
