"""Distributional fitted Q-evaluation (Le et al., 2019; Bellemare et al., 2017)."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import chunks, slices, to_array
from specope.learn.optimiser import Soap
from specope.learn.trainer import fixed_sample, train, weighted_batches
from specope.ope.bellman import (
    LearnedQ,
    Readout,
    ReturnLayers,
    Trunk,
    back_up,
    linear,
    new_trunk,
    value_range,
)
from specope.ope.context import Context
from specope.ope.estimators import tuning as shared
from specope.ope.estimators.base import GradientBaseline
from specope.ope.estimators.fqe import tuning
from specope.ope.estimators.fqe.first_stage import learn_first_stage, with_first_stage
from specope.ope.inputs import Batch, CodedLog, TargetPolicy, WeightedRows


class FittedQEvaluation(GradientBaseline):
    name = "fqe"

    def train(self, context: Context, target: TargetPolicy) -> LearnedQ:
        """Gradient steps never rest, so the value is the mean over the later half of them."""
        log, settings, rng = context.log, context.settings, context.rng
        rows = WeightedRows(target, row_weights(target)).sample(shared.BASELINE_ROWS, rng)
        rows = target.redrawn(rows, settings.n_fits)
        first_stage = learn_first_stage(context, rows)
        layers = {"atoms": _atoms(log), "first_stage": first_stage}
        trunk = new_trunk(log, settings, context.generator, **layers)
        _start_at_logged_returns(trunk, log)
        inputs = rows if first_stage is None else with_first_stage(rows, first_stage)
        optimiser, q = Soap(trunk.parameters(), tuning.MOMENTUM), _mean_of_atoms(trunk, log)
        starts, history = target.starts[:: max(len(target.starts) // tuning.STARTS, 1)], []

        rates, each = _schedule(context)
        weights, size = to_array(rows.weights), log.batch_size(settings)
        for of_report in np.array_split(rates, min(tuning.REPORTS, len(rates))):
            drawn = weighted_batches(weights, len(of_report), size, rng).to(log.device)
            for part in slices(len(drawn), each):
                # All of a backup's targets come from the network as it stood before.
                batches = [_backed_up(trunk, inputs[i], log.gamma, rng) for i in drawn[part]]
                loss = train(optimiser, partial(_cross_entropy, trunk), batches, of_report[part])
            history.append(to_array(linear.state_values(trunk, q, starts).mean(1)))
            context.report(history, float(loss.mean()), tuning.REPORTS)

        last = linear.state_values(trunk, q, target.starts).mean(1)
        shift = log.tensor(np.mean(history[len(history) // 2 :], 0)) - last
        q = replace(q, bias=q.bias + shift.view(-1, 1, 1))
        some = rows.next[:: max(len(rows) // tuning.STARTS, 1)]
        q_range = value_range(linear.state_values(trunk, q, some), history[-1])
        learned = LearnedQ.after_budget(trunk, q, np.array(history), q_range)
        return replace(learned, width=tuning.CHECKED_WIDTH, leads=True)


def row_weights(target: TargetPolicy) -> Array:
    """A row counts more if it is early in its episode, and if its action is near the policy's.

    Both depend on the state and the action alone, so the Bellman equation still holds.
    """
    weights = target.distances()
    reach = np.quantile(weights[:: max(len(weights) // shared.LOOP_ROWS, 1)], tuning.NEAR_ROWS)
    for part in chunks(weights):
        weights[part] = (1 + weights[part] / (reach + 1e-6)) ** -2
    scale = tuning.NEAR_SHARE / float(weights.mean(dtype=np.float64))
    for part in chunks(weights):
        near = 1 - tuning.NEAR_SHARE + scale * weights[part]
        weights[part] = near * target.log.early_weights(part)
    return weights


def _schedule(context: Context) -> tuple[Array, int]:
    """Each step's rate, and the steps that a backup serves. Each looks one step further."""
    log, settings = context.log, context.settings
    longest = log.gamma * log.continuation(log.sampled_rows).max(initial=1)
    horizon = min(1 / max(1 - longest, 1e-9), 2 * log.effective_horizon)
    backups = min(tuning.HORIZONS * horizon, tuning.MOST_BACKUPS)
    for_rows = settings.min_iterations * np.clip(len(log) / tuning.ROWS_A_ROUND, 1, tuning.ROUNDS)
    steps = np.arange(math.ceil(settings.steps * max(backups / tuning.BACKUPS_A_ROUND, for_rows)))
    shares = np.minimum((steps + 1) / tuning.WARM_UP, (1 - steps / len(steps)) ** 2)
    return settings.learning_rate * (shares + tuning.LAST_RATE), max(int(len(steps) / backups), 1)


