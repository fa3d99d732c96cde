"""The chance that the record goes on after a step that did not end the task."""

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.cross_fitting import cross_fit
from specope.ope.estimators.importance.steps import Steps


def follow_up_weights(
    steps: Steps, index: Array, followed: Array, strata: Array, rng: np.random.Generator
) -> Array:
    """For the steps `index`, what a followed one must count for to stand in for the others.

    That is the inverse of the share that was followed in its stratum, as in the estimator of Kaplan
    and Meier. Where the state or the action clearly moves that share, a model allows for it. A step
    that was not followed gets 0.
    """
    share = (np.bincount(strata, followed) / np.bincount(strata).clip(min=1))[strata]
    open_ = np.flatnonzero((share > 0) & (share < 1))
    if np.count_nonzero(~followed[open_]) >= tuning.FEW_STOPS:
        open_ = open_[np.argsort(index[open_])]
        share[open_] = _modelled(steps, index[open_], followed[open_], share[open_], rng)
    return followed / share.clip(min=tuning.LEAST_FOLLOWED)


def _modelled(
    steps: Steps, index: Array, followed: Array, share: Array, rng: np.random.Generator
) -> Array:
    """The chance of what befell each step. A network shifts the odds of its stratum."""
    coder, (odds, signs) = steps.log.action_coder, np.zeros((2, len(steps)), np.float32)
    odds[index], signs[index] = np.log(share / (1 - share)), 2.0 * followed - 1

    def inputs(part: Array) -> Array:
        actions = steps.actions[part]
        codes = actions[:, None] == coder.labels if coder.in_blocks else coder.codes(actions)
        return np.hstack([steps.states(part), codes], dtype=np.float32)

    def log_likelihood(outputs: Tensor, part: Array) -> Tensor:
        shifted = outputs[..., 0] + torch.as_tensor(odds[part])
        return nn.functional.logsigmoid(torch.as_tensor(signs[part]) * shifted)

    return np.exp(cross_fit(steps, index, inputs, log_likelihood, 1, rng))
