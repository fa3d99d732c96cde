"""Feature networks that hold several independent fits, so that one matrix product serves all.

Weights are drawn from a generator that the caller passes: the global one is never touched.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from specope.learn.precision import rough_products


class StackedLinear(nn.Module):
    """`n_fits` affine maps: [n, p] or [fits, n, p] to [fits, n, q]."""

    def __init__(
        self, n_in: int, n_out: int, n_fits: int, generator: torch.Generator, gain: float = 1.0
    ) -> None:
        super().__init__()
        bound = gain / max(n_in, 1) ** 0.5

        def draw(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape).uniform_(-bound, bound, generator=generator))

        self.weight = draw(n_fits, n_in, n_out)
        self.bias = draw(n_fits, 1, n_out)

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, inputs.expand(len(self.weight), -1, -1), self.weight)


class HiddenLayers(nn.Module):
    """Activated layers: [n, p] or [fits, n, p] to [fits, n, width]."""

    def __init__(
        self,
        n_in: int,
        hidden: Sequence[int],
        n_fits: int,
        generator: torch.Generator,
        *,
        gain: float = 1.0,
        activation: Callable[[Tensor], Tensor] = nn.functional.gelu,
    ) -> None:
        super().__init__()
        self.width = hidden[-1]
        self.activation = activation
        self.layers = nn.ModuleList(
            StackedLinear(p, q, n_fits, generator, gain)
            for p, q in itertools.pairwise([n_in, *hidden])
        )

    def forward(self, inputs: Tensor, added: Tensor | None = None) -> Tensor:
        """`added` joins the first layer before its activation."""
        first, *others = self.layers
        inputs = self.activation(first(inputs) if added is None else first(inputs) + added)
        for layer in others:
            inputs = self.activation(layer(inputs))
        return inputs


class FeatureNetwork(nn.Module):
    """Hidden GELU layers and a linear head: [n, p] to [fits, n, d]."""

    def __init__(
        self,
        n_in: int,
        n_features: int,
        *,
        hidden: Sequence[int] = (64, 64),
        n_fits: int = 1,
        generator: torch.Generator,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        self.hidden = HiddenLayers(n_in, hidden, n_fits, generator, gain=gain)
        self.head = StackedLinear(self.hidden.width, n_features, n_fits, generator)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.hidden(inputs))


class ResidualLayers(nn.Module):
    """Residual blocks: [n, p] to [fits, n, width].

    Args:
        layer_norm: Whether each block has one. That bounds what it adds far from the data.
        gain: Of the first layer's initial weights.
    """

    def __init__(
        self,
        n_in: int,
        width: int,
        blocks: int,
        n_fits: int,
        generator: torch.Generator,
        *,
        layer_norm: bool = True,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        self._layer_norm = layer_norm

        def layers(count: int, p: int, q: int, gain: float) -> nn.ModuleList:
            return nn.ModuleList(StackedLinear(p, q, n_fits, generator, gain) for _ in range(count))

        self.first = StackedLinear(n_in, width, n_fits, generator, gain)
        self.inner, self.outer = layers(blocks, width, width, 1), layers(blocks, width, width, 0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.through_blocks(inputs, torch.is_grad_enabled())

    def through_blocks(self, inputs: Tensor, rough: bool) -> Tensor:
        """`rough` allows the quicker products that are meant for training."""
        hidden = self.first(inputs)
        for inner, outer in zip(self.inner, self.outer, strict=True):
            seen = hidden
            if self._layer_norm:
                seen = nn.functional.layer_norm(hidden, hidden.shape[-1:])
            with rough_products(inputs, rough):
                change = outer(nn.functional.silu(inner(seen)))
            hidden = hidden + change.to(hidden.dtype)  # A sum of mixed types is far slower.
        return hidden


class ResidualNetwork(ResidualLayers):
    """Residual blocks, a linear head, and a linear path past them: [n, p] to [fits, n, d]."""

    def __init__(
        self,
        n_in: int,
        n_out: int,
        width: int,
        blocks: int,
        n_fits: int,
        generator: torch.Generator,
        **blocks_options: Any,
    ) -> None:
        super().__init__(n_in, width, blocks, n_fits, generator, **blocks_options)
        self.head = StackedLinear(width, n_out, n_fits, generator, gain=0.1)
        self.linear = StackedLinear(n_in, n_out, n_fits, generator, gain=0.1)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(super().forward(inputs)) + self.linear(inputs)
