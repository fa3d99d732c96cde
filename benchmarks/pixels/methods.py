"""The ways of evaluating a log of frames that the benchmark sets side by side."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from specope import Dataset
from specope.learn.trainer import fixed_sample

_COMPONENTS, _COMPONENT_ROWS = 16, 2048


class PrincipalComponents(nn.Module):
    """A frozen encoder: as many components as the largest learned state has numbers."""

    centre: Tensor
    axes: Tensor

    def __init__(self, log: Dataset) -> None:
        super().__init__()
        sample = torch.tensor(log.observations[fixed_sample(len(log), _COMPONENT_ROWS)])
        sample = sample.flatten(1).float()
        self.register_buffer("centre", sample.mean(0))
        self.register_buffer("axes", torch.pca_lowrank(sample, _COMPONENTS, niter=4)[2])

    def forward(self, frames: Tensor) -> Tensor:
        return (frames.flatten(1) - self.centre) @ self.axes


class Convolutions(nn.Module):
    """An encoder that is trained with Q, as in DQN but smaller."""

    def __init__(self, log: Dataset) -> None:
        super().__init__()
        planes, side, _ = log.observations.shape[1:]
        self.layers = nn.Sequential(
            *(nn.Conv2d(planes, 8, side // 5, side // 10), nn.GELU()),
            *(nn.Conv2d(8, 16, 3, 2), nn.GELU(), nn.Flatten(), nn.LazyLinear(32)),
        )
        self(torch.zeros(1, planes, side, side))

    def forward(self, frames: Tensor) -> Tensor:
        return self.layers(frames / 64 - 0.5)


NUMBERS, LEARNED = "numbers", "learned"
# For each, its heading and its settings.
METHODS: dict[str, tuple[str, Callable[[Dataset], dict[str, Any]]]] = {
    NUMBERS: ("Own numbers", lambda log: {}),
    LEARNED: ("Learned state", lambda log: {}),
    "speciv": ("SpecIV", lambda log: {"method": "speciv"}),
    "components": ("Principal components", lambda log: {"encoder": PrincipalComponents(log)}),
    "fqe": ("Plain FQE", lambda log: {"method": "fqe", "encoder": Convolutions(log), "n_fits": 1}),
}
