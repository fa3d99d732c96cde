"""Runs a policy in the learned model."""

import math
from collections.abc import Callable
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
        pairs: Whole returns of two rollouts from the same start, [2, starts].
        visits: Transitions whose weights follow the policy's discounted occupancy.
        escaped: Which visits tried to leave the logged range, and were held at its edge.
        disagreement: The members' mean disagreement on the visits.
        finished: Whether `returns` are whole. Without a discount or a horizon, they may be cut off.
        tail_error: Of the part of `value` that lies beyond the last simulated step.
        pay: From a reward for each visit to the `returns`, `pairs` and `tail_error` that follow.
    """

    returns: Array
    pairs: Array
    visits: Batch
    escaped: Array
    disagreement: float
    finished: bool
    tail_error: float
    pay: Callable[[Array], tuple[Array, Array, float]]

    @property
    def value(self) -> float:
        return float(self.returns.mean())

    @property
    def stderr(self) -> float:
        """The error of `value` that more and longer rollouts would remove."""
        chance = math.sqrt(self.returns.var(1, ddof=1).mean() / self.returns.size)
        return math.hypot(chance, self.tail_error)


def roll_out(model: TransitionModel | LabelledModel, target: TargetPolicy, size: int) -> Rollouts:
    """Take enough rollouts for about `size` visits.

    Late steps count for little, so half of the discount thins the rollouts out, and so does their
    cost if they outlast the logged episodes. Those that remain of a batch take over the weight of
    the others.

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

    starts = rng.permutation(max(n_rows(initial), total))[:total] % n_rows(initial)
    starts[n_batches : 2 * n_batches] = starts[:n_batches]
    here = act(take(initial, starts))
    one_hot, shares = np.eye(coder.n_blocks, dtype=np.float32), np.ones(n_batches)
    strayed, carried = np.zeros(total), np.ones(total)  # That is the product of continuations.
    visits, went_on, discounted = [], [], []
    for step in range(tuning.LONGEST):
        batch, blocks = live % n_batches, draw_positions(here[1], rng)[:, 0]
        codes = here[2][:, int(rng.integers(here[2].shape[1]))]
        inputs = np.hstack([here[0], codes, one_hot[blocks]], dtype=np.float32)
        scaled, rewards, ends = model.step(inputs, batch // tuning.BATCHES, rng)
        discounts = gamma**step * carried[live]
        weights = discounts * shares[batch]
        strayed[live] += model.straying(scaled)
        ends = ends | (strayed[live] >= tuning.MOST_STRAYS)
        there = act(log.state_coder.decode(scaled))
        onward = 1.0 - ends
        if log.continuation_model is not None:
            onward *= log.continuation_model(inputs, there[0])
        carried[live] *= onward
        visits.append((weights, here[0], blocks, codes, rewards, ends, live, scaled, *there))
        went_on.append(onward)
        discounted.append(discounts)

        # A batch always keeps its first rollout that goes on, lest its weight be lost.
        going = np.flatnonzero(~ends)
        kept = live[going] // n_batches < max(each * gamma ** (step / 2), 2)
        kept[max(2 * size // (step + 1), 2 * n_batches) :] = False
        kept[np.unique(batch[going], return_index=True)[1]] = True
        before, after = (np.bincount(batch[i], minlength=n_batches) for i in (going, going[kept]))
        shares *= before / np.maximum(after, 1)
        live, here = live[going[kept]], tuple(column.take(going[kept], 0) for column in there)
        remaining = np.bincount(live % n_batches, carried[live], n_batches)
        left = gamma ** (step + 1) * shares * remaining * (step + 1 != horizon)
        if left.sum() < total * tuning.REMAINDER / (10 if gamma == 1 else 1):
            break

    weights, states, blocks, codes, rewards, ends, slots, scaled, *ahead = map(
        np.concatenate, zip(*visits, strict=True)
    )
    ahead[1] = ahead[1] * np.concatenate(went_on)[:, None]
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
    is_bounded = bool(gamma < 1 or horizon)

    def pay(amounts: Array) -> tuple[Array, Array, float]:
        whole = np.bincount(slots, np.concatenate(discounted) * amounts)
        pairs = whole[: 2 * n_batches].reshape(2, -1)  # These were never thinned out.
        returns: Array = np.bincount(slots % n_batches, weights * amounts, n_batches)
        error = 0.0
        if is_bounded and len(live):
            by_step = np.split(amounts, np.cumsum([len(onward) for onward in went_on])[:-1])
            paid = [float(part.mean()) for part in by_step]
            tail, error = _tail(paid, went_on, gamma, (horizon or math.inf) - step - 1)
            returns = returns + left * tail
        return returns.reshape(model.n_members, -1) / each, pairs, float(left.sum() / total * error)

    returns, pairs, tail_error = pay(rewards)
    probes = rng.choice(len(rows), tuning.PROBES, p=weights / weights.sum())
    return Rollouts(
        returns,
        pairs,
        rows,
        model.limits.escapes(scaled) & ~ends,
        float(model.disagreement(rows[log.tensor(probes, torch.int64)]).mean()),
        is_bounded or bool(left.sum() < 5 * tuning.REMAINDER * total),
        tail_error,
        pay,
    )


def _tail(
    paid: list[float], went_on: list[Array], gamma: float, steps: float
) -> tuple[float, float]:
    """The return of so many more `steps`, and its error, from each step's pay and continuations.

    The rest of the way pays what the last tenth did, and ends as often. The error is how much less
    or more it would pay by the last half, had that seen one more ending.
    """

    def by_last(share: float, endings: int) -> float:
        recent = math.ceil(share * len(paid))
        onward = np.concatenate(went_on[-recent:])
        lately = onward.sum() / (len(onward) + endings)
        return float(np.mean(paid[-recent:]) * discounted_steps(gamma * lately, steps))

    tail = by_last(0.1, 0)
    return tail, abs(by_last(0.5, 1) - tail)
