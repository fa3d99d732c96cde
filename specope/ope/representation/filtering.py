"""Takes the noise of single frames out of the logged states.

To every later stage, an error in reading a state looks like a jolt of the dynamics, and it draws
all values towards that of a policy which is jolted. A Kalman filter's states move only by what is
really new. It looks at the past alone, so it tells no state what its action will bring.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from specope.data import Dataset
from specope.data.rows import end_rows
from specope.learn.networks import FeatureNetwork
from specope.learn.optimiser import Soap
from specope.learn.trainer import train
from specope.ope.representation import tuning
from specope.ope.representation.sample import coded_actions
from specope.ope.representation.training import learning_rates

_AT_ONCE = 65_536


class Chain:
    """A log's rows, episode by episode. A row is `linked` if it begins where the last one led."""

    def __init__(self, log: Dataset) -> None:
        self.order = order = np.argsort(log.episode_id, kind="stable")
        self.now, self.then = (
            torch.tensor(states[order]) for states in (log.observations, log.next_observations)
        )
        self.actions = coded_actions(log, order)
        self.goes_on = torch.tensor(~log.terminated[order, None])
        self.linked = (self.then.roll(1, 0) == self.now).all(1, True) & self.goes_on.roll(1, 0)
        self.linked[0] = False
        self.step = (self.then - self.now).square().mean(0).sqrt() + 1e-12


class StateFilter(nn.Module):
    """A learned step, and a steady gain for what the next reading adds to it.

    The gain starts at 1, where the readings stay as they are, and it falls only if they are noisy.
    """

    centre: Tensor
    std: Tensor
    is_exact: Tensor

    def __init__(
        self, size: int, exact: int, action_width: int, generator: torch.Generator
    ) -> None:
        """The first `exact` numbers of a state are known to have no noise."""
        super().__init__()
        self.register_buffer("is_exact", torch.arange(size) < exact, persistent=False)
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))
        self.move = FeatureNetwork(size + action_width, size, generator=generator)
        self.gain = nn.Parameter(torch.eye(size)[None])
        self.guess = FeatureNetwork(size, size, hidden=tuning.HIDDEN, generator=generator)
        for parameter in self.guess.head.parameters():
            nn.init.zeros_(parameter)

    @classmethod
    def learn(cls, log: Dataset, exact: int) -> Self:
        """By its errors of prediction. It draws from torch's global generator."""
        chain = Chain(log)
        found = cls(chain.now.shape[1], exact, chain.actions.shape[1], torch.default_generator)
        found.centre, found.std = chain.now.mean(0), chain.now.std(0, correction=0) + 1e-12
        rates = learning_rates(tuning.FILTER_RATE, tuning.FILTER_EFFORT, len(log))
        batches = torch.randint(len(log), (len(rates), tuning.FILTER_BATCH))
        optimiser = Soap([found.gain, *found.move.parameters()])
        train(optimiser, lambda rows: found._loss(chain, rows), batches, rates)
        filtered = found._filtered(chain)[0]

        def miss(rows: Tensor) -> Tensor:
            return ((found(chain.now[rows]) - filtered[rows]) / found.std).square().mean()

        train(Soap(found.guess.parameters()), miss, batches, rates)
        return found.requires_grad_(False)

    def forward(self, read: Tensor) -> Tensor:
        """The best guess at the filtered states, from readings that come without their past."""
        guess = read + self.std * self.guess((read - self.centre) / self.std)[0]
        return torch.where(self.is_exact, read, guess)

    def _predicted(self, chain: Chain, states: Tensor, actions: Tensor) -> Tensor:
        inputs = torch.cat([(states - self.centre) / self.std, actions], 1)
        return states + chain.step * self.move(inputs)[0]

    def _corrected(self, predicted: Tensor, read: Tensor) -> Tensor:
        news = ((read - predicted) / self.std) @ self.gain[0] * self.std
        return torch.where(self.is_exact, read, predicted + news)

    def _loss(self, chain: Chain, rows: Tensor) -> Tensor:
        """Stacked frames share their noise, which only a prediction of several steps ignores."""
        states, loss = chain.now[rows], torch.zeros(())
        for step in range(tuning.FILTERED_STEPS + tuning.PREDICTED_STEPS):
            at = (rows + step) % len(chain.now)
            states = torch.where(chain.linked[at], states, chain.now[at])
            states = self._predicted(chain, states, chain.actions[at])
            errors = (chain.then[at] - states) * chain.goes_on[at]
            loss = loss + (errors / chain.step).norm(dim=1).mean()
            if step < tuning.FILTERED_STEPS:
                states = self._corrected(states, chain.then[at])
        return loss

    @torch.no_grad()
    def _filtered(self, chain: Chain) -> tuple[Tensor, Tensor]:
        """Its `now` and `then`. Each sweep over all rows looks one step further back."""
        now = chain.now
        for _ in range(tuning.SWEEPS):
            pieces = zip(now.split(_AT_ONCE), chain.actions.split(_AT_ONCE), strict=True)
            predicted = torch.cat([self._predicted(chain, *piece) for piece in pieces])
            then = self._corrected(predicted, chain.then)
            now = torch.where(chain.linked, then.roll(1, 0), chain.now)
        return now, torch.where(chain.goes_on, then, now)

    def apply_to(self, log: Dataset) -> None:
        """Rewrite the log's states."""
        now, then = self._filtered(chain := Chain(log))
        if (lost := log.unfollowed) is not None:
            # Such a step begins where the last usable row of its episode led.
            before = end_rows(log)[lost.episode_id]
            follows = (log.next_observations[before] == lost.observations).all(1)
        log.observations[chain.order], log.next_observations[chain.order] = now, then
        if lost is not None:
            lost.observations[follows] = log.next_observations[before[follows]]
