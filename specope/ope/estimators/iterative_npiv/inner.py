"""The loop's inner IV problem: X is the next state, and the instrument Z is (s, a)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.learn.networks import StackedLinear
from specope.learn.trainer import fixed_sample
from specope.npiv import AugSpecIV
from specope.npiv.features import Pair, StackedFeatures
from specope.ope.bellman import BlockHeads, Features, NextStateFeatures, Trunk, new_trunk
from specope.ope.estimators import tuning
from specope.ope.inputs import Batch, CodedLog
from specope.ope.inputs.confounding import ConfoundedLog
from specope.ope.settings import InnerEstimator, Settings


def regressors(rows: Batch) -> Tensor:
    """X: the next state, and whether the episode ended. Given those, a' says nothing about Z."""
    return torch.cat([rows.next.states, rows.ends[:, None]], 1)


def instruments(rows: Batch, log: CodedLog) -> Tensor:
    """Z: the state, the action's code, and its block if there are several or nothing else."""
    z = torch.cat([rows.states, rows.codes], 1)
    if log.action_coder.n_blocks == 1 and z.shape[1]:
        return z
    return torch.cat([z, rows.blocks[:, None].float()], 1)


class RegressorNetwork(StackedFeatures):
    """phi(X)."""

    def __init__(self, trunk: Trunk, d: int, generator: torch.Generator) -> None:
        super().__init__()
        self.features = NextStateFeatures(trunk, d, generator)

    def forward(self, pair: Pair) -> Tensor:
        return self.features((pair[0][:, :-1], pair[0][:, -1]))

    basis = forward


class InstrumentNetwork(StackedFeatures):
    """psi(Z), which has a linear head on the `trunk` for each block. Q is linear in that too."""

    def __init__(self, trunk: Trunk, log: CodedLog, d: int, generator: torch.Generator) -> None:
        super().__init__()
        self.heads = BlockHeads(trunk, log.action_coder.n_blocks, d, generator)
        self._cuts = [log.state_coder.width, log.state_coder.width + log.action_coder.width]
        self._is_corrected = not isinstance(log, ConfoundedLog)

    def forward(self, pair: Pair) -> Tensor:
        states, codes, block = pair[0].tensor_split(self._cuts, 1)
        return self.heads((states, codes, block.sum(1).long()))

    def basis(self, pair: Pair) -> Tensor:
        return self.heads.trunk(*pair[0].tensor_split(self._cuts, 1)[:2])

    def sparse_weights(self) -> list[Tensor]:
        """Else they learn the noise of the very rows whose TD errors are to correct Q."""
        layers = self.heads.trunk.hidden.modules() if self._is_corrected else ()
        return [layer.weight for layer in layers if isinstance(layer, StackedLinear)]


class ExcludedNetwork(InstrumentNetwork):
    """psi(Z) on a confounded log, where further columns of Z join the trunk's first layer."""

    def __init__(
        self, trunk: Trunk, log: ConfoundedLog, d: int, generator: torch.Generator
    ) -> None:
        super().__init__(trunk, log, d, generator)
        layer = StackedLinear(log.n_excluded, trunk.sizes[0], trunk.n_fits, generator)
        self.weight = layer.float().weight

    def forward(self, pair: Pair) -> Tensor:
        blocks = pair[0][:, self._cuts[1] : -self.weight.shape[1]].sum(1).long()
        return self.heads.taken(self.basis(pair), blocks)

    def basis(self, pair: Pair) -> Tensor:
        trunk, inputs = self.heads.trunk, pair[0][:, : self._cuts[1]]
        hidden = trunk.hidden(inputs, pair[0][:, -self.weight.shape[1] :] @ self.weight)
        return torch.cat([inputs[:, : trunk.n_linear].expand(trunk.n_fits, -1, -1), hidden], 2)


