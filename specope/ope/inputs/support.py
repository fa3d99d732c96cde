"""Where the logger takes each discrete action, if the states are too many to count.

A classifier ranks the states by how likely the logger is to take an action there. A state that
ranks below every held-out row with that action lies where the action is never taken. A logger that
explores, however seldom, leaves next to no states there, so this needs no calibrated probability.
The trees of `BehaviourPolicy` would not do: they rank whole regions alike, and along the axes only.
"""

from functools import partial

import numpy as np
import torch
from torch import nn

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks, slices, to_array
from specope.data.names import column_of
from specope.data.tree import Tree, take
from specope.learn.networks import FeatureNetwork
from specope.learn.optimiser import Adam
from specope.learn.trainer import fixed_sample, train
from specope.ope.inputs import tuning
from specope.ope.inputs.actions import ActionCoder
from specope.ope.inputs.coding import StateCoder
from specope.parallel import one_thread


class ActionSupport:
    """Two classifiers, each trained on one half of the rows and held against the other."""

    def __init__(
        self, dataset: Dataset, states: StateCoder, actions: ActionCoder, device: torch.device
    ) -> None:
        self._tensor = partial(torch.as_tensor, device=device)
        self._states, rng, k = states, np.random.default_rng(0), len(actions.labels)
        self._logged = {
            column: _logged_pairs(dataset, column, actions) for column in set(states.profiled)
        }
        count = min(len(dataset), tuning.SUPPORT_ROWS)
        index = fixed_sample(len(dataset), count)
        inputs = torch.cat([self._inputs(dataset, index[part]) for part in slices(count, 1024)])
        taken = self._tensor(actions.positions(dataset.actions[index]))
        halves = np.resize(rng.permutation(count), (2, max(count // 2, 1)))
        self._network = FeatureNetwork(
            inputs.shape[1],
            k,
            hidden=tuning.SUPPORT_HIDDEN,
            n_fits=2,
            generator=torch.Generator().manual_seed(0),
        ).to(device, torch.float32)

        def loss(batch: torch.Tensor) -> torch.Tensor:
            logits = self._network(inputs[batch]).flatten(0, 1)
            return nn.functional.cross_entropy(logits, taken[batch].flatten())

        drawn = rng.integers(halves.shape[1], size=(tuning.SUPPORT_STEPS, 256))
        batches = self._tensor(halves[:, drawn]).unbind(1)
        rates = np.linspace(0.03, 0, len(batches), endpoint=False).tolist()
        with one_thread():
            train(Adam(self._network.parameters()), loss, batches, rates)

        held_out = self._tensor(halves[::-1].copy())
        scores = self._scores(inputs[held_out])
        chosen = to_array(taken[held_out])[..., None] == np.arange(k)
        self._least = np.where(chosen, scores, np.inf).min(1, keepdims=True)
        # Were the action as likely everywhere, the states below would have shown it so many times.
        expected = (scores < self._least).sum(1, keepdims=True) * chosen.mean(1, keepdims=True)
        self._least[expected < tuning.TELLING_ABSENCE] = -np.inf

    def _inputs(self, dataset: Dataset, index: Array) -> torch.Tensor:
        return self._tensor(self._states.few_columns(take(dataset.observations, index)))

    @torch.no_grad()
    def _scores(self, inputs: torch.Tensor) -> Array:
        return to_array(self._network(inputs).double().log_softmax(-1))

    def lacks(self, observations: Tree) -> Array:
        """[n, k]: whether the logger never takes each logged action in states like these."""
        parts = (self._states.few_columns(take(observations, p)) for p in chunks(observations))
        scores = np.concatenate([self._scores(self._tensor(part)) for part in parts], 1)
        lacking = (scores < self._least).all(0)
        for column in self._logged:
            lacking |= self.lacks_for_label(observations, column)
        return lacking

    def lacks_for_label(self, observations: Tree, column: int) -> Array:
        """The same by one of many labels, which are known to matter and too rare to classify."""
        return ~self._logged[column][column_of(observations, column).astype(np.int64)]


def _logged_pairs(dataset: Dataset, column: int, actions: ActionCoder) -> Array:
    """[labels, k]: whether the log has the action with the label."""
    assert dataset.observation_names is not None
    count = len(dataset.categories[dataset.observation_names[column]])
    logged, labels = (
        np.zeros((count, len(actions.labels)), bool),
        column_of(dataset.observations, column),
    )
    for part in chunks(labels):
        logged[labels[part].astype(np.int64), actions.positions(dataset.actions[part])] = True
    return logged
