"""The feature maps of the neural estimators, and training them with early stopping."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from specope.learn import trainer
from specope.learn.networks import HiddenLayers, StackedLinear
from specope.npiv.inputs import check_flag, check_integer, check_number, check_sequence
from specope.npiv.losses import best_omega, orthonormality_penalty, outcome_loss
from specope.npiv.weights import Weights

Pair = tuple[Tensor, Tensor]
VALIDATION_ROWS = 4096
TINY_RIDGE = 1e-6
DIVERGED = "Training diverged. Lower `learning_rate`, or look for wild outliers."
_CHECKS = 12
_WEIGHTED_BATCHES = 64
_CHUNK = 512
_TOP_FREQUENCY = 16.0


class _Snake(nn.Module):
    """u + sin(a u) / sqrt(a), after Ziyin et al. (2020), with a range of frequencies a.

    Plain GELU networks take very long to learn an oscillation. High frequencies only add noise
    when there are many inputs, so the range shrinks with their number.
    """

    def __init__(self, n_in: int, width: int) -> None:
        super().__init__()
        top = max(1.0, _TOP_FREQUENCY / n_in)
        self.frequencies = torch.linspace(1.0, top, width)
        self.amplitudes = self.frequencies.rsqrt()

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.addcmul(inputs, (self.frequencies * inputs).sin(), self.amplitudes)


class StackedFeatures(nn.Module, ABC):
    """A whole feature map that holds every fit: (inputs, covariates) to [fits, n, d].

    As the `x_network` and `z_network` of `partial_fit`, two of these get no further layer, and may
    share parts.
    """

    @abstractmethod
    def basis(self, pair: Pair) -> Tensor:
        """Features [fits, n, width] whose span holds that of the d."""

    def sparse_weights(self) -> list[Tensor]:
        """Each is [fits, p, q], and is kept at 0 unless the rows ask for it beyond their noise."""
        return []


def check_not_stacked(network: nn.Module | None, name: str) -> None:
    if isinstance(network, StackedFeatures):
        raise ValueError(
            f"`{name}` is a `StackedFeatures`, and those give features only. Pass one as both "
            "`x_network` and `z_network` of AugSpecIV or SpecIV, and call "
            "`partial_fit(x, y, z, solve=False)`. For predictions, pass a plain torch module."
        )


def check_stacked_shape(network: nn.Module, pair: Pair, shape: tuple[int, ...], name: str) -> None:
    with torch.no_grad():
        found = tuple(network(pair).shape)
    if found != shape:
        raise ValueError(
            f"`{name}` gave features of shape {found}, but must give {shape}: the number of "
            "deltas, the number of rows and `n_features`."
        )


class FeatureMap(nn.Module):
    """(inputs [n, ...], covariates [n, c]) to features [fits, n, d], the first of them constant.

    All the fits start from the same weights, so that they differ only through their losses.

    Args:
        network: A user's module from [n, ...] to [n, width]. Each fit trains its own copy. It
            stands in for the hidden layers, or comes before them if there are covariates.
        oscillating: Whether the first hidden layer has the periodic activation, or GELU.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        n_covariates: int,
        n_features: int,
        hidden: Sequence[int],
        generator: torch.Generator,
        *,
        n_fits: int = 1,
        network: nn.Module | None = None,
        name: str = "network",
        oscillating: bool = True,
    ) -> None:
        super().__init__()
        check_not_stacked(network, name)
        self.copies = nn.ModuleList()
        width = math.prod(shape)
        if network is not None:
            self.copies.extend(copy.deepcopy(network).cpu().float() for _ in range(n_fits))
            width = _output_width(self.copies, shape, name)
        width += n_covariates
        self.body = nn.Sequential()
        if network is None or n_covariates:
            gain = max(1.0, 2 / math.sqrt(width))
            first = _Snake(width, hidden[0]) if oscillating else nn.GELU()
            self.body.append(
                HiddenLayers(width, hidden[:1], 1, generator, gain=gain, activation=first)
            )
            if len(hidden) > 1:
                self.body.append(HiddenLayers(hidden[0], hidden[1:], 1, generator))
            width = hidden[-1]
        self.width = width
        self.head = StackedLinear(width, n_features - 1, 1, generator)
        for parameter in self._stacked():
            parameter.data = parameter.data.repeat(n_fits, 1, 1)

    def _stacked(self) -> list[Tensor]:
        return [*self.body.parameters(), *self.head.parameters()]

    def forward(self, pair: Pair) -> Tensor:
        return nn.functional.pad(self.head(self._last_layer(pair)), (1, 0), value=1.0)

    def _last_layer(self, pair: Pair) -> Tensor:
        inputs, covariates = pair
        if self.copies:
            inputs = torch.stack([each(inputs).flatten(1) for each in self.copies])
        else:
            inputs = inputs.flatten(1)
        if covariates.shape[1]:
            inputs = torch.cat([inputs, covariates.expand(*inputs.shape[:-1], -1)], -1)
        return self.body(inputs)

    def evaluate(self, pair: Pair) -> Tensor:
        """The features of any number of rows, in float64 and without gradients."""
        return self._in_chunks(self, pair).double()

    def last_layer(self, pair: Pair) -> Tensor:
        """What the linear head sees, [fits, n, width]."""
        return self._in_chunks(self._last_layer, pair)

    def _in_chunks(self, function: Callable[[Any], Tensor], pair: Pair) -> Tensor:
        self.eval()
        with torch.no_grad():
            chunks = zip(*(part.split(_CHUNK) for part in pair), strict=True)
            return torch.cat([function(chunk) for chunk in chunks], 1)

    def set_head(self, fit: int, weight: Tensor, bias: Tensor) -> None:
        with torch.no_grad():
            self.head.weight[fit], self.head.bias[fit] = weight, bias

    def tensors_of(self, fit: int) -> list[Tensor]:
        """Views of all that one fit has learned."""
        of_copy = self.copies[fit].state_dict().values() if self.copies else ()
        return [*of_copy, *(parameter.detach()[fit] for parameter in self._stacked())]