def new_networks(
    log: CodedLog, settings: Settings, generator: torch.Generator, gain: float = 1.0
) -> tuple[nn.Module, nn.Module]:
    """phi and psi, untrained. They share an image's encoder, or if confounded all the trunk."""
    trunk, d = new_trunk(log, settings, generator, gain=gain), settings.n_features
    phi: nn.Module
    psi: nn.Module
    if isinstance(log, ConfoundedLog):
        phi = InstrumentNetwork(trunk, log, d, generator)
        psi = ExcludedNetwork(trunk, log, d, generator)
    else:
        phi = RegressorNetwork(trunk, d, generator)
        psi = InstrumentNetwork(trunk, log, d, generator)
    return phi.to(log.device), psi.to(log.device)


def augspeciv(
    log: CodedLog, settings: Settings, networks: tuple[nn.Module, nn.Module], seed: int
) -> AugSpecIV:
    """The default inner estimator, which trains copies of the `networks`."""
    return AugSpecIV(
        settings.n_features,
        settings.deltas(),
        batch_size=log.batch_size(settings),
        orthonormality=settings.orthonormality,
        x_network=networks[0],
        z_network=networks[1],
        standardise=False,
        seed=seed % 2**62,
    )


def learning_rates(settings: Settings, first: float, iterations: float, steps: int) -> Array:
    """The full rate while Q takes shape, then less and less, so that the features settle."""
    progress = (first + iterations * np.arange(steps) / steps) / settings.min_iterations
    # A step moves a unit by the sum over its inputs, so wider layers take smaller ones.
    full = settings.learning_rate * min(tuning.USUAL_WIDTH / max(settings.hidden), 1)
    return full / (1 + (1.5 * progress) ** 4).clip(max=50)


def learn_first_features(log: CodedLog, settings: Settings, seed: int) -> Any:
    """phi and psi for any policy. Their outcomes are the reward and the logged return."""
    index = fixed_sample(len(log), log.affordable(tuning.FIRST_ROWS))
    rows = log.rows(index)
    networks = new_networks(log, settings, torch.Generator().manual_seed(seed))
    y = torch.stack([rows.rewards, log.tensor(log.returns_from(index))], 1)
    steps = settings.min_iterations * settings.steps
    rates = learning_rates(settings, 0, settings.min_iterations, steps)
    model = augspeciv(log, settings, networks, seed)
    more: dict[str, Any] = {"steps": steps, "learning_rate": rates, "solve": False}
    return model.partial_fit(regressors(rows), y, instruments(rows, log), **more).networks_


def trunk_of(networks: tuple[Any, Any]) -> Trunk:
    assert isinstance(networks[1], InstrumentNetwork)
    return networks[1].heads.trunk


@dataclass(eq=False)
class InstrumentFeatures(Features):
    """Q's features, which are whatever `instrument_features` gives as the estimator now stands."""

    npiv: InnerEstimator
    z_width: int
    trunk: Trunk | None = None

    @classmethod
    def of(cls, npiv: InnerEstimator, z: Tensor) -> "InstrumentFeatures":
        """Only our own networks hold several fits, and lead with their inputs."""
        features, networks = cls(npiv, z.shape[1]), getattr(npiv, "networks_", (None, None))
        if isinstance(networks[1], InstrumentNetwork):
            features.trunk = trunk = trunk_of(networks)
            features.n_fits, features.n_linear = trunk.n_fits, trunk.n_linear
        shape = np.shape(npiv.instrument_features(z[:2]))
        if len(shape) != 2 or shape[0] != len(z[:2]) or not math.prod(shape):
            raise ValueError(
                f"`npiv.instrument_features` gave the shape {tuple(shape)} for {len(z[:2])} rows, "
                "but must give (n, d)."
            )
        features.width = shape[1] // features.n_fits
        return features

    def __call__(self, states: Tensor, codes: Tensor) -> Tensor:
        any_block = states.new_zeros(len(states), self.z_width - states.shape[1] - codes.shape[1])
        found = self.npiv.instrument_features(torch.cat([states, codes, any_block], 1))
        return torch.as_tensor(found).to(states).unflatten(1, (self.n_fits, -1)).transpose(0, 1)

    def kept(self) -> Features:
        return self if self.trunk is None else self.trunk
