"""Sequences of dm_env time steps, with the actions that were taken between them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.errors import DataError
from specope.data.formats.rlds import DISCOUNTS
from specope.data.observations import to_tree
from specope.data.spool import Collector, Fields
from specope.support.advice import Option

_FIRST, _LAST = 0, 2
_TAKEN_THERE = (
    "There is an action for every time step, so each was read as the one taken at that step. If "
    "it is the one that led there, put None beside each first step."
)
_NO_LAST = (
    "Some episodes have no last time step, so they were read as cut off. If they did end, their "
    "final reward is missing: log the last time step too."
)


def is_time_step(item: Any) -> bool:
    """Whether this looks like a `dm_env.TimeStep`."""
    return all(hasattr(item, name) for name in ("step_type", "reward", "discount", "observation"))


def holds_time_steps(item: Any, depth: int = 3) -> bool:
    """Whether this is a time step, or pairs or episodes that begin with one."""
    if is_time_step(item):
        return True
    is_open = depth > 0 and isinstance(item, list | tuple)
    return is_open and any(holds_time_steps(part, depth - 1) for part in item[:2])


def read(source: Iterable[Any], *, actions: Iterable[Any] | None = None) -> Fields:
    """Read time steps and `actions`, the pair of both, pairs of one each, or a list of those.

    There is an action for each step that is not last, or one for each step. In the second case
    it is the action taken at that step, unless the first steps have None or the pairs are written
    (action, time step): then it is the action that led there.
    """
    collector = Collector()
    _add(collector, list(source), None if actions is None else list(actions))
    return collector.finish()


def _add(collector: Collector, items: Sequence[Any], actions: Sequence[Any] | None) -> None:
    if not len(items):
        return
    if actions is not None:
        if is_time_step(items[0]):
            _add_stream(collector, items, actions)
            return
        if len(items) != len(actions):
            raise DataError(f"There are {len(items)} episodes but {len(actions)} lists of actions.")
        for episode, taken in zip(items, actions, strict=True):
            _add(collector, list(episode), list(taken))
    elif is_time_step(items[0]) and all(map(is_time_step, items)):
        raise DataError(
            "Time steps hold no actions. Pass them too, as the option `%s`.", Option("actions")
        )
    elif len(items) == 2 and not holds_time_steps(items[1]):
        _add(collector, list(items[0]), list(items[1]))
    elif (pairs := _unzip(items)) is not None:
        _add_stream(collector, *pairs)
    else:
        for episode in items:
            _add(collector, list(episode), None)


def _unzip(items: Sequence[Any]) -> tuple[list[Any], list[Any], bool] | None:
    """The steps and actions of a sequence of pairs, and whether each action comes first."""
    pairs = [(item, None) if is_time_step(item) else tuple(item)[:2] for item in items]
    if not all(len(pair) == 2 and sum(map(is_time_step, pair)) == 1 for pair in pairs):
        return None
    ordered = [pair if is_time_step(pair[0]) else pair[::-1] for pair in pairs]
    leads = any(is_time_step(pair[1]) for pair in pairs)
    return [step for step, _ in ordered], [action for _, action in ordered], leads


def _add_stream(
    collector: Collector, steps: Sequence[Any], actions: Sequence[Any], leads: bool = False
) -> None:
    kinds = np.array([int(step.step_type) for step in steps])
    moves = np.flatnonzero((kinds[:-1] != _LAST) & (kinds[1:] != _FIRST))
    if len(actions) == len(steps):
        lag = int(leads or actions[0] is None)
        if not lag and not any(action is None for action in actions):
            collector.note(_TAKEN_THERE)
        taken = [actions[i + lag] for i in moves.tolist()]
    elif len(actions) == len(moves):
        taken = list(actions)
    elif len(actions) == len(steps) - 1:
        taken = [actions[i] for i in moves.tolist()]
    elif len(actions) == (kinds != _LAST).sum():
        taken = [actions[i] for i in np.cumsum(kinds != _LAST)[moves] - 1]
    else:
        raise DataError(
            f"There are {len(actions)} `actions` for {len(steps)} time steps. Give one for each "
            f"of the {len(moves)} transitions, or one for each time step."
        )
    if ((kinds[:-1] != _LAST) & (kinds[1:] == _FIRST)).any():
        collector.note(_NO_LAST)
    heads = np.setdiff1d(np.arange(len(steps)), moves + 1)
    for number, (start, stop) in enumerate(zip(heads, [*heads[1:], len(steps)], strict=True)):
        episode = steps[start:stop]
        discounts = [1 if step.discount is None else step.discount for step in episode[1:]]
        ended = bool(discounts) and kinds[stop - 1] == _LAST and discounts[-1] == 0
        if any(discount != 1 for discount in discounts[: -1 if ended else None]):
            collector.note(DISCOUNTS)
        collector.add(
            to_tree([step.observation for step in episode], "observation", len(episode)),
            to_tree(taken[start - number : stop - number - 1], "actions", len(episode) - 1),
            arrays.to_numbers([step.reward for step in episode[1:]], "rewards"),
            ended,
            is_start=kinds[start] == _FIRST,
        )
