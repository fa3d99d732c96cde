"""Add the step's number, the last few steps, or a memory of them all, to the state."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from specope.data import arrays, names, rowwise
from specope.data.arrays import Array
from specope.data.episodes import Episodes
from specope.data.errors import DataError
from specope.data.record import Log, TransitionRecord
from specope.data.rereading import check_count
from specope.data.rows import end_rows, episodes_of
from specope.data.tree import Tree, leaves, take, tree_map
from specope.support.advice import Option
from specope.support.extended import LOGGED_PART, as_logged

OPTIONS = ("add_step", "history")

_MOST_STEPS = 99
_MOST_ONE_HOT = 16
# What `known` says of an earlier step. No policy reaches a gap from a start state.
_LOGGED, _BEFORE_START, _GAP = 1, 0, -1


class Timeline(NamedTuple):
    """The rows of a log, episode by episode and each in order.

    Attributes:
        rows: The row at each position.
        elapsed: How many rows of its episode come before each position.
        started: Whether each position's episode is logged from its start.
    """

    rows: Array
    elapsed: Array
    started: Array

    @classmethod
    def of(cls, log: TransitionRecord) -> "Timeline":
        episodes = _in_order(log)
        rows = episodes.arranged(np.arange(len(log)))
        started = first_steps(log, rows[episodes.first]) == 0
        return cls(rows, rowwise.elapsed(episodes.first), started[rowwise.runs(episodes.first)])

    def before(self, after: Array) -> Array:
        """What held before each position, from what holds `after` it. It is 0 before the first."""
        return np.roll(after, 1, axis=0) * (self.elapsed > 0)[:, None]


def added_to(log: TransitionRecord) -> tuple[bool, int]:
    """The `add_step` and the `history` that a log's states have."""
    keys = () if as_logged(log.observations) is log.observations else log.observations
    return "step" in keys, sum(key.startswith("past_") for key in keys)


def has_past(log: TransitionRecord) -> bool:
    """Whether its states hold anything of the earlier steps."""
    keys = () if as_logged(log.observations) is log.observations else log.observations
    return any(key not in (LOGGED_PART, "step") for key in keys)


def first_steps(log: TransitionRecord, heads: Array) -> Array:
    """The step of each of `heads`, the first rows of episodes: 0 at a start, -1 if not known."""
    started = np.ones(len(heads), bool)
    if log.initial_episode is not None:
        started = np.isin(log.episode_id[heads], log.initial_episode)
    if log.steps is None or not started.any():
        return np.where(started, 0, -1)
    since = np.maximum(log.steps[heads] - log.steps[heads[started]].min(), -1)
    return since if log.initial_episode is None else np.where(started, 0, since)


def extend_states(log: TransitionRecord, add_step: Any = None, history: Any = None) -> None:
    """Make each observation of `log` a dict of itself and of what is added. See `Dataset`."""
    if add_step not in (None, True, False):
        raise DataError(f"`%s` is {add_step!r:.60}, but must be true or false.", Option("add_step"))
    if isinstance(history, str) and history == "auto":
        raise DataError(
            "`%s` learns from the log, so it is an option of the evaluation, and not of loading. "
            "Pass it to `evaluate_policy`, `compare_policies` or `prepare`, or give a number here.",
            Option("history", "auto"),
        )
    if history is not None and check_count(history, "history", 0) > _MOST_STEPS:
        raise DataError(f"`%s` is {history}, but may be at most {_MOST_STEPS}.", Option("history"))
    had_step, had = added_to(log)
    add_step = had_step if add_step is None else add_step
    history = had if history is None else history
    if (add_step, history) == (had_step, had):
        return
    _strip(log)
    if not add_step and not history:
        return

    episodes = _in_order(log)
    order = episodes.arranged(np.arange(len(log)))
    first = first_steps(log, order[episodes.first])[rowwise.runs(episodes.first)]
    elapsed, first = episodes.logged(rowwise.elapsed(episodes.first)), episodes.logged(first)
    position = episodes.logged(np.arange(len(log)))
    actions = _coded_actions(log)

    def past(back: int) -> Tree:
        """The step that lies `back` before each row. The episode's first stands in for none."""
        rows, there = order[position - np.minimum(back, elapsed)], elapsed >= back
        known = np.where(there, _LOGGED, np.where(first == 0, _BEFORE_START, _GAP))
        return {
            "action": actions[rows] * there[:, None],
            "known": known.astype(np.int8),
            "observation": tree_map(lambda leaf: arrays.gather(leaf, rows), log.observations),
        }

    def at_start(observations: Tree, known: int) -> dict[str, Tree]:
        n = len(leaves(observations)[0])
        none: dict[str, Tree] = {"action": np.zeros((n, actions.shape[1]), actions.dtype)}
        none |= {"known": np.full(n, known, np.int8), "observation": observations}
        return state(observations, [none] * history, np.full(n, known))

    def state(observations: Tree, earlier: list[Tree], step: Array) -> dict[str, Tree]:
        parts = {f"past_{back + 1:02}": part for back, part in enumerate(earlier)}
        return {LOGGED_PART: observations, **parts, **({"step": step} if add_step else {})}

    earlier = [past(back) for back in range(history + 1)] if history else []
    step = np.where(first < 0, _GAP, first + elapsed)
    now = state(log.observations, earlier[1:], step)
    log.next_observations = state(log.next_observations, earlier[:-1], step + (step >= 0))
    if (lost := log.unfollowed) is not None:
        # Such a step comes after the last usable row of its episode, if it has one.
        after = take(log.next_observations, end_rows(log)[lost.episode_id])
        alone, is_alone = at_start(lost.observations, _GAP), lost.episode_id < 0
        merged = tree_map(lambda a, b: np.where(is_alone, a.T, b.T).T, alone, after)
        log.unfollowed = lost._replace(observations=merged | {LOGGED_PART: lost.observations})
    log.initial_observations = at_start(log.initial_observations, _BEFORE_START)
    log.observations = now
    _name(log, add_step, history, actions.shape[1])


