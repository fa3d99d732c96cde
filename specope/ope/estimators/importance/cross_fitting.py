"""Likelihoods from networks that never saw the row's episode."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.learn.networks import FeatureNetwork
from specope.learn.optimiser import Adam
from specope.learn.trainer import fixed_sample, train
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.steps import Steps


def cross_fit(
    steps: Steps,
    index: Array,
    inputs: Callable[[Array], Array],
    log_likelihood: Callable[[Tensor, Array], Tensor],
    n_outputs: int,
    rng: np.random.Generator,
) -> Array:
    """The log-likelihood of each of the steps `index`, by the member that left its fold out.

    The outputs start at 0, and stay there unless the held-out rows clearly gain by a change.

    Args:
        inputs: From sorted steps [n] to the networks' inputs [n, p].
        log_likelihood: From outputs [M, n, n_outputs] and their steps [M, n] to [M, n].
    """
    folds = rng.permutation(int(steps.cluster.max()) + 1)[steps.cluster] % tuning.FOLDS
    sample = index[fixed_sample(len(index), steps.log.affordable(tuning.TRAINING_ROWS))]
    x = torch.as_tensor(np.concatenate([inputs(part) for part in steps.batches(sample)]))
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    network = FeatureNetwork(
        x.shape[1], n_outputs, hidden=tuning.HIDDEN, n_fits=tuning.FOLDS, generator=generator
    ).float()
    for parameter in network.head.parameters():
        parameter.data.zero_()

    def likelihood(model: FeatureNetwork, rows: Array) -> Tensor:
        return log_likelihood(model(x[torch.as_tensor(rows)]), sample[rows])

    held = folds[sample] == np.arange(tuning.FOLDS)[:, None]
    if fewest := min(int(held.sum(1).min()), tuning.HELD_OUT_ROWS):
        tests = np.stack([rng.permutation(np.flatnonzero(fold))[:fewest] for fold in held])
        network = _train(network, likelihood, [np.flatnonzero(~fold) for fold in held], tests, rng)

    @torch.no_grad()
    def held_out(part: Array) -> Array:
        outputs = network(torch.as_tensor(inputs(part)))[folds[part], np.arange(len(part))]
        return log_likelihood(outputs[None].double(), part[None])[0].numpy()

    return np.concatenate([held_out(part) for part in steps.batches(index)])


def _train(
    network: FeatureNetwork,
    likelihood: Callable[[FeatureNetwork, Array], Tensor],
    training: list[Array],
    tests: Array,
    rng: np.random.Generator,
) -> FeatureNetwork:
    """The best of the rounds on the held-out `tests`. A round that gains nothing slows the next."""
    adam, rate = Adam(network.parameters()), tuning.RATE

    @torch.no_grad()
    def score() -> float:
        return float(likelihood(network, tests).double().sum())

    def loss(batch: Array) -> Tensor:
        return -likelihood(network, batch).mean()

    best, to_beat, failures = copy.deepcopy(network), score() + tuning.CLEAR_GAIN, 0
    for _ in range(tuning.MOST_ROUNDS):
        batches = [rng.choice(rows, (tuning.ROUND, tuning.BATCH)) for rows in training]
        train(adam, loss, np.stack(batches, 1), [rate] * tuning.ROUND)
        if (found := score()) > to_beat:
            best, to_beat, failures = copy.deepcopy(network), found + 1, 0
        elif (failures := failures + 1) == tuning.PATIENCE:
            break
        else:
            rate /= 2
    return best
