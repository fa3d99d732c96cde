"""The probability that the policy under evaluation gives each logged action."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.densities import ActionColumns
from specope.ope.estimators.importance.steps import Steps
from specope.ope.inputs import TargetPolicy
from specope.policies import BoundPolicy


@dataclass(frozen=True, eq=False)
class Densities:
    """The logarithm of the policy's probability or density at each step.

    Attributes:
        logs: [1, n], or with a kernel a row for each bandwidth, each √2 times the one before.
        bandwidths: Each kernel's width in each real column of the action, in logged units.
        at_edge: For each kernel, the share of the policy's actions that lie within its width of
            an end of the logged range.
    """

    logs: Array
    bandwidths: Array | None = None
    at_edge: Sequence[float] = ()


def target_densities(target: TargetPolicy, steps: Steps, bandwidth: float | None) -> Densities:
    """Exact where the policy tells them, and otherwise from its draws."""
    policy, dataset = replace(target.problem).policy, target.log.dataset
    wanted = np.clip(tuning.DRAWS_IN_ALL // len(steps), tuning.LEAST_DRAWS, tuning.MOST_DRAWS)
    draws = int(wanted) if target.random else 1
    batches = ((steps.observations(part), steps.actions[part]) for part in steps.batches())
    if dataset.discrete:
        probabilities = [
            sum(policy(states)[np.arange(len(taken)), taken] for _ in range(draws)) / draws
            for states, taken in batches
        ]
        with np.errstate(divide="ignore"):
            return Densities(np.log(np.concatenate(probabilities))[None])
    exact = []
    for states, taken in batches:
        if (found := policy.log_density(states, taken)) is None:
            return _by_kernel(policy, steps, draws, bandwidth)
        exact.append(found)
    return Densities(np.concatenate(exact)[None])


def _by_kernel(policy: BoundPolicy, steps: Steps, draws: int, bandwidth: float | None) -> Densities:
    """Labels must match, and real numbers count by a Gaussian around the policy's."""
    columns = ActionColumns(steps.log.dataset, steps.actions)
    narrow = np.array(tuning.BANDWIDTHS)[:, None] * np.ones_like(columns.std)
    if bandwidth is not None:
        narrow = bandwidth / columns.std[None]
    # One wider kernel shows how much the smoothing moves the value.
    widths = np.vstack([narrow, math.sqrt(2) * narrow[-1:]]) if columns.real.any() else narrow[:1]
    logs, at_edge = np.empty((len(widths), len(steps))), np.zeros(len(widths))
    for batch in steps.batches():
        states = steps.observations(batch)
        drawn = np.stack([policy(states) for _ in range(draws)], 1)
        for part in slices(len(batch), 512):
            chosen, taken = drawn[part], steps.actions[batch[part], None]
            same = torch.as_tensor(np.isclose(chosen, taken)[..., ~columns.real].all(-1))
            logged, centres = columns.scaled(taken), columns.scaled(chosen)
            room = (centres[..., None, :] - columns.limits).abs().amin(-2)
            for number, width in enumerate(torch.as_tensor(widths)):
                at_edge[number] += float((room < width).any(-1).sum()) / (draws * len(steps))
                each = columns.log_normal(logged, centres, width)
                total = each.masked_fill(~same, -math.inf).logsumexp(1)
                logs[number, batch[part]] = total.numpy() - math.log(draws)
    return Densities(logs, widths * columns.std if columns.real.any() else None, at_edge.tolist())
