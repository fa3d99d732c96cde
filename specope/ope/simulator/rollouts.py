"""Runs a policy in the learned model."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.tree import Tree, take
from specope.ope.horizon import discounted_steps
from specope.ope.inputs import Batch, StateActions, TargetPolicy, draw_positions
from specope.ope.simulator import tuning
from specope.ope.simulator.labels import LabelledModel
from specope.ope.simulator.model import TransitionModel


@dataclass(frozen=True, eq=False)
class Rollouts:
    """What the policy did in the simulator.

    Attributes:
        returns: The mean return of each member's independent batches of rollouts, [M, batches].
        deviation: The standard deviation of one rollout's return.
        visits: Transitions whose weights follow the policy's discounted occupancy.
        escaped: Which visits tried to leave the logged range, and were held at its edge.
        disagreement: The members' mean disagreement on the visits.
        finished: Whether the rollouts ran long enough for `returns` to be trusted.
    """

    returns: Array
    deviation: float
    visits: Batch
    escaped: Array
    disagreement: float
    finished: bool

    @property
    def value(self) -> float:
        return float(self.returns.mean())

    @property
    def stderr(self) -> float:
        """The Monte Carlo error of `value`."""
        return float(np.sqrt(self.returns.var(1, ddof=1).mean() / self.returns.size))


def roll_out(model: TransitionModel | LabelledModel, target: TargetPolicy, size: int) -> Rollouts:
    """Take enough rollouts for about `size` visits.

    Late steps count for little, so half of the discount thins the rollouts out. Those that remain
    of a batch take over the weight of the others.

    A model knows only the endings that were logged. One that has seen falls to the left would hold
    a robot that falls to the right at the edge of the logged range, and pay it for ever. So a
    rollout ends if it stays beyond that range in the columns that endings depend on.
    """
    log, rng, coder = target.log, target.rng, target.log.action_coder
    gamma, horizon = target.log.discount.gamma, target.log.discount.horizon
    initial = log.dataset.initial_observations
    n_batches = model.n_members * tuning.BATCHES
    each = math.ceil(np.clip(size / (2 * log.effective_horizon), 200, 30_000) / n_batches)
    total, live = n_batches * each, np.arange(n_batches * each)

    def act(observations: Tree) -> tuple[Array, ...]:
        """The fields of `StateActions` in NumPy, whose small operations cost less than torch's."""
        choice = target.choose(observations, target.draws)
        return log.state_coder(observations), *target.coded(choice)

    here = act(
        take(initial, rng.permutation(max(n_rows(initial), total))[:total] % n_rows(initial))
    )
    one_hot, shares = np.eye(coder.n_blocks, dtype=np.float32), np.ones(n_batches)
    returns, rollout_returns = np.zeros(n_batches), np.zeros(total)
    strayed, carried = np.zeros(total), np.ones(total)  # That is the product of continuations.
    visits, paid, n_visits = [], [], 0
    for step in range(tuning.LONGEST):
        batch, blocks = live % n_batches, draw_positions(here[1], rng)[:, 0]
        codes = here[2][:, int(rng.integers(here[2].shape[1]))]
        inputs = np.hstack([here[0], codes, one_hot[blocks]], dtype=np.float32)
        scaled, rewards, ends = model.step(inputs, batch // tuning.BATCHES, rng)
        discounts = gamma**step * carried[live]
        weights = discounts * shares[batch]
        strayed[live] += model.straying(scaled)
        ends = ends | (strayed[live] >= tuning.MOST_STRAYS)
        returns += np.bincount(batch, weights * rewards, n_batches)
        rollout_returns[live] += discounts * rewards
        there = act(log.state_coder.decode(scaled))
        onward = 1.0 - ends
        if log.continuation_model is not None:
            onward *= log.continuation_model(inputs, there[0])
        carried[live] *= onward
        visits.append(
            (weights, here[0], blocks, codes, rewards, ends, onward, live, scaled, *there)
        )
        paid.append(rewards.mean())
        n_visits += len(live)

        # A batch always keeps its first rollout that goes on, lest its weight be lost.
        going = np.flatnonzero(~ends)
        kept = live[going] // n_batches < max(each * gamma ** (step / 2), 2)
        kept[np.unique(batch[going], return_index=True)[1]] = True
        before, after = (np.bincount(batch[i], minlength=n_batches) for i in (going, going[kept]))
        shares *= before / np.maximum(after, 1)
        live, here = live[going[kept]], tuple(column.take(going[kept], 0) for column in there)
        remaining = np.bincount(live % n_batches, carried[live], n_batches)
        left = gamma ** (step + 1) * shares * remaining * (step + 1 != horizon)
        if (
            left.sum() < total * tuning.REMAINDER / (10 if gamma == 1 else 1)
            or n_visits > 10 * size
        ):
            break

    weights, states, blocks, codes, rewards, ends, onward, slots, scaled, *ahead = map(
        np.concatenate, zip(*visits, strict=True)
    )
    ahead[1] = ahead[1] * onward[:, None]
    rows = Batch(
        states=log.tensor(states),
        blocks=log.tensor(blocks, torch.int64),
        codes=log.tensor(codes),
        rewards=log.tensor(rewards),
        ends=log.tensor(ends),
        weights=log.tensor(weights),
        index=log.tensor(-1 - slots, torch.int64),
        next=StateActions(*map(log.tensor, ahead)),
    )
    if (gamma < 1 or horizon) and len(live):
        # The rest of the way pays what the last tenth did, and ends as often.
        recent = math.ceil(len(paid) / 10)
        lately = onward[sum(len(visit[0]) for visit in visits[:-recent]) :].mean()
        to_come = discounted_steps(gamma * lately, (horizon or math.inf) - step - 1)
        returns += left * np.mean(paid[-recent:]) * to_come
    probes = rng.choice(len(rows), tuning.PROBES, p=weights / weights.sum())
    return Rollouts(
        returns.reshape(model.n_members, -1) / each,
        float(rollout_returns[: 2 * n_batches].std()),  # These were never thinned out.
        rows,
        model.escapes(scaled) & ~ends,
        float(model.disagreement(rows[log.tensor(probes, torch.int64)]).mean()),
        bool(left.sum() < 5 * tuning.REMAINDER * total),
    )
