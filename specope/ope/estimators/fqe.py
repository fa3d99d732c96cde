"""Fitted Q-evaluation (Le et al., 2019): regress Q on its own frozen backup, again and again."""

import copy
import math

import numpy as np
import torch

from specope.data.chunking import to_array
from specope.npiv.optimiser import Adam
from specope.ope.bellman import BlockHeads, LearnedQ, Readout, linear, new_trunk, value_spread
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.base import GradientBaseline
from specope.ope.inputs import TargetPolicy, WeightedRows


class FittedQEvaluation(GradientBaseline):
    name = "fqe"

    def train(self, context: Context, target: TargetPolicy) -> LearnedQ:
        """Each backup looks one step further, so their number follows the horizon."""
        log, settings = context.log, context.settings
        rows = WeightedRows(target).sample(tuning.BASELINE_ROWS, target.rng)
        network = BlockHeads(
            new_trunk(context, rows), log.action_coder.n_blocks, 1, context.generator
        )
        adam = Adam(network.to(log.device).parameters())
        horizon = 1 / (1 - log.gamma) if log.gamma < 1 else 2 * log.horizon
        rounds = math.ceil(
            min(tuning.BACKUPS_A_HORIZON * horizon, tuning.MOST_BACKUPS) / tuning.FQE_REPORTS
        )
        steps = max(2 * settings.steps // rounds, settings.steps // 6, 1)
        # The network's output is of order 1 when Q is as large as rewards over the horizon make it.
        scale = max(float(rows.rewards.abs().mean()) * log.horizon / 2, 1.0)

        def readout(of: BlockHeads) -> Readout:
            return Readout(scale * of.head.weight, scale * of.head.bias)

        history = []
        for report in range(tuning.FQE_REPORTS):
            rate = settings.learning_rate * min(1.0, 1.5 * (1 - report / tuning.FQE_REPORTS)) ** 2
            for _ in range(rounds):
                frozen = copy.deepcopy(network)
                for index in context.batches(rows, steps, target.rng):
                    batch = rows[index]
                    q = readout(frozen)(frozen.trunk.expected(batch.next)).clamp(*log.bounds)
                    backup = batch.rewards + log.gamma * (q * batch.next.shares).sum(-1)
                    with torch.enable_grad():
                        fitted = network((batch.states, batch.codes, batch.blocks))[..., 0]
                        loss = (fitted - backup / scale).square().mean(1).sum()
                        adam.step(loss, rate)
            values = linear.state_values(network.trunk, readout(network), target.starts)
            history.append(to_array(values.double().mean(1)))
            context.report(
                target.name, history, float(loss.detach()) / settings.n_fits, tuning.FQE_REPORTS
            )
        spread = value_spread(backup, history[-1])
        return LearnedQ.after_budget(network.trunk, readout(network), np.array(history), spread)
