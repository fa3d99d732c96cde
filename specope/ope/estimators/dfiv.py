"""Deep feature IV for policy evaluation (Xu et al., 2021).

The outcome is r, the regressors are phi(s, a) - gamma phi(s', pi), and the instruments psi(s, a).
"""

import numpy as np
import torch
from torch import Tensor

from specope.data.chunking import slices, to_array
from specope.learn.optimiser import Adam
from specope.learn.trainer import weighted_batches
from specope.npiv.dfiv import stage1_loss, stage2_loss
from specope.npiv.two_stage import two_stage_least_squares
from specope.ope.bellman import BlockHeads, LearnedQ, Readout, linear, new_trunk, value_range
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.base import GradientBaseline
from specope.ope.inputs import Batch, TargetPolicy, WeightedRows, chunk_size


class DeepFeatureIV(GradientBaseline):
    name = "dfiv"

    def train(self, context: Context, target: TargetPolicy) -> LearnedQ:
        """Alternate the two stages on two halves of each batch, and run 2SLS after each round."""
        log, settings = context.log, context.settings
        rows, k, d = (
            WeightedRows(target).sample(tuning.BASELINE_ROWS, target.rng),
            log.action_coder.n_blocks,
            settings.n_features,
        )
        phi, psi = (
            BlockHeads(new_trunk(log, settings, context.generator), k, size, context.generator).to(
                log.device
            )
            for size in (d, 2 * d)
        )
        phi_adam, psi_adam = Adam(phi.parameters()), Adam(psi.parameters())
        ridge_1 = tuning.DFIV_RIDGE if settings.ridge is None else settings.ridge
        ridge_2 = ridge_1 / log.effective_horizon**2

        def instruments(batch: Batch) -> Tensor:
            return _with_constant(psi((batch.states, batch.codes, batch.blocks)))

        def regressors(batch: Batch) -> Tensor:
            every = _with_constant(phi.head(phi.trunk.expected(batch.next)).unflatten(-1, (k, d)))
            following = (every * batch.next.probabilities[..., None]).sum(2)
            return (
                _with_constant(phi((batch.states, batch.codes, batch.blocks)))
                - log.gamma * following
            )

        history, rounds, size = [], settings.min_iterations, log.batch_size(settings)
        for index in range(rounds):
            rate = settings.learning_rate * min(1.0, 1.5 * (1 - index / rounds)) ** 2
            drawn = weighted_batches(to_array(rows.weights), 2 * settings.steps, size, target.rng)
            for one, two in drawn.to(log.device).unflatten(0, (-1, 2)):
                first, second = rows[one], rows[two]
                held = instruments(second)
                with torch.enable_grad():
                    x, z = regressors(first), instruments(first)
                    loss = stage2_loss(x, z, held, second.rewards[:, None], ridge_1, ridge_2)
                    psi_adam.step(stage1_loss(x, z, ridge_1).sum(), rate)
                    phi_adam.step(loss.sum(), rate)
            sample = rows if index == rounds - 1 else rows[:: max(len(rows) // tuning.LOOP_ROWS, 1)]
            parts = [sample[part] for part in slices(len(sample), chunk_size(sample.states))]
            x, z = (torch.cat([f(part) for part in parts], 1) for f in (regressors, instruments))
            root = (sample.weights / sample.weights.mean()).sqrt()[:, None]
            x, y, z = root * x, root * sample.rewards[:, None], root * z
            beta = two_stage_least_squares(x, y, z, ridge_1, ridge_2).float()
            weight, bias = (
                (part.unflatten(-1, (k, d)) * beta[:, None, None, :d, 0]).sum(-1)
                for part in (phi.head.weight, phi.head.bias)
            )
            readout = Readout(weight, bias + beta[:, d:])
            values = linear.state_values(phi.trunk, readout, target.starts)
            history.append(to_array(values.double().mean(1)))
            context.report(history, float(loss.detach().mean()))
        q = readout.taken(phi.trunk(first.states, first.codes), first.blocks).clamp(*log.bounds)
        q_range = value_range(q, history[-1])
        return LearnedQ.after_budget(phi.trunk, readout, np.array(history), q_range)


def _with_constant(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (0, 1), value=1.0)
