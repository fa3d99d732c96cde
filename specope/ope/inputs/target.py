"""The policy under evaluation, called on the whole log before any training."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch

from specope.data.arrays import Array
from specope.data.chunking import chunks, n_rows, slices, to_array
from specope.data.tree import Tree, take
from specope.ope.estimator import Problem
from specope.ope.inputs import tuning
from specope.ope.inputs.batches import Batch, StateActions
from specope.ope.inputs.catalogue import check_size
from specope.ope.inputs.log import CodedLog
from specope.policies.memory import MemoryProbe
from specope.support.text import printable

_SHARED_DRAW = (
    "The policy makes one random draw for a whole batch, so it was called on one observation at a "
    "time, which is slow. Draw once for each row, or return probabilities."
)
_ROWS_FOR_A_CALL = 20  # Calls on single rows are dear, so there are fewer draws by this factor.


class TargetPolicy:
    """A policy on a log.

    A *choice* is an array with a row for each state: the probabilities [n, k] of the logged
    discrete actions, or draws [n, m, size] of a continuous action.

    Attributes:
        rng: For the policy's part of a fit. Each starts alike, so equal policies get equal results.
        random: Whether the policy gives draws that vary from call to call.
        draws: How many draws stand behind each choice on the log.
        table: The choice in each state, if the log's states are numbered.
        lacking: For each discrete action that the policy takes and the log never shows, its mean
            probability. That probability is handed to the logged actions.
        unsupported: That probability in each state of `table`, or else in each row's next state.
        on_rows: `table`, or else the choice in each row's next state.
        at_starts: The choice in each of `starts`.
        starts: The start states, each `start_repeats` times in a row.
    """

    def __init__(self, log: CodedLog, problem: Problem) -> None:
        self.log, self.problem, self.name, dataset = log, problem, problem.name, log.dataset
        check_size(dataset, len(log.start_cluster) if log.states is None else len(log.states.keys))
        self._rng, self.rng = (np.random.default_rng([problem.seed, key]) for key in (1, 4))
        self.lacking: dict[int, float] = {}
        probe = take(dataset.observations, np.linspace(0, len(log) - 1, 512).astype(int))
        self._memory = MemoryProbe(replace(problem).policy, probe)
        problem.policy.rows_per_call = 1 if self._memory.shares_draws else None
        self._policy = replace(problem).policy  # Bound afresh, so that no earlier call matters.
        self.random = not np.array_equal(self._policy(probe), self._policy(probe))
        self.random |= self._memory.varies
        self.table: Array | None = None
        initial = dataset.initial_observations
        self.start_repeats, self.unsupported_at_start = 1, 0.0
        if log.states is not None:
            self.draws = self._count_draws(
                tuning.DRAWS_ON_STATES // len(log.states.keys), 16, 10**6
            )
            self.table, self.unsupported = self._on_states(log.states.observations)
            self.on_rows = self.table
            choice = self.table[log.states.initial]
        else:
            self.draws = self._count_draws(tuning.DRAWS_ON_ROWS // len(log), 1, 4)
            self.on_rows, self.unsupported = self._on_next_states()
            wanted = log.affordable(tuning.DRAWS_ON_STARTS) // self.draws
            self.start_repeats = self._count_draws(wanted // n_rows(initial), 1, wanted)
            initial = take(initial, np.arange(n_rows(initial)).repeat(self.start_repeats))
            choice, lost = self._choose_logged(initial, n_rows(initial))
            self.unsupported_at_start = float(np.mean(lost))
        self.at_starts = choice
        self.starts = self.state_actions(initial, choice)

    def on(self, log: CodedLog) -> Self:
        """The same policy, with the same answers, on a log that differs only in its rewards."""
        target = copy.copy(self)
        target.log, target.problem = log, replace(self.problem, dataset=log.dataset)
        target.rng = np.random.default_rng([self.problem.seed, 4])
        return target

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the policy."""
        return self._policy.notes + (_SHARED_DRAW,) * self._memory.shares_draws

    @property
    def doubts(self) -> tuple[str, ...]:
        """The reasons to think that the policy is not what it was taken for."""
        return self._policy.doubts + self._memory.doubts(printable(self.name))

    @property
    def lacking_actions(self) -> tuple[int, ...]:
        return tuple(sorted(action for action, share in self.lacking.items() if share > 1e-12))

    @property
    def draws_for_a_ratio(self) -> int:
        """How often to ask about a logged state, to tell the probability of the logged action."""
        if self.log.dataset.discrete:
            return self.draws
        return self._count_draws(tuning.DRAWS_ON_ROWS // len(self.log), 2, tuning.DRAWS_FOR_A_RATIO)

    def beyond_logged_actions(self) -> Array:
        """For each part of a continuous action, the share of draws outside the logged range."""
        ended = self.log.dataset.terminated
        if self.log.dataset.discrete:
            return np.zeros(0)
        step = max(len(ended) // 100_000, 1)
        draws = np.concatenate([self.at_starts[:, 0], self.on_rows[::step][~ended[::step], 0]])
        return self.log.action_coder.outside(draws).mean(0)

    def distances(self) -> Array:
        """The squared distance of each logged action from the policy's mean action in its state.

        Discrete actions have no such distance, and all get 0.
        """
        log, dataset, codes = self.log, self.log.dataset, self.log.action_coder.codes
        found = log.per_row(np.float32)
        found[:] = 0
        draws = self._count_draws(tuning.DRAWS_FOR_A_MEAN, 1, tuning.DRAWS_FOR_A_MEAN)
        parts = slices(len(log), log.affordable(tuning.ROWS_A_CALL))
        for part in () if dataset.discrete else parts:
            mean = codes(self.choose(take(dataset.observations, part), draws)).mean(1)
            found[part] = np.square(mean - codes(dataset.actions[part])).sum(1)
        return found

    def redrawn(self, rows: Batch, draws: int) -> Batch:
        """Logged rows, with a random policy's continuous next actions topped up to `draws`."""
        dataset, known = self.log.dataset, rows.next.codes
        more = self._count_draws(draws, 1, draws) - known.shape[1]
        if dataset.discrete or more < 1:
            return rows
        codes = known.new_zeros(len(rows), more, known.shape[2])
        index, live = to_array(rows.index), np.flatnonzero(to_array(rows.ends) == 0)
        for part in slices(len(live), self.log.affordable(tuning.ROWS_A_CALL)):
            choice = self.choose(take(dataset.next_observations, index[live[part]]), more)
            codes[live[part]] = self.log.tensor(self.coded(choice)[1])
        return replace(rows, next=replace(rows.next, codes=torch.cat([known, codes], 1)))

    def _count_draws(self, wanted: int, least: int, most: int) -> int:
        wanted //= _ROWS_FOR_A_CALL if self._memory.shares_draws else 1
        return int(np.clip(wanted, least, max(most, least))) if self.random else 1

    def _on_states(self, observations: Tree) -> tuple[Array, Array]:
        n = n_rows(observations)
        together = min(self.draws, max(self.log.affordable(tuning.ROWS_A_CALL) // n, 1))
        calls = max(self.draws // together, 1)
        repeated = take(observations, np.tile(np.arange(n), together))
        mean = self._mean_probabilities(repeated, calls).reshape(together, n, -1).mean(0)
        self.draws = together * calls
        self._note_lacking(mean, n)
        return self._onto_logged(mean)

    def _on_next_states(self) -> tuple[Array, Array]:
        dataset = self.log.dataset
        shape = (
            (len(self.log.action_coder.labels),)
            if dataset.discrete
            else (self.draws, dataset.actions.shape[1])
        )
        dtype = np.float32 if dataset.discrete else dataset.actions.dtype
        choices = self.log.per_row(np.promote_types(dtype, np.float32), shape)
        unsupported = self.log.per_row(np.float32)
        for part in chunks(dataset.next_observations):
            choices[part], unsupported[part] = 0, 0
            # The observation after an ending may be filler, which the policy is never shown.
            live = part.start + np.flatnonzero(~dataset.terminated[part])
            if len(live):
                following = take(dataset.next_observations, live)
                choices[live], unsupported[live] = self._choose_logged(following, len(dataset))
        return choices, unsupported

    def _choose_logged(self, observations: Tree, out_of: int) -> tuple[Array, Array | float]:
        if not self.log.dataset.discrete:
            return self.choose(observations, self.draws), 0.0
        probabilities = self._mean_probabilities(observations, self.draws)
        self._note_lacking(probabilities, out_of)
        return self._onto_logged(probabilities)

    def choose(self, observations: Tree, draws: int) -> Array:
        """The policy's choice in any states."""
        if self.log.dataset.discrete:
            return self._onto_logged(self._mean_probabilities(observations, draws))[0]
        return self._policy.draws(observations, draws)

    def _mean_probabilities(self, observations: Tree, calls: int) -> Array:
        total = self._policy.probabilities(observations)
        for _ in range(calls - 1):
            more = self._policy.probabilities(observations)
            more[:, : total.shape[1]] += total
            total = more
        return total / calls

    def _note_lacking(self, probabilities: Array, out_of: int) -> None:
        mean = probabilities.sum(0) / out_of
        for action in np.setdiff1d(np.flatnonzero(mean), self.log.action_coder.labels).tolist():
            self.lacking[action] = min(self.lacking.get(action, 0.0) + float(mean[action]), 1.0)

    def _onto_logged(self, probabilities: Array) -> tuple[Array, Array]:
        labels = self.log.action_coder.labels
        if len(labels) == probabilities.shape[1]:
            return probabilities, np.zeros(len(probabilities))
        known = probabilities[:, labels]
        lost = np.delete(probabilities, labels, axis=1).sum(1)
        known[~known.any(1)] = 1
        return known / known.sum(1, keepdims=True), lost

    def state_actions(self, observations: Tree, choice: Array) -> StateActions:
        columns = (self.log.state_coder(observations), *self.coded(choice))
        return StateActions(*map(self.log.tensor, columns))

    def coded(self, choice: Array) -> tuple[Array, Array]:
        """The probabilities and the codes."""
        coder, n = self.log.action_coder, len(choice)
        if coder.in_blocks:
            probabilities, codes = choice, np.zeros((n, 1, 0))
        elif coder.discrete:
            drawn = draw_positions(choice, self._rng, tuning.DRAWS_AMONG_MANY)
            probabilities, codes = np.ones((n, 1)), coder.codes(coder.labels[drawn])
        else:
            probabilities, codes = np.ones((n, 1)), coder.codes(choice)
        return probabilities, codes

    def rows(self, index: Array, weights: Array | None = None) -> Batch:
        """The rows `index` of the log."""
        return self.acting_in(self.log.rows(index), weights)

    def acting_in(self, rows: Batch, weights: Array | None = None) -> Batch:
        """Logged rows, with this policy's choices in their next states."""
        log, index = self.log, to_array(rows.index)
        choice = self.on_rows[index if log.states is None else log.states.following[index]]
        probabilities, codes = map(log.tensor, self.coded(choice))
        going = log.tensor(log.continuation(index))
        return replace(
            rows,
            weights=rows.weights if weights is None else log.tensor(weights),
            next=StateActions(rows.next.states, probabilities * going[:, None], codes),
        )


def draw_positions(probabilities: Array, rng: np.random.Generator, draws: int = 1) -> Array:
    """Stratified draws [n, draws] from each row of `probabilities` [n, k]."""
    points = (rng.random((len(probabilities), 1)) + np.arange(draws)) / draws
    totals = probabilities.cumsum(1)
    return (totals[:, None, :-1] <= (points * totals[:, -1:])[:, :, None]).sum(-1)
