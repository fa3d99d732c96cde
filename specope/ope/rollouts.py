"""Runs the target policy in the learned simulator."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from specope.data.tree import take
from specope.ope.coding import Array, n_rows
from specope.ope.rows import Rows, Situations
from specope.ope.simulator import Simulator
from specope.ope.target import Target, draw_positions

# Rollouts stop when this share of their discounted weight is left.
_REMAINDER = 0.01
_LONGEST = 3000


@dataclass(frozen=True, eq=False)
class Rollouts:
    """What the policy did in the simulator.

    Attributes:
        returns: [members, rollouts].
        visits: Transitions whose weights follow the policy's discounted occupancy.
        escaped: Which visits tried to leave the logged range, and were held at its edge.
        finished: Whether the rollouts ran long enough for `returns` to be trusted.
    """

    returns: Array
    visits: Rows
    escaped: Array
    finished: bool

    @property
    def value(self) -> float:
        return float(self.returns.mean())

    @property
    def stderr(self) -> float:
        """The Monte Carlo error of `value`."""
        return float(np.sqrt(self.returns.var(1).mean() / self.returns.size))


def roll_out(simulator: Simulator, target: Target, size: int, rng: np.random.Generator) -> Rollouts:
    """Take enough rollouts from the start states for about `size` visits."""
    log, members, coder = target.log, simulator.n_members, target.log.action_coder
    gamma, initial = log.gamma, log.dataset.initial_observations
    each = int(np.clip(size / (2 * log.horizon), 200, 30_000)) // members
    total = members * each
    observations = take(
        initial, rng.permutation(max(n_rows(initial), total))[:total] % n_rows(initial)
    )
    choice = target.choose(observations, target.draws)
    here = target.situations(observations, choice)
    # Every slot is stepped, to keep one batch for all members; only the live ones are read.
    live = np.arange(total)
    inputs, n_visits = None, 0
    returns, visits, escaped, paid = np.zeros(total), [], [], []
    for step in range(_LONGEST):
        blocks = log.tensor(
            draw_positions(choice, rng)[:, 0] if coder.in_blocks else np.zeros(len(live)),
            torch.int64,
        )
        codes = here.codes[:, int(rng.integers(here.codes.shape[1]))]
        own = simulator.inputs(here.states, blocks, codes)
        if inputs is None:
            inputs = own.clone()
        inputs[log.tensor(live, torch.int64)] = own
        drawn = simulator.step(inputs.view(members, each, -1), rng)
        scaled, rewards, ends = (a.reshape(total, *a.shape[2:])[live] for a in drawn)
        returns[live] += gamma**step * rewards
        paid.append(rewards.mean())

        observations = log.state_coder.decode(scaled)
        choice = target.choose(observations, target.draws)
        there = target.situations(observations, choice)
        # Half of the discount thins the visits, and the other half weights them.
        root = gamma ** (step / 2)
        kept = np.flatnonzero(rng.random(len(live)) < root)
        ended, index = log.tensor(ends), log.tensor(-1 - live, torch.int64)
        following = Situations(there.states, there.shares * (1 - ended)[:, None], there.codes)
        weights = torch.full_like(ended, root)
        rows = Rows(
            here.states, blocks, codes, log.tensor(rewards), ended, weights, index, following
        )
        visits.append(rows[log.tensor(kept, torch.int64)])
        n_visits += len(kept)
        escaped.append(simulator.escapes(scaled[kept]) & ~ends[kept])

        going = np.flatnonzero(~ends)
        live, choice, here = live[going], choice[going], there[log.tensor(going, torch.int64)]
        left = gamma ** (step + 1) * len(live) / total
        if left < _REMAINDER / (10 if gamma == 1 else 1) or n_visits > 10 * size:
            break
    if gamma < 1 and len(live):
        # The rest of the way pays what the last tenth did, and ends as often.
        recent = math.ceil(len(paid) / 10)
        hazard = float(torch.cat([rows.ends for rows in visits[-recent:]]).mean().nan_to_num())
        returns[live] += gamma ** len(paid) * np.mean(paid[-recent:]) / (1 - gamma * (1 - hazard))
    finished = left < 5 * _REMAINDER
    return Rollouts(returns.reshape(members, each), Rows.join(visits), np.hstack(escaped), finished)
