"""The transitions from which a state is learned."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks, slices
from specope.data.tree import Tree, leaves, take
from specope.learn.returns import returns_to_go
from specope.learn.trainer import fixed_sample
from specope.npiv.incremental import standardised
from specope.ope.inputs import ActionCoder
from specope.ope.representation import tuning
from specope.ope.representation.network import exact_width, parts_of
from specope.ope.representation.readers import grid_axis


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of a log's rows. Images are averaged down, and stay uint8 if they were.

    Attributes:
        now: The parts of each row's observation.
        then: Those of the next one. After an ending, where that may be filler, they repeat `now`.
        outcomes: The reward, the ending, the logged returns and the log's own `outcomes`.
        held_out: The rows that judge a state, and `training` those that it learns from.
        exact: How many numbers need no learning.
    """

    now: list[Tensor]
    then: list[Tensor]
    actions: Tensor
    ends: Tensor
    outcomes: Tensor
    training: Tensor
    held_out: Tensor
    exact: int

    @classmethod
    def of(cls, log: Dataset) -> Self:
        size = sum(part.nbytes for part in _parts(log.observations, np.arange(1)))
        rows = fixed_sample(len(log), min(tuning.MOST_ROWS, tuning.MOST_BYTES // size + 2))
        now, then = _parts(log.observations, rows), _parts(log.next_observations, rows)
        ends = torch.tensor(log.terminated[rows])
        for present, following in zip(now, then, strict=True):
            following[ends] = present[ends]

        block = np.arange(len(rows)) * min(tuning.BLOCKS, len(rows)) // len(rows)
        held = block % tuning.HELD_OUT_EVERY == 0
        held_out = np.flatnonzero(held)[fixed_sample(held.sum(), tuning.MOST_HELD_OUT)]
        training = np.flatnonzero(~held) if len(rows) > 1 else held_out
        split = torch.tensor(training), torch.tensor(held_out)
        actions, outcomes = coded_actions(log, rows), _outcomes(log, rows)
        exact = exact_width(leaves(log.observations))
        return cls(now, then, actions, ends[:, None].float(), outcomes, *split, exact)


def coded_actions(log: Dataset, rows: Array) -> Tensor:
    """Standardised indicators or numbers, in one column at least."""
    coder, taken = ActionCoder.fit(log), log.actions[rows]
    actions = np.hstack([np.eye(coder.n_blocks)[coder.blocks(taken)], coder.codes(taken)])
    return _scaled(actions[:, 1:] if coder.n_blocks == 1 < actions.shape[1] else actions)


def _parts(observations: Tree, rows: Array) -> list[Tensor]:
    images = [leaf for leaf in leaves(observations) if grid_axis(leaf.shape[1:]) is not None]
    found = []
    for part in slices(len(rows), next(chunks(observations)).stop):
        parts = parts_of([torch.from_numpy(a) for a in leaves(take(observations, rows[part]))])
        for place, image in enumerate(images):
            if image.dtype == np.uint8:
                parts[place] = parts[place].round_().byte()
        found.append(parts)
    return [torch.cat(pieces) for pieces in zip(*found, strict=True)]


def _outcomes(log: Dataset, rows: Array) -> Tensor:
    # Where nothing ends, a constant reward would only tell how soon an episode is cut off.
    offset = 0.0 if log.terminated.any() else float(log.rewards.mean())
    returns = [
        returns_to_go(log.rewards, log.episode_id, rows, gamma, round(3 / (1 - gamma)), offset)
        for gamma in tuning.DISCOUNTS
    ]
    further = [column[rows] for column in (log.outcomes or {}).values()]
    return _scaled(np.column_stack([log.rewards[rows], log.terminated[rows], *returns, *further]))


def _scaled(columns: Array) -> Tensor:
    scaled = standardised(torch.tensor(columns, dtype=torch.float64)).nan_to_num()
    return scaled.clamp(-tuning.LARGEST_SCALED, tuning.LARGEST_SCALED).float()
