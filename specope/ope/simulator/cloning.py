"""A copy of whatever made the log, learned from its actions."""

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import n_rows, to_array
from specope.data.tree import Tree, take
from specope.learn.networks import ResidualNetwork
from specope.learn.trainer import weighted_batches
from specope.ope.inputs import CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.noise import NeighbourNoise
from specope.ope.simulator.training import deep_steps, train


class ClonedPolicy:
    """Gives probabilities of discrete actions, or draws of continuous ones.

    Rows count by their discounts. A perfect copy then has the logger's value, even if the logger
    was a mix of policies or had a memory, since both visit states and actions equally often.
    """

    def __init__(self, log: CodedLog, rng: np.random.Generator) -> None:
        self._states, self._actions, self._device = log.state_coder, log.action_coder, log.device
        count = min(len(log), log.affordable(tuning.TRAINING_ROWS))
        self._n_actions = log.dataset.n_actions
        index = np.sort(rng.choice(len(log), count, replace=False))
        weights = log.discounts[index].astype(np.float64)[None] + 1e-9
        states = self._inputs(take(log.dataset.observations, index))
        actions, labels = log.dataset.actions[index], self._actions.labels
        if self._actions.discrete:
            wanted, n_out = log.tensor(self._actions.positions(actions), torch.int64), len(labels)
        else:
            wanted, n_out = log.tensor(self._actions.scaler(actions)), actions.shape[1]
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        self._network = ResidualNetwork(states.shape[1], n_out, *tuning.CLONE_SIZE, 1, generator)
        self._network.float().to(log.device)

        def loss(batch: Tensor) -> Tensor:
            given = self._network(states[batch])[0]
            if self._actions.discrete:
                return nn.functional.cross_entropy(given, wanted[batch[0]])
            return (given - wanted[batch[0]]).norm(dim=-1).mean()

        batches = weighted_batches(weights, deep_steps(count), tuning.DEEP_BATCH, rng)
        train(self._network, loss, batches)
        if not self._actions.discrete:
            drawn = rng.choice(count, count, p=weights[0] / weights.sum())
            states, wanted = (part[log.tensor(drawn, torch.int64)] for part in (states, wanted))
            typical = self._network(states)
            keys, residuals = torch.cat([states, typical[0]], 1), wanted - typical
            self._noise = NeighbourNoise(keys, residuals, np.ones((1, count)), rng)

    def _inputs(self, observations: Tree) -> Tensor:
        states = self._states(observations)
        states[:, self._states.n_plain :] /= 255  # What follows is images.
        return torch.as_tensor(states, device=self._device)

    @torch.no_grad()
    def __call__(self, observations: Tree) -> Array:
        states, n = self._inputs(observations), n_rows(observations)
        given = self._network(states)[0]
        if self._n_actions is not None:
            probabilities = np.zeros((n, self._n_actions))
            probabilities[:, self._actions.labels] = to_array(given.double().softmax(1))
            return probabilities
        uniform = np.random.random(n)  # noqa: NPY002  (`bind` seeds the global generator)
        noise = self._noise.draw(torch.cat([states, given], 1), np.zeros(n, np.int64), uniform)
        scaler = self._actions.scaler
        actions = (to_array(given) + noise) * scaler.std + scaler.centre
        actions, form = actions.clip(scaler.low, scaler.high), self._actions.form
        return actions if form is None else form.columns(actions)
