"""From the parts of an observation to its state."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from specope.learn.networks import FeatureNetwork, StackedLinear
from specope.ope.representation import tuning
from specope.ope.representation.readers import Components, Keypoints, as_planes, grid_axis

Reader = Keypoints | Components


def exact_width(leaves: Sequence[Any]) -> int:
    """How many numbers of an observation lie in small parts, if those are few and not all."""
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    small = sum(size for size in sizes if size <= tuning.MOST_EXACT)
    return small if small <= tuning.MOST_EXACT and small < sum(sizes) else 0


def parts_of(leaves: Sequence[Tensor]) -> list[Tensor]:
    """The planes of each image, then other wide parts as columns, and then the exact ones."""
    images, wide, exact = [], list[Tensor](), list[Tensor]()
    largest_exact = tuning.MOST_EXACT if exact_width(leaves) else -1
    for leaf in leaves:
        if grid_axis(leaf.shape[1:]) is not None:
            images.append(as_planes(leaf))
        else:
            columns = leaf.reshape(len(leaf), -1).float()
            (exact if columns.shape[1] <= largest_exact else wide).append(columns)
    return images + [torch.cat(columns, 1) for columns in (wide, exact) if columns]


class StateNetwork(nn.Module):
    """A reader for each part, and a small network over all that they read.

    Attributes:
        exact: How many numbers, those of the last part, lead the state as they are.
        size: How many of its outputs follow them.
        is_too_small: Whether the size was chosen, and only the largest would do.
        by_heart: The share of what it explains in its training rows that it does not in others.
    """

    def __init__(
        self, readers: Sequence[Reader], exact: int, outputs: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.readers, self.exact, self.size = list(readers), exact, outputs
        self.is_too_small, self.by_heart = False, 0.0
        self.parts = nn.ModuleList(readers)
        width = sum(reader.width for reader in readers)
        self.curved = FeatureNetwork(width, outputs, hidden=tuning.HIDDEN, generator=generator)
        self.linear = StackedLinear(width, outputs, 1, generator)
        self.norm = nn.BatchNorm1d(outputs, affine=False)

    def fixed(self, parts: Sequence[Tensor]) -> list[Tensor]:
        return [reader.fixed(part) for reader, part in zip(self.readers, parts, strict=True)]

    def forward(self, fixed: Sequence[Tensor]) -> Tensor:
        """[n, exact + size], with a mean of 0 and a variance of 1."""
        read = torch.cat([f(part) for f, part in zip(self.readers, fixed, strict=True)], 1)
        learned = self.norm((self.curved(read) + self.linear(read))[0])
        return torch.cat([read[:, read.shape[1] - self.exact :], learned[:, : self.size]], 1)
