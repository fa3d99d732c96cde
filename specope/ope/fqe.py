"""Fitted Q-evaluation (Le et al., 2019): regress Q on its own frozen backup, again and again."""

import copy
import math

import numpy as np
import torch

from specope.npiv.optimiser import Adam
from specope.ope import linear
from specope.ope.coding import to_array
from specope.ope.linear import Readout
from specope.ope.loop import Learned, value_spread
from specope.ope.networks import BlockHeads
from specope.ope.session import Session
from specope.ope.source import Source

_ROWS = 200_000
_REPORTS = 20
_BACKUPS_A_HORIZON = 6
_MOST_BACKUPS = 1000


def fitted_q(session: Session, source: Source) -> Learned:
    """Each backup looks one step further, so their number follows the horizon."""
    log, settings = session.log, session.settings
    rows = source.sample(_ROWS, session.rng)
    network = BlockHeads(session.trunk(rows), log.action_coder.n_blocks, 1, session.generator)
    adam = Adam(network.to(log.device).parameters())
    horizon = 1 / (1 - log.gamma) if log.gamma < 1 else 2 * log.horizon
    rounds = math.ceil(min(_BACKUPS_A_HORIZON * horizon, _MOST_BACKUPS) / _REPORTS)
    steps = max(2 * settings.steps // rounds, settings.steps // 6, 1)
    # The network's output is of order 1 when Q is as large as rewards over the horizon make it.
    scale = max(float(rows.rewards.abs().mean()) * log.horizon / 2, 1.0)

    def readout(of: BlockHeads) -> Readout:
        return Readout(scale * of.head.weight, scale * of.head.bias)

    history = []
    for report in range(_REPORTS):
        rate = settings.learning_rate * min(1.0, 1.5 * (1 - report / _REPORTS)) ** 2
        for _ in range(rounds):
            frozen = copy.deepcopy(network)
            for index in session.batches(rows, steps):
                batch = rows[index]
                q = readout(frozen)(frozen.trunk.expected(batch.next)).clamp(*log.bounds)
                backup = batch.rewards + log.gamma * (q * batch.next.shares).sum(-1)
                with torch.enable_grad():
                    fitted = network((batch.states, batch.codes, batch.blocks))[..., 0]
                    loss = (fitted - backup / scale).square().mean(1).sum()
                    adam.step(loss, rate)
        values = linear.state_values(network.trunk, readout(network), source.target.starts)
        history.append(to_array(values.double().mean(1)))
        session.report(report + 1, history[-1], float(loss.detach()) / settings.n_fits, _REPORTS)
    spread = value_spread(backup, history[-1])
    return Learned.after_budget(network.trunk, readout(network), np.array(history), spread)