def _atoms(log: CodedLog) -> Tensor:
    """Close together among the logged returns, and further apart beyond them."""
    # Episodes that were cut off return less than their rewards would in the end.
    typical = float(np.abs(log.rewards(log.sampled_rows)).mean()) * log.effective_horizon
    scale = max(log.usual_range(0.0), typical, 1.0) / 2
    low, high = np.clip(np.divide(log.bounds, scale), -tuning.REACH, tuning.REACH)
    ends = np.arcsinh([min(low, 0), max(high, 1e-3)])
    return log.tensor(scale * np.sinh(np.linspace(ends[0], ends[1], tuning.ATOMS)))


def _start_at_logged_returns(trunk: Trunk, log: CodedLog) -> None:
    """A far atom's probability is slow to fall, and even a small one moves the mean."""
    assert isinstance(trunk.hidden, ReturnLayers)
    atoms = trunk.hidden.atoms
    returns = log.tensor(log.returns_from(fixed_sample(len(log), shared.LOOP_ROWS)))
    any_odds = atoms.new_ones(len(returns), len(atoms)) / len(atoms)
    logged = back_up(any_odds, atoms, returns, torch.zeros_like(returns)).mean(0)
    trunk.hidden.head.bias.data.unflatten(2, (-1, len(atoms))).add_((logged + tuning.UNSEEN).log())


def _mean_of_atoms(trunk: Trunk, log: CodedLog) -> Readout:
    """Each block's mean return is one of the trunk's last features."""
    k = log.action_coder.n_blocks
    weight = torch.zeros(trunk.n_fits, trunk.width, k, dtype=torch.float64, device=log.device)
    weight[:, -k:].diagonal(0, 1, 2).fill_(1)
    return Readout(weight, torch.zeros_like(weight[:, :1]))


def _logits(trunk: Trunk, states: Tensor, codes: Tensor) -> Tensor:
    """[M, n, k, atoms], for codes [M, n, q] that end in the first stage's outputs."""
    assert isinstance(trunk.hidden, ReturnLayers)
    inputs = torch.cat([trunk.encoder(states).expand(len(codes), -1, -1), codes], 2)
    return trunk.hidden.logits(trunk.hidden.normed(inputs, rough=True))


@torch.no_grad()
def _backed_up(
    trunk: Trunk, rows: Batch, gamma: float, rng: np.random.Generator
) -> tuple[Batch, Tensor]:
    """With the backup of the fits' mean distribution, [n, atoms]. Each takes another a'."""
    assert isinstance(trunk.hidden, ReturnLayers)
    draws = np.resize(rng.permutation(rows.next.codes.shape[1]), trunk.n_fits).tolist()
    logits = _logits(trunk, rows.next.states, rows.next.codes.transpose(0, 1)[draws])
    going, choice = rows.next.probabilities.sum(1), rows.next.unweighted().probabilities
    probabilities = (logits.softmax(-1).mean(0) * choice[..., None]).sum(1)
    probabilities[:, 0] += going == 0  # After an ending, any distribution would do.
    moved = back_up(probabilities, trunk.hidden.atoms, rows.rewards, gamma * going)
    return rows, moved + tuning.LEAST_PROBABILITY


def _cross_entropy(trunk: Trunk, batch: tuple[Batch, Tensor]) -> Tensor:
    rows, backup = batch
    logits = _logits(trunk, rows.states, rows.codes[None])
    taken = logits.take_along_dim(rows.blocks.view(1, -1, 1, 1), 2)[:, :, 0]
    return -(backup * taken.log_softmax(-1)).sum(-1).mean(1)
