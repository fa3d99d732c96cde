"""The behaviour policy's probability of each logged action: as logged, or else from a model.

Ratios are multiplied along an episode, and their errors with them. So this affords networks, which
fit oblique rules, uneven noise and clipping far better than the log's quick `BehaviourPolicy` does.
"""

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.cross_fitting import cross_fit
from specope.ope.estimators.importance.densities import ActionColumns
from specope.ope.estimators.importance.steps import Steps
from specope.ope.inputs import fingerprints

_LOGGED = "The weights use the logged `propensities`."
_MODELLED = (
    "The log has no `propensities`, so they were estimated by a cross-fitted model of the logging "
    "policy ({}). It takes the logger for one policy that acts on the observation alone."
)


def log_propensities(steps: Steps, rng: np.random.Generator) -> tuple[Array, str]:
    """The logarithm of each step's probability or density, and a note on where it came from."""
    if steps.propensities is None:
        found, model = _modelled(steps, rng)
        return found, _MODELLED.format(model)
    found = np.log(steps.propensities, dtype=np.float64)
    if not np.isnan(found).any():
        return found, _LOGGED
    note = f"{_LOGGED} The `unfollowed` steps have none, so theirs come from a model."
    return np.where(np.isnan(found), _modelled(steps, rng)[0], found), note


def _modelled(steps: Steps, rng: np.random.Generator) -> tuple[Array, str]:
    if steps.log.states is not None:
        return _by_counts(steps), "the counts of actions in each state"
    model, every = _Mixture(steps, rng), np.arange(len(steps))
    found = cross_fit(steps, every, steps.states, model.log_likelihood, len(model.start), rng)
    return found, "a small network"


def _by_counts(steps: Steps) -> Array:
    """Each state's counts in the other episodes, pulled towards the whole log's as far as helps.

    The step itself then counts too. A weight needs 1 / p, and with x of n other visits it is
    (n + 1) / (x + 1) that estimates this with next to no bias, where n / x is far too large.
    """

    def elsewhere(keys: Array) -> Array:
        return _occurrences(keys) - _occurrences(keys * (steps.cluster.max() + 1) + steps.cluster)

    prints = np.concatenate([fingerprints(steps.observations(part)) for part in steps.batches()])
    state, action = (np.unique(keys, return_inverse=True)[1] for keys in (prints, steps.actions))
    pairs, visits = elsewhere(state * (action.max() + 1) + action), elsewhere(state)
    usual = _occurrences(action) / len(steps)

    def pulled(rows: float, itself: int = 0) -> Array:
        return np.log((pairs + itself + rows * usual) / (visits + itself + rows))

    return pulled(max(tuning.PRIOR_ROWS, key=lambda rows: pulled(rows).sum()), 1)


def _occurrences(keys: Array) -> Array:
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse]


class _Mixture:
    """A network's outputs as a distribution of actions.

    Within a component the parts of an action are independent: a softmax for each label, and a
    Gaussian for each real number. One label needs one component.

    Attributes:
        start: The parameters at outputs of 0. They describe the log's actions, whatever the state.
    """

    def __init__(self, steps: Steps, rng: np.random.Generator) -> None:
        dataset, self._actions = steps.log.dataset, steps.actions.reshape(len(steps), -1)
        self._columns = None if dataset.discrete else ActionColumns(dataset, self._actions)
        real = np.zeros(1, bool) if self._columns is None else self._columns.real
        self._labels = [np.unique(c, return_inverse=True)[1] for c in self._actions[:, ~real].T]
        self._count = 1 if dataset.discrete else tuning.COMPONENTS
        # The first component is so wide that it is uniform. The others start apart.
        means = rng.normal(0, 0.5, (self._count, real.sum()))
        stds = np.zeros_like(means)
        stds[0] = 3
        odds = [np.log(np.bincount(c)) + np.zeros((self._count, 1)) for c in self._labels]
        for logits in odds if len(odds) > 1 else ():
            logits += rng.normal(0, 0.03, logits.shape)
        parts = [np.zeros((self._count, 1)), means, stds, *odds]
        self._sizes = [part.shape[1] for part in parts]
        self.start = torch.as_tensor(np.hstack(parts).ravel(), dtype=torch.float32)

    def log_likelihood(self, outputs: Tensor, index: Array) -> Tensor:
        outputs = (outputs + self.start).unflatten(-1, (self._count, -1))
        mixing, means, stds, *odds = outputs.split(self._sizes, -1)
        total = mixing[..., 0].log_softmax(-1)
        for logits, labels in zip(odds, self._labels, strict=True):
            taken = torch.as_tensor(labels[index])[..., None, None].expand(*logits.shape[:-1], 1)
            total = total + logits.log_softmax(-1).gather(-1, taken)[..., 0]
        if self._columns is not None:
            scaled = self._columns.scaled(self._actions[index])[..., None, :]
            stds = tuning.NARROWEST + stds.clamp(max=4).exp()
            total = total + self._columns.log_normal(scaled, means, stds)
        return total.logsumexp(-1)