def with_memory(log: Log, key: str, after: Array, labels: Sequence[str]) -> Log:
    """A copy whose states have one more part, which is 0 in the first row of an episode.

    Args:
        after: That part of the next state, for each position of the log's `Timeline`.
        labels: The names of its columns.
    """
    timeline, log = Timeline.of(log), copy.copy(log)
    now, following = np.empty_like(after), np.empty_like(after)
    now[timeline.rows], following[timeline.rows] = timeline.before(after), after

    def joined(observations: Tree, part: Array | None = None) -> dict[str, Tree]:
        if part is None:
            part = np.zeros((len(leaves(observations)[0]), after.shape[1]), after.dtype)
        is_plain = as_logged(observations) is observations
        return {**({LOGGED_PART: observations} if is_plain else observations), key: part}

    if (lost := log.unfollowed) is not None:
        part = following[end_rows(log)[lost.episode_id]] * (lost.episode_id >= 0)[:, None]
        log.unfollowed = lost._replace(observations=joined(lost.observations, part))
    log.observations = joined(log.observations, now)
    log.next_observations = joined(log.next_observations, following)
    log.initial_observations = joined(log.initial_observations)
    if (known := log.observation_names) is not None:
        earlier = {name: part for name, part in log.observations.items() if name < key}
        place = names.width_of(earlier)
        log.observation_names = (*known[:place], *labels, *known[place:])
    return log


def without_additions(log: Log) -> Log:
    """A copy with the observations as they were logged."""
    _strip(log := copy.copy(log))
    return log


def as_starts(observations: Tree, like: Tree) -> Tree:
    """Logged observations as the first states of episodes, with any added parts that `like` has."""
    if as_logged(like) is like or as_logged(observations) is not observations:
        return observations
    n = len(leaves(observations)[0])

    def part(key: str, example: Tree) -> Tree:
        if key in (LOGGED_PART, "observation"):
            return observations
        if isinstance(example, dict):
            return {name: part(name, inner) for name, inner in example.items()}
        return np.zeros((n, *example.shape[1:]), example.dtype)

    return {key: part(key, example) for key, example in like.items()}


def _in_order(log: TransitionRecord) -> Episodes:
    episodes = episodes_of(log)
    if episodes.jumps(log.observations, log.next_observations).mean() > 0.5:
        raise DataError(
            "`add_step`, `history` and recurrent policies need the rows of each episode in order, "
            "but most next observations are not those of the following row. Sort the rows, or "
            "pass `%s`.",
            Option("n_envs"),
        )
    return episodes


def _strip(log: TransitionRecord) -> None:
    for name in ("observations", "next_observations", "initial_observations"):
        setattr(log, name, as_logged(getattr(log, name)))
    if (lost := log.unfollowed) is not None:
        log.unfollowed = lost._replace(observations=as_logged(lost.observations))
    if log.observation_names is not None:
        log.observation_names = kept = log.observation_names[: names.width_of(log.observations)]
        log.categories = {name: labels for name, labels in log.categories.items() if name in kept}


def _coded_actions(log: TransitionRecord) -> Array:
    if log.n_actions is None:
        return log.actions
    if log.n_actions > _MOST_ONE_HOT:
        return log.actions[:, None]
    return np.eye(log.n_actions, dtype=np.int8)[log.actions]


def _name(log: TransitionRecord, add_step: bool, history: int, action_width: int) -> None:
    if (logged_names := log.observation_names) is None:
        return
    columns, categories = list(logged_names), dict(log.categories)
    for back in range(1, history + 1):
        parts = [*(f"action[{i}]" for i in range(action_width)), "logged?", *logged_names]
        columns += [f"{name} ({back} back)" for name in parts]
        categories |= {f"{name} ({back} back)": labels for name, labels in log.categories.items()}
    log.observation_names = (*columns, *["(step)"] * add_step)
    log.categories = categories
