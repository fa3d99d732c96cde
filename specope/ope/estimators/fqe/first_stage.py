"""The first stage of IV on the observation itself: the step and reward to expect of an action.

It gives the networks further inputs. It is never rolled out, and writes no row.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from specope.data.chunking import slices, to_array
from specope.learn.networks import ResidualNetwork
from specope.learn.trainer import weighted_batches
from specope.ope.context import Context
from specope.ope.estimators.fqe import tuning
from specope.ope.inputs import Batch, chunk_size
from specope.ope.simulator import regress


def learn_first_stage(context: Context, rows: Batch) -> ResidualNetwork | None:
    """None for images, where each action has a head, or where few rows have a next state."""
    few = (rows.ends == 0).sum() < tuning.FIRST_STAGE_BATCH
    if not rows.codes.shape[1] or context.log.state_coder.raw.any() or few:
        return None
    rows = rows[rows.ends == 0]
    steps = _standardised(rows.next.states - rows.states)
    if steps.shape[1] > tuning.FIRST_STAGE_OUTPUTS:
        some = steps[:: max(len(steps) // tuning.STARTS, 1)]
        axes = torch.linalg.svd(some, full_matrices=False)[2][: tuning.FIRST_STAGE_OUTPUTS]
        steps = _standardised(steps @ axes.T)
    x = torch.cat([rows.states, rows.codes], 1)
    y = torch.cat([steps, _standardised(rows.rewards[:, None])], 1)
    sizes = x.shape[1], y.shape[1], tuning.FIRST_STAGE_WIDTH, tuning.FIRST_STAGE_BLOCKS
    network = ResidualNetwork(*sizes, 1, context.generator).float().to(x.device)
    context.progress.show("learning the first stage")
    count = math.ceil(tuning.FIRST_STAGE_EPOCHS * len(rows) / tuning.FIRST_STAGE_BATCH)
    batches = weighted_batches(
        to_array(rows.weights)[None], count, tuning.FIRST_STAGE_BATCH, context.rng
    )
    regress(network, x, y, batches, tuning.FIRST_STAGE_RATE, threads=1)
    return network.requires_grad_(False)


@torch.no_grad()
def with_first_stage(rows: Batch, network: ResidualNetwork) -> Batch:
    """The rows with its outputs after each action's code, so that no training step repeats them."""

    def extended(states: Tensor, codes: Tensor) -> Tensor:
        parts = slices(len(states), chunk_size(states))
        outputs = [network(torch.cat([states[part], codes[part]], 1))[0] for part in parts]
        return torch.cat([codes, torch.cat(outputs)], 1)

    ahead = rows.next
    draws = torch.stack([extended(ahead.states, codes) for codes in ahead.codes.unbind(1)], 1)
    return replace(rows, codes=extended(rows.states, rows.codes), next=replace(ahead, codes=draws))


def _standardised(columns: Tensor) -> Tensor:
    std, centre = torch.std_mean(columns, 0)
    return (columns - centre) / std.clamp(min=1e-5)
