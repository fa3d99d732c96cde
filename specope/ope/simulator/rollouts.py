"""Runs the target policies in the learned simulator."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.tree import take
from specope.ope.inputs import Batch, StateActions, TargetPolicy, draw_positions
from specope.ope.simulator import tuning
from specope.ope.simulator.model import TransitionModel
from specope.policies import PolicyError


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
    visits: Batch
    escaped: Array
    finished: bool

    @property
    def value(self) -> float:
        return float(self.returns.mean())

    @property
    def stderr(self) -> float:
        """The Monte Carlo error of `value`."""
        return float(np.sqrt(self.returns.var(1).mean() / self.returns.size))


class _Step(NamedTuple):
    """`StateActions` in NumPy, whose small operations cost far less than torch's."""

    states: Array
    shares: Array
    codes: Array


def roll_out(
    model: TransitionModel, targets: Sequence[TargetPolicy], size: int
) -> dict[TargetPolicy, Rollouts | PolicyError]:
    """Take enough rollouts of each policy for about `size` visits, unless it fails on the way.

    A step of the simulator costs little more for many rows than for few, so all take it together.
    """
    walks = {target: _walk(model, target, size) for target in targets}
    ended: dict[TargetPolicy, Rollouts | PolicyError] = {}
    drawn: dict[TargetPolicy, Sequence[Array]] = {}
    while True:
        asked: dict[TargetPolicy, Array] = {}
        for target, walk in walks.items():
            if target not in ended:
                try:
                    asked[target] = walk.send(drawn[target]) if drawn else next(walk)
                except StopIteration as stop:
                    ended[target] = stop.value
                except PolicyError as error:
                    ended[target] = error
        if not asked:
            return {target: ended[target] for target in walks}
        inputs = next(iter(asked)).log.tensor(np.concatenate(list(asked.values()), 1))
        columns = model.step(inputs, [target.rng for target in asked])
        parts = zip(*(np.split(column, len(asked), 1) for column in columns), strict=True)
        drawn = dict(zip(asked, parts, strict=True))


def _walk(
    model: TransitionModel, target: TargetPolicy, size: int
) -> Generator[Array, Sequence[Array], Rollouts]:
    """One policy's rollouts. It yields the inputs of each step, and is sent what was drawn."""
    log, members, coder = target.log, model.n_members, target.log.action_coder
    gamma, initial, rng = log.gamma, log.dataset.initial_observations, target.rng
    each = int(np.clip(size / (2 * log.horizon), 200, 30_000)) // members
    total = members * each
    observations = take(
        initial, rng.permutation(max(n_rows(initial), total))[:total] % n_rows(initial)
    )
    states, choice = log.state_coder(observations), target.choose(observations, target.draws)
    here = _Step(states, *target.coded(choice))
    # Every slot is stepped, to keep one batch for all members; only the live ones are read.
    live, one_hot = np.arange(total), np.eye(coder.n_blocks, dtype=np.float32)
    inputs = np.zeros((total, states.shape[1] + coder.width + coder.n_blocks), np.float32)
    returns, visits, paid, n_visits = np.zeros(total), [], [], 0
    for step in range(tuning.LONGEST):
        blocks = draw_positions(here.shares, rng)[:, 0]
        codes = here.codes[:, int(rng.integers(here.codes.shape[1]))]
        inputs[live] = np.hstack([here.states, codes, one_hot[blocks]])
        drawn = yield inputs.reshape(members, each, -1)
        scaled, rewards, ends = (a.reshape(total, *a.shape[2:])[live] for a in drawn)
        returns[live] += gamma**step * rewards
        paid.append(rewards.mean())

        observations = log.state_coder.decode(scaled)
        choice = target.choose(observations, target.draws)
        there = _Step(log.state_coder(observations), *target.coded(choice))
        # Half of the discount thins the visits, and the other half weights them.
        root = gamma ** (step / 2)
        kept = np.flatnonzero(rng.random(len(live)) < root)
        columns = (here.states, blocks, codes, rewards, ends, live, scaled, *there)
        visits.append((np.full(len(kept), root), *(column.take(kept, 0) for column in columns)))
        n_visits += len(kept)

        going = np.flatnonzero(~ends)
        live, here = live[going], _Step(*(column.take(going, 0) for column in there))
        left = gamma ** (step + 1) * len(live) / total
        if left < tuning.REMAINDER / (10 if gamma == 1 else 1) or n_visits > 10 * size:
            break
    weights, states, blocks, codes, rewards, ends, slots, scaled, *ahead = map(
        np.concatenate, zip(*visits, strict=True)
    )
    there = _Step(*ahead)
    rows = Batch(
        states=log.tensor(states),
        blocks=log.tensor(blocks, torch.int64),
        codes=log.tensor(codes),
        rewards=log.tensor(rewards),
        ends=log.tensor(ends),
        weights=log.tensor(weights),
        index=log.tensor(-1 - slots, torch.int64),
        next=StateActions(
            *map(log.tensor, (there.states, there.shares * ~ends[:, None], there.codes))
        ),
    )
    if gamma < 1 and len(live):
        # The rest of the way pays what the last tenth did, and ends as often.
        recent = math.ceil(len(paid) / 10)
        last = ends[sum(len(visit[0]) for visit in visits[:-recent]) :]
        hazard = last.sum() / max(len(last), 1)
        returns[live] += gamma ** len(paid) * np.mean(paid[-recent:]) / (1 - gamma * (1 - hazard))
    finished = left < 5 * tuning.REMAINDER
    escaped = model.escapes(scaled) & ~ends
    return Rollouts(returns.reshape(members, each), rows, escaped, finished)
