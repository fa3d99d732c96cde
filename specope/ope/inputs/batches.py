"""Batches of coded transitions. Shapes: `n` rows, `k` blocks, `m` draws of the next action."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class StateActions:
    """States with the policy's choice in each.

    Attributes:
        states: [n, p].
        probabilities: The probability of each block, [n, k]. In a next state they are multiplied
            by the row's continuation weight, so all are 0 where the episode has ended.
        codes: The codes of the actions drawn, [n, m, q].
    """

    states: Tensor
    probabilities: Tensor
    codes: Tensor

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: Tensor | slice) -> "StateActions":
        return StateActions(self.states[index], self.probabilities[index], self.codes[index])

    def unweighted(self) -> "StateActions":
        """With probabilities that sum to 1, unless they are all 0."""
        totals = self.probabilities.sum(1, keepdim=True).clamp(min=1e-30)
        return StateActions(self.states, self.probabilities / totals, self.codes)

    @classmethod
    def join(cls, parts: Sequence["StateActions"]) -> "StateActions":
        return cls(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class Batch:
    """Transitions: Z = (`states`, `blocks`, `codes`) leads to `rewards` and X = `next`.

    Attributes:
        ends: 1.0 where the episode terminated.
        weights: How much each row counts.
        index: The row's number in the log, or -1 - the number of its rollout if it is simulated.
    """

    states: Tensor
    blocks: Tensor
    codes: Tensor
    rewards: Tensor
    ends: Tensor
    weights: Tensor
    index: Tensor
    next: StateActions

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: Tensor | slice) -> "Batch":
        return Batch(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        *columns, following = ([getattr(p, f.name) for p in parts] for f in fields(cls))
        states, blocks, codes, rewards, ends, weights, index = map(torch.cat, columns)
        return cls(
            states, blocks, codes, rewards, ends, weights, index, StateActions.join(following)
        )

    def by_block(self) -> "Batch":
        """The same rows, sorted by their block, and within it by the likeliest next block."""
        probabilities = self.next.probabilities
        choice = torch.cat(
            [probabilities.new_zeros(len(probabilities), 1), probabilities], 1
        ).argmax(1)
        return self[torch.argsort(self.blocks * (probabilities.shape[1] + 1) + choice, stable=True)]

    def runs(self) -> Iterator[tuple[int, slice]]:
        """Short runs of rows that share a block, with that block."""
        blocks, counts = torch.unique_consecutive(self.blocks, return_counts=True)
        size, stop = chunk_size(self.states), 0
        for block, count in zip(blocks.tolist(), counts.tolist(), strict=True):
            first, stop = stop, stop + count
            for start in range(first, stop, size):
                yield block, slice(start, min(start + size, stop))


def chunk_size(states: Tensor) -> int:
    """So many rows keep a network's activations in the processor's cache."""
    return max(min(1024, 2_000_000 // max(states.shape[1], 1)), 16)
