"""The map from logged observations to states."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.data.tree import Tree, leaves
from specope.ope.bellman import StateEncoder
from specope.ope.inputs import StateCoder
from specope.ope.representation.filtering import StateFilter
from specope.ope.representation.network import StateNetwork, parts_of
from specope.ope.representation.readers import Keypoints


class Reducer(nn.Module):
    """The user's frozen `encoder`, and then the learned `network`. Either may be missing.

    The network runs in float64, so that an observation has one state in whatever batch it comes.

    Attributes:
        coder: It knows the structure of the logged observations, and leaves them raw.
        filter: What takes the noise out of the readings, unless they have none.
    """

    def __init__(
        self, coder: StateCoder, encoder: StateEncoder | None, network: StateNetwork | None
    ) -> None:
        super().__init__()
        self.coder, self.encoder = coder, encoder
        self.network = None if network is None else network.double()
        self.filter: StateFilter | None = None
        self.eval().requires_grad_(False)

    def loaded(self) -> Self:
        """Itself, unless it came from a file and lacks the code of its encoder."""
        return self

    def forward(self, given: Sequence[Tensor]) -> Tensor:
        """From the leaves of a batch of single observations to states, float32 [n, size]."""
        return self._read(given) if self.filter is None else self.filter(self._read(given))

    def _read(self, given: Sequence[Tensor]) -> Tensor:
        if self.encoder is not None:
            flat = torch.cat([leaf.reshape(len(leaf), -1).float() for leaf in given], 1)
            weights = next(iter(self.encoder.state_dict().values()), flat)
            given = [self.encoder(flat.to(weights.device)).to(flat)]
        if self.network is None:
            return given[0]
        return self.network(self.network.fixed(parts_of(given))).float()

    @torch.no_grad()
    def states(self, observations: Tree) -> Array:
        return to_array(self(_tensors(observations)))

    @torch.no_grad()
    def readings(self, observations: Tree) -> Array:
        """The states before any filter."""
        return to_array(self._read(_tensors(observations)))

    @property
    def source(self) -> str:
        """What a learned state is made from, in words."""
        if self.encoder is not None or self.network is None:
            return "the encoder's features"
        if any(isinstance(reader, Keypoints) for reader in self.network.readers):
            return "keypoints of the images"
        return "principal components of the observations"


def _tensors(observations: Tree) -> list[Tensor]:
    return [torch.from_numpy(np.array(leaf)) for leaf in leaves(observations)]
