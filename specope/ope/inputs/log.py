"""Everything about a log that does not depend on the policy."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from specope.data import Dataset
from specope.data.arrays import Array, allocate
from specope.data.chunking import chunks, count, n_rows
from specope.data.further import with_reward
from specope.data.tree import leaves, take
from specope.learn.returns import elapsed_steps, episode_returns, returns_to_go
from specope.learn.trainer import fixed_sample
from specope.ope.horizon import Discount, asked_of, continuation
from specope.ope.inputs import tuning
from specope.ope.inputs.actions import ActionCoder
from specope.ope.inputs.basis import StateBasis
from specope.ope.inputs.batches import Batch, StateActions
from specope.ope.inputs.behaviour import BehaviourPolicy
from specope.ope.inputs.censoring import follow_up
from specope.ope.inputs.coding import StateCoder
from specope.ope.inputs.durations import ContinuationModel
from specope.ope.inputs.states import StateIndex, find_states
from specope.ope.inputs.support import ActionSupport
from specope.ope.settings import Settings
from specope.support.advice import AdvisedError, Option
from specope.support.extended import view_of


class CodedLog:
    """A dataset with its coders, scales and clusters.

    Inside `specope.ope`, rewards are measured from `offset` in units of `unit`, the largest.

    Attributes:
        offset: 0, or in a `centred` log the median reward, if every policy takes equally many
            steps. Only then is a constant in the rewards a constant in the value.
        bounds: The least and the greatest return that the logged rewards allow.
        asked: What the user asked for. The `discount` is its form for one step.
        gamma: The `discount`'s stationary form.
        effective_horizon: About how many steps a return spans.
        states: The numbered states, if the solve is to use a table.
        cluster: For each row, its independent part of the log: an episode, or a block of one.
        start_cluster: The same for each start state.
    """

    def __init__(
        self,
        dataset: Dataset,
        gamma: float,
        settings: Settings,
        horizon: int | None = None,
        *,
        centred: bool = False,
    ) -> None:
        self.discount = Discount(gamma, horizon)
        self.asked = asked_of(dataset, gamma, horizon)
        self.gamma = gamma = self.discount.stationary
        endings = int(dataset.terminated.sum())
        if gamma == 1 and not endings:
            raise AdvisedError(
                "`gamma` is 1, but no row of the log is `terminated`, so the return has no end. "
                "Use a `%s` below 1, or mark the true endings. For the reward per step in the long "
                "run, pass `%s`.",
                Option("gamma"),
                Option("average", True),
            )
        if gamma == 0 and settings.update == "explicit":
            raise AdvisedError(
                "`%s` divides by `gamma`, which is 0. Leave `update` out.",
                Option("update", "explicit"),
            )
        self.dataset = dataset
        self.device = torch.device(settings.device)
        is_encoded = settings.encoder is not None and view_of(dataset) is None
        self.state_coder = StateCoder.fit(dataset, all_raw=is_encoded)
        self.action_coder = ActionCoder.fit(dataset)
        if settings.npiv is not None:  # Its features alone make Q, so they must see the action.
            self.action_coder = replace(self.action_coder, most_blocks=0)
        self.effective_horizon = 1 / (1 - gamma + gamma * endings / len(dataset))
        self._is_centred = centred and self.asked.per is None and endings in (0, len(dataset))
        self._measure_rewards()
        self.states = _states(dataset, settings)
        self.cluster, self.start_cluster = _clusters(dataset)
        self.n_clusters = int(max(self.cluster.max(), self.start_cluster.max())) + 1
        self._endings, self._followed = follow_up(dataset, self.state_coder, self.action_coder)

    def _measure_rewards(self) -> None:
        dataset = self.dataset
        least, most = float(dataset.rewards.min()), float(dataset.rewards.max())
        self.offset = 0.0
        if self._is_centred and least < most:
            self.offset = float(np.median(dataset.rewards[:: max(len(dataset) // 100_000, 1)]))
        self.unit = max(most - self.offset, self.offset - least) or 1.0
        self.reward_range = (least - self.offset) / self.unit, (most - self.offset) / self.unit
        self._logged_bounds = low, high = self.discount.bounds(dataset)
        self.bounds = (low - self.base) / self.unit, (high - self.base) / self.unit

    def valuing(self, outcome: str) -> Self:
        """The log with one of its further outcomes as the reward. All else is shared with it."""
        log = copy.copy(self)
        log.dataset = with_reward(self.dataset, outcome)
        log._measure_rewards()
        for stale in ("returns", "long_run_scale"):
            vars(log).pop(stale, None)
        return log

    def __len__(self) -> int:
        return len(self.dataset)

    @property
    def base(self) -> float:
        """What the `offset` adds to every value."""
        return self.offset * self.effective_horizon

    def in_logged_units(self, values: Any) -> Any:
        return values * self.unit + self.base

    def rewards(self, index: Array | slice) -> Array:
        return (self.dataset.rewards[index] - np.float64(self.offset)) / self.unit

    def continuation(self, index: Array | slice) -> Array:
        """What follows each of these rows counts for `gamma` times this."""
        return continuation(self.dataset, index)

    @cached_property
    def continuation_model(self) -> ContinuationModel | None:
        """The same for a simulated step that goes on. None where that is always 1."""
        if self.asked.per is None or self.gamma == 1:
            return None
        index = self.sampled_rows[~self.dataset.terminated[self.sampled_rows]]
        weights = self.continuation(index)
        return ContinuationModel(self.rows(index), weights, self.action_coder.n_blocks)

    def summary(self) -> dict[str, Any]:
        """The fields of `Diagnostics` that the log alone decides."""
        return {
            "return_bounds": self._logged_bounds,
            "n_rows": len(self),
            "n_episodes": self.dataset.n_episodes,
            "n_dropped": self.dataset.n_dropped,
        }

    def tensor(self, array: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.as_tensor(
            np.require(array, requirements=["W", "C"]), dtype=dtype, device=self.device
        )

    def censoring_weights(self, index: Array | slice) -> Array:
        """1, but less for an ending where survivors were dropped for want of a successor."""
        rows = np.arange(*index.indices(len(self))) if isinstance(index, slice) else index
        weights = np.ones(len(rows), np.float32)
        if len(self._endings):
            ended = self.dataset.terminated[index]
            weights[ended] = self._followed[np.searchsorted(self._endings, rows[ended])]
        return weights

    @cached_property
    def action_support(self) -> ActionSupport:
        return ActionSupport(self.dataset, self.state_coder, self.action_coder, self.device)

    @cached_property
    def state_basis(self) -> StateBasis:
        return StateBasis(self.dataset, self.state_coder)

    @cached_property
    def behaviour_policy(self) -> BehaviourPolicy:
        return BehaviourPolicy(self.dataset, self.state_basis)

    def propensities(self, index: Array) -> Array:
        """The probability or density of these rows' actions: as logged, or else as modelled."""
        logged = self.dataset.propensities
        return self.behaviour_policy.propensities(index) if logged is None else logged[index]

    def rows(self, index: Array) -> Batch:
        """The rows `index`, all of weight 1, with no policy's choice in their next states yet."""
        dataset, n = self.dataset, len(index)
        ends, actions = self.tensor(dataset.terminated[index]), dataset.actions[index]
        following = self.tensor(self.state_coder(take(dataset.next_observations, index)))
        return Batch(
            states=self.tensor(self.state_coder(take(dataset.observations, index))),
            blocks=self.tensor(self.action_coder.blocks(actions), torch.int64),
            codes=self.tensor(self.action_coder.codes(actions)),
            rewards=self.tensor(self.rewards(index)),
            ends=ends,
            weights=torch.ones_like(ends),
            index=self.tensor(index, torch.int64),
            next=StateActions(
                following * (1 - ends)[:, None], ends.new_zeros(n, 0), ends.new_zeros(n, 1, 0)
            ),
        )

    @cached_property
    def discounts(self) -> Array:
        """For each row, gamma to the power of the number of its episode's rows before it."""
        discounts = self.per_row(np.float32)
        for part, steps in elapsed_steps(self.dataset.episode_id):
            discounts[part] = self.gamma**steps
        return discounts

    def early_weights(self, index: Array | slice) -> Array:
        """Half of each row's weight follows its discount, as a value is mostly made early on."""
        discounts = self.discounts[index].astype(np.float64)
        # The floor keeps the few first rows of a log of very long episodes from taking half.
        return 0.5 + 0.5 * discounts / max(self._mean_discount, tuning.LEAST_MEAN_DISCOUNT)

    @cached_property
    def _mean_discount(self) -> float:
        return float(self.discounts.mean())

    @cached_property
    def returns(self) -> Array:
        """Each episode's discounted return, as far as it was logged."""
        rewards, episodes = self.dataset.rewards, self.dataset.episode_id
        return episode_returns(rewards, episodes, self.gamma, self.offset) / self.unit

    def returns_from(self, index: Array) -> Array:
        """The discounted return that was logged from each of these rows on."""
        rewards, episodes = self.dataset.rewards, self.dataset.episode_id
        steps = min(math.ceil(3 * self.effective_horizon), tuning.LONGEST_RETURN)
        return returns_to_go(rewards, episodes, index, self.gamma, steps, self.offset) / self.unit

    @cached_property
    def sampled_rows(self) -> Array:
        """The rows that stand for the log where memory must not grow with it."""
        return fixed_sample(len(self), tuning.SAMPLED_ROWS)

    def batch_size(self, settings: Settings) -> int:
        """Images cost far more a row than vectors do."""
        most = max(tuning.PIXELS_A_BATCH // (self.state_coder.width + 1), 32)
        return min(settings.batch_size, most)

    def usual_range(self, value: float) -> float:
        """The range among which a user chooses: that of the logged returns, this value and 0."""
        low, high = min(self.returns.min(), value, 0.0), max(self.returns.max(), value, 0.0)
        return float(max(high - low, 2 * self.long_run_scale))

    @cached_property
    def long_run_scale(self) -> float:
        """In the long run all states are worth the same, so values differ as the rewards do."""
        std = float(self.rewards(self.sampled_rows).std()) if self.asked.average else 0.0
        return std * self.effective_horizon

    def per_row(self, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> Array:
        """An empty array with an entry for each row. Beside a large log on disk, it is on disk."""
        return allocate((len(self), *shape), dtype, beside=leaves(self.dataset.observations)[0])

    def affordable(self, rows: int) -> int:
        """`rows`, or fewer if so many coded observations would crowd the memory."""
        width = 2 * self.state_coder.width + 5 * self.action_coder.width
        return min(rows, max(40_000_000 // max(width, 1), 64))


def _states(dataset: Dataset, settings: Settings) -> StateIndex | None:
    if settings.table is False or settings.update == "explicit":
        return None
    states = find_states(dataset, always=bool(settings.table)) if dataset.discrete else None
    if settings.table and states is None:
        raise ValueError(
            "`table` is True, but a table needs discrete actions and at most 20,000 distinct "
            "states. Leave `table` out."
        )
    return states


def _clusters(dataset: Dataset) -> tuple[Array, Array]:
    # TD errors are uncorrelated in time, so the blocks of one trajectory count as independent.
    episodes, n, used = dataset.episode_id, len(dataset), dataset.n_episodes
    cluster, lengths = episodes, count(episodes, used)
    long = np.flatnonzero(lengths > tuning.LARGEST_CLUSTER * n)
    if len(long):
        cluster = allocate((n,), np.int64, beside=leaves(dataset.observations)[0])
        cluster[:] = episodes
    size = math.ceil(tuning.CLUSTER_BLOCK * n)
    for episode in long:
        before = 0
        for part in chunks(episodes):
            rows = part.start + np.flatnonzero(episodes[part] == episode)
            block = (before + np.arange(len(rows))) // size
            cluster[rows] = np.where(block == 0, episode, used + block - 1)
            before += len(rows)
        used += (before - 1) // size
    tied = dataset.initial_episode
    starts = np.full(n_rows(dataset.initial_observations), -1) if tied is None else tied.copy()
    starts[starts < 0] = used + np.arange((starts < 0).sum())
    return cluster, starts
