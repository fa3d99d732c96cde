"""What a policy's rollouts pay in each further outcome, along the same visits."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.chunking import slices, to_array
from specope.learn.networks import FeatureNetwork
from specope.learn.optimiser import Adam
from specope.learn.trainer import fixed_sample, train
from specope.ope.inputs import Batch, CodedLog, TargetPolicy
from specope.ope.simulator import tuning
from specope.ope.simulator.coverage import Coverage


class OutcomeModel:
    """Each member's regression of the outcomes on the whole transition, (s, a, s', end)."""

    def __init__(self, log: CodedLog, members: int, seed: int) -> None:
        outcomes, self._n_blocks = log.dataset.outcomes or {}, log.action_coder.n_blocks
        index = fixed_sample(len(log), log.affordable(tuning.TRAINING_ROWS))
        logged = np.stack([column[index] for column in outcomes.values()], 1)
        self._names, self._mean, self._std = list(outcomes), logged.mean(0), logged.std(0)
        wanted = log.tensor((logged - self._mean) / np.where(self._std > 0, self._std, 1))
        inputs, generator = self._inputs(log.rows(index)), torch.Generator().manual_seed(seed)
        sizes = inputs.shape[1], len(outcomes)
        self._network = FeatureNetwork(*sizes, n_fits=members, generator=generator)
        self._network.float().to(log.device)

        def loss(batch: Tensor) -> Tensor:
            return (self._network(inputs[batch]) - wanted[batch]).square().mean((1, 2))

        shape = tuning.OUTCOME_STEPS, members, tuning.BATCH
        batches = torch.randint(len(index), shape, generator=generator).to(log.device)
        rates = np.linspace(tuning.RATE, 0, len(batches), endpoint=False).tolist()
        train(Adam(self._network.parameters()), loss, batches, rates)
        with torch.no_grad():
            few = log.tensor(fixed_sample(len(index), 4096), torch.int64)
            self._residuals = to_array(wanted[few] - self._network(inputs[few]).mean(0)) * self._std

    def _inputs(self, rows: Batch) -> Tensor:
        blocks, ends = nn.functional.one_hot(rows.blocks, self._n_blocks), rows.ends[:, None]
        return torch.cat([rows.states, rows.codes, blocks, rows.next.states * (1 - ends), ends], 1)

    @torch.no_grad()
    def repaid(self, coverage: Coverage, targets: dict[str, TargetPolicy]) -> dict[str, Coverage]:
        """The `coverage` with each outcome for its reward. `targets` value those outcomes."""
        rollouts, visits = coverage.rollouts, coverage.rollouts.visits
        batches = (-1 - to_array(visits.index)) % rollouts.returns.size
        predicted = np.empty((len(visits), len(self._names)))
        for part in slices(len(visits), 4096):
            each = to_array(self._network(self._inputs(visits[part])))
            predicted[part] = each[batches[part] // tuning.BATCHES, np.arange(each.shape[1])]

        # The regression has no noise, and the spread of single returns needs it.
        noise = np.random.default_rng(0).choice(self._residuals, len(visits))
        predicted, found = predicted * self._std + self._mean, {}
        for name, column, residuals in zip(self._names, predicted.T, noise.T, strict=True):
            log = targets[name].log
            rewards = ((column - log.offset) / log.unit).clip(*log.reward_range)
            returns, _, tail_error = rollouts.pay(rewards)
            pairs = rollouts.pay(rewards + residuals / log.unit)[1]
            paid = replace(rollouts, returns=returns, pairs=pairs, tail_error=tail_error)
            found[name] = replace(coverage, target=targets[name], rollouts=paid)
        return found
