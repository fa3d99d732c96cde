"""Learns a state as the bottleneck of AugSpecIV's features."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from specope.data import Dataset
from specope.data.arrays import Array
from specope.learn.networks import FeatureNetwork, StackedLinear
from specope.learn.optimiser import Soap
from specope.learn.trainer import fixed_sample, train
from specope.npiv.losses import augmented_loss, outcome_loss
from specope.ope.representation import tuning
from specope.ope.representation.network import Reader, StateNetwork
from specope.ope.representation.readers import Components, Keypoints
from specope.ope.representation.sample import Sample


def _simplest(losses: Tensor) -> int:
    """The place of the first that is about as good as any. The simpler ones come first."""
    best = losses.min()
    return int((losses <= best + tuning.WORTH_MORE_WEIGHTS * best.abs()).byte().argmax())


@dataclass(frozen=True, eq=False)
class Candidate:
    """A network, and the held-out loss of each of its nested `sizes`. Less is better."""

    network: StateNetwork
    sizes: Sequence[int]
    losses: Tensor

    @property
    def chosen(self) -> int:
        return _simplest(self.losses)

    @property
    def loss(self) -> float:
        return float(self.losses[self.chosen])


class Objective(nn.Module):
    """The augmented loss with X = s' and Z = (s, a), for each of M nested sizes of the state.

    A second instrument, (s, s'), has the action as its outcome. That keeps what actions move, and
    what the logger acted on, without which the actions would be confounded.
    """

    def __init__(
        self, network: StateNetwork, sample: Sample, sizes: Sequence[int], outcome_aware: bool
    ) -> None:
        super().__init__()
        self.network, self._sample, self._aware = network, sample, outcome_aware
        self._now, self._then = (_fixed(network, parts) for parts in (sample.now, sample.then))
        k, fits, generator = network.exact + max(sizes), len(sizes), torch.default_generator
        self._masks = (torch.arange(k) < network.exact + torch.tensor(sizes)[:, None, None]).float()

        def features(n_in: int, *hidden: int) -> FeatureNetwork:
            d = tuning.FEATURES
            return FeatureNetwork(n_in, d, hidden=hidden, n_fits=fits, generator=generator)

        def omega(outcomes: Tensor) -> nn.Parameter:
            return StackedLinear(tuning.FEATURES, outcomes.shape[1], fits, generator, 0.5).weight

        self.phi, self.psi = features(k + 1, 64), features(k + sample.actions.shape[1], 64, 64)
        self.psi_of_move = features(2 * k, 64, 64)
        self.omega, self.omega_of_move = omega(sample.outcomes), omega(sample.actions)

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The loss [M], and the part of it that judges a state, in variances of one outcome."""
        sample, fits = self._sample, len(self._masks)
        both = [torch.cat([a[rows], b[rows]]) for a, b in zip(self._now, self._then, strict=True)]
        now, then = (self.network(both) * self._masks).chunk(2, 1)
        actions, ends = (each[rows].expand(fits, -1, -1) for each in (sample.actions, sample.ends))
        phi = self.phi(torch.cat([then * (1 - ends), ends], 2))
        psi = self.psi(torch.cat([now, actions], 2))
        delta, outcomes = tuning.DELTA * self._aware, sample.outcomes[rows]
        loss = augmented_loss(phi, psi, outcomes, delta * self.omega, delta)
        if not self._aware:
            return loss, loss

        moves = (then - now) * (1 - ends)
        moves = moves / (moves.square().mean(1, keepdim=True) + 1e-6).sqrt()
        of_move = self.psi_of_move(torch.cat([now, moves], 2))
        on_action = outcome_loss(of_move, actions, self.omega_of_move, 1.0)
        on_action = on_action * tuning.ACTION_DELTA**2 / actions.shape[2]
        judged = outcome_loss(psi, outcomes, self.omega, 1.0) + on_action / delta**2
        return loss + on_action, judged

    def by_heart(self, held_out_losses: Tensor) -> Tensor:
        """How much more is left unexplained in held-out rows, as a share of what is explained."""
        sample, weight = self._sample, (tuning.ACTION_DELTA / tuning.DELTA) ** 2
        seen = sample.training[fixed_sample(len(sample.training), tuning.MOST_HELD_OUT)]
        losses = self.judge(seen)
        held_out, training = (
            sample.outcomes[rows].square().mean(0).sum()
            + weight * sample.actions[rows].square().mean()
            for rows in (sample.held_out, seen)
        )
        return (held_out + held_out_losses - training - losses) / losses.abs()

    @torch.no_grad()
    def judge(self, rows: Tensor) -> Tensor:
        # The spectral loss needs two rows.
        return self.eval()(rows.repeat(1 + (len(rows) < 2)))[1].nan_to_num(math.inf)


def learn_state(log: Dataset, size: int | None, outcome_aware: bool) -> StateNetwork:
    """It draws from torch's global generator. Held-out rows choose the readers and the size."""
    sample, sizes = Sample.of(log), tuning.SIZES if size is None else (size,)
    trained = [_trained(readers, sample, sizes, outcome_aware) for readers in _readers(sample)]
    candidates = trained[::-1]  # Keypoints have the fewer weights.
    best = candidates[_simplest(torch.tensor([candidate.loss for candidate in candidates]))]
    best.network.size = sizes[best.chosen]
    best.network.is_too_small = size is None and outcome_aware and best.network.size == max(sizes)
    return best.network


def _readers(sample: Sample) -> Iterator[list[Reader]]:
    """Keypoints suit objects that move, and components suit all else."""
    images = [part for part in sample.now if part.ndim == 4]
    rows = sample.training
    outcomes = torch.cat([sample.outcomes, sample.actions], 1)[rows]
    rest = [Components.of_columns(part[rows], outcomes) for part in sample.now[len(images) :]]
    yield [*map(Components.of_pixels, images), *rest]
    if images:
        yield [*map(Keypoints.fit, images), *rest]


def _trained(
    readers: list[Reader], sample: Sample, sizes: Sequence[int], outcome_aware: bool
) -> Candidate:
    """As it stood when it did best on the held-out rows."""
    network = StateNetwork(readers, sample.exact, max(sizes), torch.default_generator)
    objective = Objective(network, sample, sizes, outcome_aware)
    optimiser, rows = Soap(objective.parameters()), sample.training
    rates, found = learning_rates(tuning.RATE, tuning.EFFORT, len(rows)), []
    for stretch in np.array_split(rates, tuning.TESTS):
        batches = rows[torch.randint(len(rows), (len(stretch), tuning.BATCH))]
        objective.train()
        train(optimiser, lambda batch: objective(batch)[0], batches, stretch)
        found.append((objective.judge(sample.held_out), copy.deepcopy(objective.state_dict())))
    losses, weights = min(found, key=lambda tested: float(tested[0].min()))
    objective.load_state_dict(weights)
    best = Candidate(network, sizes, losses)
    if outcome_aware:
        network.by_heart = float(objective.by_heart(losses)[best.chosen].nan_to_num())
    return best


def learning_rates(peak: float, effort: float, rows: int) -> Array:
    """One for each step. They rise briefly, and fall to 0 over the second half."""
    steps = max(round(effort * math.sqrt(min(rows, tuning.MOST_ROWS))), tuning.TESTS)
    taken = np.arange(steps)
    return peak * np.minimum((taken + 1) / tuning.WARM_UP, 2 - 2 * taken / steps).clip(0, 1)


def _fixed(network: StateNetwork, parts: list[Tensor]) -> list[Tensor]:
    """A few rows at a time, since all the frames as floats would be four times their size."""
    return [
        torch.cat([reader.fixed(piece) for piece in part.split(1024)])
        if isinstance(reader, Components)
        else part
        for reader, part in zip(network.readers, parts, strict=True)
    ]
