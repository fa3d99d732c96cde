"""What the simulator asks of an ensemble of models. `M` is the number of its members."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.constraints import Constraints
from specope.ope.simulator.limits import Limits


def can_simulate(log: CodedLog) -> bool:
    """Whether the observations are vectors that a model can step."""
    coder = log.state_coder
    return (
        not coder.raw.any()
        and len(coder.kept) <= tuning.MOST_COLUMNS
        and not log.dataset.terminated.all()
    )


class TransitionModel(nn.Module, ABC):
    """Draws (s' - s, r, end). A *move* is the step and the reward side by side, standardised.

    The ending is drawn first, and the move only if the episode goes on, so a model never needs the
    observation after an ending.
    """

    def __init__(self, log: CodedLog, rows: Batch, members: int) -> None:
        super().__init__()
        self.n_members, self.n_blocks = members, log.action_coder.n_blocks
        self.columns = len(log.state_coder.kept)
        self.n_inputs = rows.states.shape[1] + rows.codes.shape[1] + self.n_blocks
        ended = rows.ends > 0
        self.centre, std = _centre_and_std(self._raw_moves(rows)[~ended])
        self.std = std.clamp(min=1e-4)
        self.last_centre, std = _centre_and_std(rows.rewards[ended, None])
        self.last_std = std + 1e-6
        self.reward_range = float(rows.rewards.min()), float(rows.rewards.max())

        coder, reached = log.state_coder, to_array(rows.next.states[~ended, : self.columns])
        self.limits = Limits(coder, reached, to_array(self.centre.hypot(self.std))[:-1])
        self._constraints = Constraints(reached, ~coder.whole[coder.kept])
        self.ending_use = np.zeros(self.columns)  # How much endings depend on each, from 0 to 1.

    def note_ending_use(self, slopes: Tensor) -> None:
        """From how steeply the log odds of n endings rise along each column, [M, n, columns]."""
        sizes = to_array(slopes.square().mean((0, 1)).sqrt())
        # Where endings come by chance, the odds hardly change over a whole std of any column.
        use = sizes / sizes.max(initial=tuning.LEAST_SLOPE)
        self.ending_use = use * min(slopes.shape[1] / tuning.ENOUGH_ENDINGS, 1)

    def straying(self, scaled: Array) -> Array:
        """From 0 to 1, how much endings depend on a column that has left the logged range."""
        return (self.limits.overshoots(scaled) * self.ending_use).max(1, initial=0)

    def inputs(self, rows: Batch) -> Tensor:
        blocks = nn.functional.one_hot(rows.blocks, self.n_blocks).float()
        return torch.cat([rows.states, rows.codes, blocks], 1)

    def _raw_moves(self, rows: Batch) -> Tensor:
        steps = rows.next.states[:, : self.columns] - rows.states[:, : self.columns]
        return torch.cat([steps, rows.rewards[:, None]], 1)

    def moves(self, rows: Batch) -> Tensor:
        """The logged moves, [n, columns + 1]."""
        return (self._raw_moves(rows) - self.centre) / self.std

    @abstractmethod
    def fit(self, rows: Batch, counts: Array, early: Array, rng: np.random.Generator) -> None:
        """Each row `counts` [M, n] for each member. `early` [n] is its weight for a value."""

    @abstractmethod
    def typical(self, inputs: Tensor) -> Tensor:
        """Each member's moves with no noise, [M, n, columns + 1]."""

    @abstractmethod
    def draw(self, inputs: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """For inputs [M, n, p]: the moves, the logits of ending, and the scaled last rewards."""

    def predict(self, inputs: Tensor) -> Tensor:
        return in_chunks(self.typical, inputs)

    def disagreement(self, rows: Batch) -> Array:
        """For each row, how far the members' moves lie from their mean, in a column's std."""
        return to_array(self.predict(self.inputs(rows)).var(0).mean(-1).sqrt().nan_to_num(1e6))

    def is_unsure(self, rows: Batch) -> bool:
        """Whether the members disagree on most columns. Misjudged noise parts them on a few."""
        by_column = to_array(self.predict(self.inputs(rows)).std(0).mean(0))
        return bool(np.median(by_column) > tuning.WELL_LEARNED)

    def step(
        self, rows: Array, members: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Draw the next scaled columns [n, columns], the rewards and the endings.

        Args:
            rows: States, codes and one-hot blocks side by side, [n, p].
            members: The member that steps each row.
        """
        # The members take their rows in one product, each padded to the longest.
        assigned = members[:, None] == np.arange(self.n_members)
        places = assigned.cumsum(0)[assigned] - 1
        padded = np.zeros((self.n_members, places.max() + 1, rows.shape[1]), np.float32)
        padded[members, places] = rows
        moves, logits, last = self.draw(torch.as_tensor(padded, device=self.centre.device), rng)
        drawn = (
            moves * self.std + self.centre,
            logits.sigmoid(),
            last * self.last_std + self.last_centre,
        )
        move, hazard, reward = (to_array(part.nan_to_num())[members, places] for part in drawn)
        ends = rng.random(len(rows)) < hazard
        rewards = np.where(ends, reward, move[:, -1]).clip(*self.reward_range)
        return self._constraints.project(rows[:, : self.columns] + move[:, :-1]), rewards, ends


def in_chunks(network: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """Its outputs [M, n, q], for inputs [n, p] or [M, n, p]."""
    return torch.cat([network(inputs[..., part, :]) for part in slices(inputs.shape[-2], 1024)], 1)


def slopes_of(network: nn.Module, inputs: Tensor) -> Tensor:
    """Those of its first output, along each of the inputs [M, n, p]."""
    with torch.enable_grad():
        return torch.autograd.grad(network(inputs.requires_grad_())[..., 0].sum(), inputs)[0]


def _centre_and_std(values: Tensor) -> tuple[Tensor, Tensor]:
    if not len(values):
        return values.new_zeros(values.shape[1]), values.new_zeros(values.shape[1])
    return values.mean(0), values.std(0, correction=0)
