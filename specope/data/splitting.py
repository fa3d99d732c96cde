"""Take some of a log's episodes, or deal them all into parts at random."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from specope.data import arrays, rowwise, unfollowed
from specope.data.arrays import Array
from specope.data.chunking import flatten, n_rows
from specope.data.errors import DataError
from specope.data.record import Log, TransitionRecord
from specope.data.rows import with_rows
from specope.data.tree import concatenate, leaves, take
from specope.support.advice import Option

# Multiples of this fall more evenly on the unit circle than those of any other step.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def select_episodes(log: Log, episodes: Any) -> Log:
    """See `Dataset.select_episodes`."""
    wanted = np.unique(arrays.to_numbers(episodes, "episodes")).astype(np.int64)
    kept = wanted[wanted >= 0]
    if not len(kept) or kept[-1] >= log.n_episodes or wanted[0] < -1:
        raise DataError(f"`episodes` must list some of the numbers 0 to {log.n_episodes - 1}.")
    chosen, number = np.zeros(log.n_episodes + 1, bool), np.full(log.n_episodes + 1, -1)
    chosen[wanted], number[kept] = True, np.arange(len(kept))
    beside = leaves(log.observations)[0]
    rows = rowwise.flatnonzero(chosen[log.episode_id], beside=beside)

    part = with_rows(log, rows)
    part.episode_id = rowwise.take(number, part.episode_id, beside=beside)
    part._finished = log._finished[kept]
    if log.initial_episode is not None:
        starts = np.flatnonzero(chosen[log.initial_episode])
        if not len(starts):
            raise DataError("None of these episodes has a start state. Choose others too.")
        part.initial_observations = take(log.initial_observations, starts)
        part.initial_episode = number[log.initial_episode[starts]]
    part.unfollowed, part.n_dropped = None, 0
    if log.unfollowed is not None:
        lost = log.unfollowed.rows(chosen[log.unfollowed.episode_id])
        unfollowed.add(part, lost._replace(episode_id=number[lost.episode_id]))
        part.n_dropped = len(lost.rewards)
    return part


def check_share(share: Any) -> float:
    if not isinstance(share, numbers.Real) or not 0 < float(share) < 1:
        raise DataError(
            f"`share` is {share!r:.60}, but must lie strictly between 0 and 1. Pass 0.8 to put "
            "four fifths of the episodes in the first log."
        )
    return float(share)


@dataclass(frozen=True, eq=False)
class Partition:
    """The number of the part that holds each piece of a log.

    Attributes:
        episodes: For each episode.
        loose_starts: For each start state whose episode has no usable row.
        loose_steps: For each unfollowed step whose episode has none.
    """

    episodes: Array
    loose_starts: Array
    loose_steps: Array

    @classmethod
    def of(cls, log: TransitionRecord, fractions: Sequence[float], seed: int) -> Self:
        """Parts with about these `fractions` of the episodes, and each with a start state."""
        if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
            raise DataError(
                f"`%s` is {seed!r:.60}, but must be a whole number from 0 up.", Option("seed")
            )
        rng, edges = np.random.default_rng([seed, 7]), np.cumsum(fractions)[:-1]
        every, initial = np.arange(log.n_episodes), log.initial_episode
        started = every if initial is None else np.unique(initial[initial >= 0])
        if len(started) < len(fractions):
            raise DataError(_too_few(log, len(started), len(fractions)))
        episodes = np.empty(log.n_episodes, np.int64)
        # Pieces that have lost their start are dealt apart, so that no part has only those.
        for group, least in ((started, 1), (np.setdiff1d(every, started), 0)):
            n, before = len(group), least * np.arange(1, len(fractions))
            cuts = np.rint(edges * n).clip(before, n - before[::-1])
            sizes = np.diff(np.r_[0, cuts, n]).astype(np.int64)
            episodes[rng.permutation(group)] = np.repeat(np.arange(len(fractions)), sizes)
        starts, steps = (np.searchsorted(edges, draws) for draws in _loose_draws(log, rng))
        return cls(episodes, starts, steps)

    def select(self, select_episodes: Callable[[Array], Log], parts: Sequence[int]) -> Log:
        """The log of some `parts`, given the whole log's `select_episodes`."""
        log = select_episodes(np.r_[-1, np.flatnonzero(np.isin(self.episodes, parts))])

        def kept(episode_id: Array, loose: Array) -> Array:
            keep = episode_id >= 0
            keep[~keep] = np.isin(loose, parts)
            return np.flatnonzero(keep)

        if log.initial_episode is not None and len(self.loose_starts):
            starts = kept(log.initial_episode, self.loose_starts)
            log.initial_observations = take(log.initial_observations, starts)
            log.initial_episode = log.initial_episode[starts]
        if log.unfollowed is not None and len(self.loose_steps):
            steps = kept(log.unfollowed.episode_id, self.loose_steps)
            log.unfollowed = log.unfollowed.rows(steps) if len(steps) else None
            log.n_dropped = len(steps)
        return log


def _too_few(log: TransitionRecord, started: int, parts: int) -> str:
    which = "" if started == log.n_episodes else " whose start is logged"
    has = "a single episode" if started == 1 else f"{started} episodes"
    return (
        f"The log has {has}{which}, too few for {parts} parts of whole episodes. Log more, or "
        "mark where they end with `episode_id`, `terminated` or `truncated`."
    )


def _loose_draws(log: TransitionRecord, rng: np.random.Generator) -> list[Array]:
    """A uniform draw for each start, and each unfollowed step, whose episode has no usable row.

    Such an episode is one start and one step in the same state. So the draws of a state's starts
    equal those of its steps, in turn, and both go to the same part.
    """
    starts = steps = take(log.initial_observations, slice(0))
    if log.initial_episode is not None:
        starts = take(log.initial_observations, np.flatnonzero(log.initial_episode < 0))
    if (lost := log.unfollowed) is not None:
        steps = take(lost.observations, np.flatnonzero(lost.episode_id < 0))
    both = concatenate([starts, steps])
    states = np.unique(flatten(leaves(both), n_rows(both)), axis=0, return_inverse=True)[1].ravel()
    first_draws, draws = rng.random(len(states)), []
    for ids in np.split(states, [n_rows(starts)]):
        order = np.argsort(ids, kind="stable")
        turns = np.empty(len(ids))
        turns[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
        draws.append((first_draws[ids] + _GOLDEN_RATIO * turns) % 1)
    return draws
