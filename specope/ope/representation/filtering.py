"""Takes the noise of single frames out of the logged states.

To every later stage, an error in reading a state looks like a jolt of the dynamics, and it draws
all values towards that of a policy which is jolted. A Kalman filter's states move only by what is
really new. It looks at the past alone, so it tells no state what its action will bring.
"""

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
        self.std = self.now.std(0, correction=0) + 1e-12
        self.centre = self.now.mean(0)
        self.step = (self.then - self.now).square().mean(0).sqrt() + 1e-12


class StateFilter(nn.Module):
    """A learned step, and a steady gain for what the next reading adds to it.

    The gain starts at 1, where the readings stay as they are, and it falls only if they are noisy.
    """

    def __init__(
        self, size: int, exact: int, action_width: int, generator: torch.Generator
    ) -> None:
        """The first `exact` numbers of a state are known to have no noise."""
        super().__init__()
        self._is_exact = torch.arange(size) < exact
        self.move = FeatureNetwork(size + action_width, size, generator=generator)
        self.gain = nn.Parameter(torch.eye(size)[None])

    @classmethod
    def learn(cls, log: Dataset, exact: int) -> "StateFilter":
        """By its errors of prediction. It draws from torch's global generator."""
        chain = Chain(log)
        found = cls(chain.now.shape[1], exact, chain.actions.shape[1], torch.default_generator)
        rates = learning_rates(tuning.FILTER_RATE, tuning.FILTER_EFFORT, len(log))
        firsts = torch.randint(len(log), (len(rates), tuning.FILTER_BATCH))
        train(Soap(found.parameters()), lambda rows: found._loss(chain, rows), firsts, rates)
        return found.requires_grad_(False)

    def _predicted(self, chain: Chain, states: Tensor, actions: Tensor) -> Tensor:
        inputs = torch.cat([(states - chain.centre) / chain.std, actions], 1)
        return states + chain.step * self.move(inputs)[0]

    def _corrected(self, chain: Chain, predicted: Tensor, read: Tensor) -> Tensor:
        news = ((read - predicted) / chain.std) @ self.gain[0] * chain.std
        return torch.where(self._is_exact, read, predicted + news)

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
                states = self._corrected(chain, states, chain.then[at])
        return loss

    @torch.no_grad()
    def apply_to(self, log: Dataset) -> None:
        """Rewrite the log's states. Each sweep over all rows looks one step further back."""
        chain = Chain(log)
        now = chain.now
        for _ in range(tuning.SWEEPS):
            pieces = zip(now.split(65_536), chain.actions.split(65_536), strict=True)
            predicted = torch.cat([self._predicted(chain, *piece) for piece in pieces])
            then = self._corrected(chain, predicted, chain.then)
            now = torch.where(chain.linked, then.roll(1, 0), chain.now)
        then = torch.where(chain.goes_on, then, now)
        if (lost := log.unfollowed) is not None:
            # Such a step begins where the last usable row of its episode led.
            before = end_rows(log)[lost.episode_id]
            follows = (log.next_observations[before] == lost.observations).all(1)
        log.observations[chain.order], log.next_observations[chain.order] = now, then
        if lost is not None:
            lost.observations[follows] = log.next_observations[before[follows]]