def alone(inputs: Tensor) -> Pair:
    """The input of a map that takes no covariates."""
    return inputs, inputs.new_zeros(len(inputs), 0)


def _output_width(copies: nn.ModuleList, shape: tuple[int, ...], name: str) -> int:
    try:
        with torch.no_grad():
            # Every copy is called, so that lazy layers get their weights.
            outputs = [each.eval()(torch.zeros(2, *shape)) for each in copies]
        if not isinstance(outputs[0], Tensor) or outputs[0].ndim < 2 or len(outputs[0]) != 2:
            raise TypeError("it does not return one row of features for each row")
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"`{name}` must map a float32 batch of rows of shape {shape} to features [n, width], "
            f"but failed: {error}"
        ) from error
    return int(outputs[0][0].numel())


def check_network_settings(model: Any) -> None:
    """The settings that the neural estimators share."""
    check_integer("n_features", model.n_features, 2)
    check_integer("steps", model.steps, 1)
    check_integer("batch_size", model.batch_size, 2)
    check_integer("seed", model.seed, 0)
    check_number("learning_rate", model.learning_rate, positive=True)
    check_flag("standardise", model.standardise)
    check_sequence("hidden", model.hidden)
    for width in model.hidden:
        check_integer("hidden", width, 1)
    for name in ("x_network", "z_network"):
        if not isinstance(getattr(model, name), nn.Module | None):
            raise ValueError(f"`{name}` must be a torch module or None.")


@contextmanager
def seeded_training(seed: int) -> Iterator[torch.Generator]:
    """A generator for our own draws. Dropout in a user's network draws from the global one,
    which is seeded here. That and torch's other settings are put back afterwards."""
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(int(seed))
        torch.set_default_dtype(torch.float32)
        try:
            yield torch.Generator().manual_seed(int(seed))
        finally:
            torch.set_default_dtype(dtype)


def draw(rows: Tensor, size: int, generator: torch.Generator, weights: Weights) -> Iterator[Tensor]:
    """Endless batches of `rows`, each as often as its entry in `weights` says.

    With equal weights no batch repeats a row, which the contrastive loss would take for a stranger.
    """
    size = min(size, len(rows))
    if not weights.are_equal:
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        chances = weights[rows].values.numpy()
        while True:
            yield from rows[trainer.weighted_batches(chances, _WEIGHTED_BATCHES, size, rng)]
    while True:
        shuffled = rows[torch.randperm(len(rows), generator=generator)]
        yield from shuffled[: len(rows) // size * size].split(size)


def falling_rates(learning_rate: float, steps: int) -> NDArray[np.float64]:
    """The full rate for half of the steps, and then less and less."""
    return learning_rate * np.minimum(1.0, np.linspace(2.0, 0.02, steps))


def train(
    maps: Sequence[FeatureMap],
    advance: Callable[[list[float]], Any],
    score: Callable[[], Tensor],
    steps: int,
    learning_rate: float,
) -> None:
    """Call `advance` on runs of a falling rate. Each fit ends where `score` [fits] was least."""
    rates = falling_rates(learning_rate, steps)
    best: dict[int, tuple[float, list[Tensor]]] = {}

    def state(fit: int) -> list[Tensor]:
        return [tensor for each in maps for tensor in each.tensors_of(fit)]

    for run in np.array_split(rates, min(_CHECKS, steps)):
        for each in maps:
            each.train()
        try:
            advance(run.tolist())
            losses = score().tolist()
        except torch.linalg.LinAlgError:
            losses = [math.nan]
        if not all(map(math.isfinite, losses)):
            raise ValueError(DIVERGED)
        for fit, loss in enumerate(losses):
            if fit not in best or loss < best[fit][0]:
                best[fit] = loss, [tensor.clone() for tensor in state(fit)]
    for fit, (_, kept) in best.items():
        for tensor, value in zip(state(fit), kept, strict=True):
            tensor.copy_(value)


def regression_loss(features: Tensor, targets: Tensor, orthonormality: float) -> Tensor:
    """Least when the features span E[targets | input] and are orthonormal."""
    omega = best_omega(features.detach(), targets, 1.0, TINY_RIDGE)
    penalty = orthonormality * orthonormality_penalty(features)
    return outcome_loss(features, targets, omega, 1.0) + penalty
