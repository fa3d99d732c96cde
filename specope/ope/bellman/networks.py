"""The networks that read states and actions. `M` is the number of fits."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from specope.data.tree import unflatten
from specope.learn.networks import FeatureNetwork, HiddenLayers, ResidualNetwork, StackedLinear
from specope.ope.bellman import tuning
from specope.ope.bellman.categorical import ReturnLayers
from specope.ope.inputs import ActionCoder, CodedLog, StateActions, StateCoder, is_image
from specope.ope.settings import Settings


class ImageEncoder(nn.Module):
    """Strided convolutions and a linear layer, by which Q reads images in files up to format 7."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        shape = (1, *shape) if len(shape) == 2 else shape
        self.channels_last = shape[2] < shape[0]
        channels, height, width = (shape[2], *shape[:2]) if self.channels_last else shape
        self.shape = tuple(shape)
        layers: list[nn.Module] = []
        while not layers or max(height, width) > 6:
            stride = 4 if not layers and min(height, width) >= 48 else 2
            layers += [nn.Conv2d(channels, 16, stride + 1, stride, stride // 2), nn.GELU()]
            channels, height, width = 16, -(-height // stride), -(-width // stride)
        self.layers = nn.Sequential(
            *layers, nn.Flatten(), nn.Linear(channels * height * width, tuning.IMAGE_FEATURES)
        )
        self.centre: Tensor
        self.std: Tensor
        self.register_buffer("centre", torch.zeros(self.shape))
        self.register_buffer("std", torch.full((), 255.0))

    def forward(self, images: Tensor) -> Tensor:
        images = (images.reshape(-1, *self.shape) - self.centre) / self.std
        return self.layers(images.permute(0, 3, 1, 2) if self.channels_last else images)


class StateEncoder(nn.Module):
    """Coded states [n, p] to [n, width], through the raw leaves' encoders. The fits share it."""

    def __init__(self, coder: StateCoder, custom: nn.Module | None) -> None:
        super().__init__()
        self.coder = coder
        self.custom = copy.deepcopy(custom)
        images = [] if custom is not None else coder.raw_leaves
        self.images = nn.ModuleList(ImageEncoder(leaf.shape[1:]) for leaf in images)
        self.float().cpu().eval()
        self.width = coder.n_plain + tuning.IMAGE_FEATURES * len(images)
        if custom is not None:
            try:
                self.width = self(torch.zeros(2, coder.width, dtype=torch.float32)).shape[1]
            except (RuntimeError, TypeError, KeyError, IndexError, AttributeError) as error:
                raise ValueError(
                    f"`encoder` failed on a batch of observations ({error}). It must take tensors "
                    "in the logged structure and shapes, and return one tensor [n, e]."
                ) from error

    def _split(self, states: Tensor) -> Sequence[Tensor]:
        sizes = [math.prod(leaf.shape[1:]) for leaf in self.coder.raw_leaves]
        return states.split([self.coder.n_plain, *sizes], dim=1)

    def forward(self, states: Tensor) -> Tensor:
        if not self.coder.raw.any():
            return states
        plain, *raw = self._split(states)
        if self.custom is None:
            return torch.cat([plain, *(f(x) for f, x in zip(self.images, raw, strict=True))], 1)
        parts = [
            part.reshape(-1, *like.shape[1:]).to(
                torch.int64 if like.dtype.kind in "iu" and not is_image(like) else torch.float32
            )
            for part, like in zip(raw, self.coder.raw_leaves, strict=True)
        ]
        return self.custom(unflatten(self.coder.template, parts)).reshape(len(states), -1)


class Features:
    """What Q is linear in: [M, n, width] for states and their actions' codes.

    The first `n_linear` are the inputs themselves.
    """

    n_fits, n_linear = 1, 0
    width: int
    __call__: Callable[..., Tensor]

    def expected(self, state_actions: StateActions) -> Tensor:
        """The mean over the actions drawn."""
        first, *others = (self(state_actions.states, c) for c in state_actions.codes.unbind(1))
        return sum(others, first) / (1 + len(others)) if others else first

    def kept(self) -> "Features":
        """The same function, with as little as a result needs to hold on to."""
        return self


class Trunk(nn.Module, Features):
    """The last hidden layer of our own networks.

    Where the inputs are few, they are features too, so that a small log can
    settle for a plain linear Q. With `atoms`, the hidden layers are `ReturnLayers`, with a
    residual block for each entry of `hidden`, and perhaps a `first_stage`.
    """

    def __init__(
        self,
        states: StateCoder,
        actions: ActionCoder,
        *,
        hidden: Sequence[int],
        n_fits: int,
        encoder: nn.Module | None,
        generator: torch.Generator,
        gain: float = 1.0,
        atoms: Tensor | None = None,
        first_stage: ResidualNetwork | None = None,
    ) -> None:
        super().__init__()
        self.sizes = tuple(map(int, hidden))
        self.n_fits = n_fits
        self.encoder = StateEncoder(states, encoder)
        n_in = self.encoder.width + actions.width
        self.n_linear = n_in if n_in <= tuning.MOST_LINEAR else 0
        self.hidden: HiddenLayers | ReturnLayers
        if atoms is None:
            self.hidden = HiddenLayers(n_in, hidden, n_fits, generator, gain=gain).float()
        else:
            sizes = n_in, self.sizes[-1], len(hidden), n_fits, generator
            self.hidden = ReturnLayers(
                *sizes, atoms=atoms, n_blocks=actions.n_blocks, first_stage=first_stage
            ).float()
        self.width = self.n_linear + int(self.hidden.width)

    def forward(self, states: Tensor, codes: Tensor) -> Tensor:
        encoded = self.encoder(states)
        inputs = torch.cat([encoded, codes], 1) if codes.shape[1] else encoded
        hidden = self.hidden(inputs)
        return (
            torch.cat([inputs.expand(self.n_fits, -1, -1), hidden], 2) if self.n_linear else hidden
        )


def new_trunk(
    log: CodedLog, settings: Settings, generator: torch.Generator, **layers: Any
) -> Trunk:
    """An untrained trunk. A frozen encoder is no part of it, since the log holds its states."""
    trunk = Trunk(
        log.state_coder,
        log.action_coder,
        hidden=settings.hidden,
        n_fits=settings.n_fits,
        encoder=settings.encoder if log.state_coder.raw.any() else None,
        generator=generator,
        **layers,
    ).to(log.device)
    return trunk.eval()


class BlockHeads(nn.Module):
    """A trunk with a linear head for each block: (states, codes, blocks) to [M, n, d]."""

    def __init__(self, trunk: Trunk, n_blocks: int, d: int, generator: torch.Generator) -> None:
        super().__init__()
        self.trunk, self.n_blocks, self.d = trunk, n_blocks, d
        self.head = StackedLinear(trunk.width, d * n_blocks, trunk.n_fits, generator).float()
        # The heads start out equal: actions differ only as far as the data say so.
        for parameter in self.head.parameters():
            parameter.data = parameter.data[..., :d].repeat(1, 1, n_blocks)

    def forward(self, z: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        states, codes, blocks = z
        return self.taken(self.trunk(states, codes), blocks)

    def taken(self, hidden: Tensor, blocks: Tensor) -> Tensor:
        """Each row's own head, on the trunk's features."""
        every = self.head(hidden).view(self.trunk.n_fits, -1, self.d)
        taken = torch.arange(len(blocks), device=blocks.device) * self.n_blocks + blocks
        return every.index_select(1, taken)


class NextStateFeatures(nn.Module):
    """phi: (next states, ends) to [M, n, d]. The next action says nothing more about (s, a)."""

    def __init__(self, trunk: Trunk, d: int, generator: torch.Generator) -> None:
        super().__init__()
        self.encoder = trunk.encoder
        self.network = FeatureNetwork(
            self.encoder.width,
            d,
            hidden=tuning.PHI_HIDDEN,
            n_fits=trunk.n_fits,
            generator=generator,
        )
        self.end = nn.Parameter(torch.zeros(trunk.n_fits, 1, d))
        self.float()

    def forward(self, x: tuple[Tensor, Tensor]) -> Tensor:
        states, ends = x
        return torch.lerp(self.network(self.encoder(states)), self.end, ends[:, None])
