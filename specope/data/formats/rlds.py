"""What RLDS steps mean, and RLDS episodes in memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from specope.data import arrays, chunking
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.formats import common, tfds_copies
from specope.data.further import column_names
from specope.data.limits import check_depth
from specope.data.record import FURTHER_COLUMNS, OPTIONAL_COLUMNS
from specope.data.spaces import kind_of
from specope.data.spool import Collector, Fields
from specope.data.tree import Tree, take, tree_map
from specope.support.advice import Advice, Option

Steps = dict[str, Any]
"""Consecutive steps: an array for each path, or None for a field that is not numbers."""

# How many steps after its observation the action and the reward of a transition are stored.
_LAGS = {"SAR": (0, 0), "ARS": (1, 1), "RSA": (0, 1)}
_CODES = {2: "SAR", 3: "ARS", 4: "RSA"}
_MARKS = ("is_first", "is_last", "is_terminal", "discount", "alignment")
_COMPOUND = ("Dict", "Tuple")
INVALID = ("invalid", "episode_metadata/invalid")


@dataclass(frozen=True)
class Layout:
    """Where a transition's parts are among the fields of a step.

    Attributes:
        observations: A path, such as "observation/state", or several, which give a dict.
        actions: A path, or several, which are joined into one vector in that order.
        rewards: A path.
        alignment: The order of state, action and reward within a step: "SAR", "ARS" or "RSA".
            By default the steps' own `alignment` field, or else "SAR".
        use_last_step: Whether a last step holds a real action and reward, not filler.
        propensities: The path of the logged action's probability. Anything else is not read here.
        steps: The path of a step's number.
        times: The path of a step's time.
        instruments: The paths of what moved the action.
        outcomes: The paths of further outcomes, which are aligned as the reward is.
        action_space: With a Dict or Tuple space, the action may have parts.
        initial_observations: The start states, if the caller knows them.
    """

    observations: str | Sequence[str] = "observation"
    actions: str | Sequence[str] = "action"
    rewards: str = "reward"
    alignment: str | None = None
    use_last_step: bool = False
    propensities: Any = None
    steps: str | None = None
    times: str | None = None
    instruments: Any = None
    outcomes: Any = None
    action_space: Any = None
    initial_observations: Any = None

    @property
    def observed(self) -> tuple[str, ...]:
        """The paths that make up the observation."""
        return (self.observations,) if isinstance(self.observations, str) else (*self.observations,)

    @property
    def acted(self) -> tuple[str, ...]:
        """The paths that make up the action."""
        return (self.actions,) if isinstance(self.actions, str) else (*self.actions,)

    @property
    def columns(self) -> dict[str, str]:
        """The path of each optional column of `Dataset` that the steps hold."""
        paths = {name: getattr(self, name) for name in OPTIONAL_COLUMNS}
        return {name: path for name, path in paths.items() if isinstance(path, str)}

    @property
    def further(self) -> dict[str, dict[str, str]]:
        """For the instruments and the outcomes, the path of each name."""
        return {name: column_names(getattr(self, name)) or {} for name in FURTHER_COLUMNS}

    @property
    def beside(self) -> list[tuple[str, str]]:
        """The option and the path of every field that is read beside the transitions."""
        more = [(option, path) for option, paths in self.further.items() for path in paths.values()]
        return [*self.columns.items(), *more]

    def wants(self, path: str) -> bool:
        """Whether the field at `path` is needed."""
        beside = (root for _, root in self.beside)
        return _is_under(path, *self.observed, *self.acted, self.rewards, *beside, *_MARKS)

    def check(self, paths: Iterable[str]) -> None:
        """Refuse steps that lack a needed field."""
        paths = list(paths)
        if not self.observed or not self.acted:
            raise DataError(f"`observations` and `actions` must each name some of {paths[:30]}.")
        needed = [("observations", path) for path in self.observed]
        needed += [("actions", path) for path in self.acted]
        is_compound = self.action_space is not None and kind_of(self.action_space) in _COMPOUND
        for option, root in [*needed, ("rewards", self.rewards), *self.beside]:
            parts = [path for path in paths if _is_under(path, root)]
            if not parts:
                raise DataError(
                    f"The steps have no field `{root}`; choose among {paths[:30]} with the option "
                    f"`{option}`."
                )
            if parts == [root] or option == "observations":
                continue
            if option != "actions":
                raise DataError(
                    f"`{root}` has the parts {parts[:30]}; choose one with the option `{option}`."
                )
            if not (is_compound and root == self.actions):
                raise DataError(
                    f"The action has the parts {parts[:30]}. List them in the option `%s` to join "
                    "them into one vector in that order, or pass a Dict `%s` to keep them apart.",
                    Option("actions"),
                    Option("action_space"),
                )


def _is_under(path: str, *roots: str) -> bool:
    return any(f"{path}/".startswith(f"{root}/") for root in roots)


def observations_of(steps: Steps, layout: Layout) -> Tree:
    """The observation of each step, without the parts that are not numbers."""
    numbers = {path: leaf for path, leaf in steps.items() if leaf is not None}
    if isinstance(layout.observations, str):
        return common.nest(numbers, layout.observations)
    return {
        path.removeprefix("observation/"): common.nest(numbers, path) for path in layout.observed
    }


def actions_of(steps: Steps, layout: Layout, rows: slice) -> Tree:
    """The actions of some steps."""
    if isinstance(layout.actions, str):
        return tree_map(_present, take(common.nest(steps, layout.actions), rows))
    parts = [_present(steps[path][rows]) for path in layout.acted]
    if len(parts) == 1:
        return parts[0]
    dtype = np.result_type(np.float32, *(part.dtype for part in parts if part.dtype.kind == "f"))
    return chunking.flatten(parts, len(parts[0]), dtype.type)


def _note_unusable(steps: Steps, layout: Layout, collector: Collector) -> None:
    needed = (layout.rewards, *layout.observed, *(path for _, path in layout.beside))
    for path in sorted(path for path, leaf in steps.items() if leaf is None):
        if path in needed or _is_under(path, *layout.acted):
            raise DataError(f"`{path}` is not numbers of a fixed shape; choose another field.")
        collector.note(common.left_out(path))


def _lags(steps: Steps, layout: Layout) -> tuple[int, int]:
    name = layout.alignment
    if name is None:
        name = _CODES.get(int(steps["alignment"].flat[0])) if "alignment" in steps else "SAR"
    if str(name).upper() not in _LAGS:
        raise DataError(
            "The order of state, action and reward in a step is unknown; set the option `%s` to "
            f"one of {list(_LAGS)}.",
            Option("alignment"),
        )
    return _LAGS[str(name).upper()]


def add_steps(collector: Collector, steps: Steps, layout: Layout) -> None:
    """Add the transitions of consecutive steps, which may span several episodes."""
    lengths = {len(leaf) for leaf in steps.values() if leaf is not None}
    if len(lengths) > 1:
        raise DataError(f"The fields of an episode differ in length: {sorted(lengths)}.")
    n = max(lengths, default=0)
    if not n:
        return
    _note_unusable(steps, layout, collector)
    observations = observations_of(steps, layout)
    action_lag, reward_lag = _lags(steps, layout)
    rewards = steps[layout.rewards]
    first, last, terminal = (arrays.to_flags(steps.get(key), key, n) for key in _MARKS[:3])
    discounts = np.ma.filled(steps.get("discount", np.ones(n)), 1).reshape(n, -1)[:, 0]
    first[0] |= "is_first" not in steps
    if not {"is_terminal", "discount"} & steps.keys():
        collector.note(_NO_TERMINALS)

    for start, stop in pairwise([0, *np.flatnonzero(first[1:] | last[:-1]) + 1, n]):
        is_start = bool(first[start])
        if terminal[start : stop - 1].any():
            stop = start + int(terminal[start:stop].argmax()) + 1
            collector.note(_AFTER_TERMINAL)
        reward_rows = slice(start + reward_lag, stop - 1 + reward_lag)
        ended = terminal[stop - 1]
        if "is_terminal" not in steps and stop - start > 1:
            ended = discounts[reward_rows][-1] == 0
        inner = discounts[reward_rows][: -1 if ended else None]
        if (inner != 1).any():
            collector.note(DISCOUNTS)
        has_final = bool(reward_lag or not layout.use_last_step)
        if not has_final:
            reward_rows = slice(start, stop)
        elif ended and not reward_lag and np.any(np.abs(rewards[stop - 1]) > 0):
            collector.note(_LAST_REWARD)
        taken = slice(start + action_lag, reward_rows.stop - reward_lag + action_lag)
        seen = slice(start, stop - has_final)
        more: dict[str, Tree] = {
            name: _present(steps[path][taken if name == "propensities" else seen])
            for name, path in layout.columns.items()
        }
        for option, rows in (("instruments", taken), ("outcomes", reward_rows)):
            more[option] = {k: _present(steps[p][rows]) for k, p in layout.further[option].items()}
        collector.add(
            tree_map(_present, take(observations, slice(start, stop))),
            actions_of(steps, layout, taken),
            _present(rewards[reward_rows]),
            ended,
            has_final=has_final,
            is_start=is_start,
            **more,
        )


_NO_TERMINALS = (
    "The steps have neither `is_terminal` nor `discount`, so every episode was read as cut off "
    "while the task went on."
)
_AFTER_TERMINAL = "Some episodes go on after a terminal step; those steps were left out."
DISCOUNTS = (
    "Some steps that do not terminate have a `discount` other than 1. It was not applied: only "
    "`gamma` discounts the rewards."
)
_LAST_REWARD = Advice(
    "Some terminal last steps carry a reward, which RLDS defines as filler, so it was not counted. "
    "If it is real, load the log with `%s`.",
    Option("use_last_step", True),
)


def _paths(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of a step, or of a batch of steps."""
    check_depth(name.count("/"), name)
    if isinstance(value, tuple):
        value = {f"_index_{i}": part for i, part in enumerate(value)}
    if not isinstance(value, Mapping):
        yield name, value
        return
    for key, part in value.items():
        yield from _paths(part, f"{name}/{key}" if name else str(key))


def _numbers(value: Any, name: str) -> Array | None:
    """A column, masked where it holds None, as a last step may in place of its action."""
    absent = [row is None for row in value] if isinstance(value, list) else []
    if any(absent):
        filler = np.zeros_like(next((row for row in value if row is not None), 0))
        value = [filler if row is None else row for row in value]
    array = arrays.to_numpy(value, name)
    if array.dtype.kind not in "biuf":
        return None
    if not any(absent):
        return array.copy()  # A generator may reuse its buffers.
    masked = np.ma.array(array)
    masked[np.array(absent)] = np.ma.masked
    return masked


def _present(values: Array) -> Array:
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if np.ma.is_masked(values):
        raise DataError(
            "A step has None for an observation, action or reward that a transition needs. Fill it "
            "in, or set the option `%s` if the steps are in another order.",
            Option("alignment"),
        )
    return values.data


def _batched(steps: Any, layout: Layout) -> Steps:
    """The needed fields of steps given as a `tf.data.Dataset`, a sequence or columns."""
    if hasattr(steps, "element_spec") and hasattr(steps, "batch"):
        layout.check(dict(_paths(steps.element_spec)))
        batches = [dict(_paths(batch)) for batch in steps.batch(4096)]
        wanted = filter(layout.wants, batches[0] if batches else ())
        columns = {path: np.concatenate([batch[path] for batch in batches]) for path in wanted}
    elif isinstance(steps, Mapping):
        columns = dict(_paths(steps))
        layout.check(columns)
    else:
        rows = [dict(_paths(step)) for step in steps]
        if not rows:
            return {}
        paths = dict.fromkeys(path for row in rows for path in row)
        layout.check(paths)
        columns = {path: [row.get(path) for row in rows] for path in paths}  # type: ignore[misc]
    return {path: _numbers(leaf, path) for path, leaf in columns.items() if layout.wants(path)}


def finish(collector: Collector, layout: Layout, n_invalid: int, name: str = "") -> Fields:
    """The fields of a log called `name`, of which `n_invalid` episodes were passed over."""
    if n_invalid:
        collector.note(f"{n_invalid:,} episode(s) are flagged `invalid`, and were left out.")
    try:
        fields = collector.finish()
    except DataError as error:
        if n_invalid:
            raise DataError(
                f"{error} {n_invalid:,} episode(s) are flagged `invalid`.", quoting=error
            ) from None
        raise
    return tfds_copies.correct(fields, name, knows_starts=layout.initial_observations is not None)


def read_episodes(episodes: Iterable[Any], layout: Layout) -> Fields:
    """Read episodes: each a dict with `steps`, or the steps themselves."""
    collector, n_invalid = Collector(), 0
    for episode in episodes:
        is_wrapped = isinstance(episode, Mapping) and "steps" in episode
        about = dict(_paths({**episode, "steps": None})) if is_wrapped else {}
        if any(arrays.to_numpy(about[key], key).any() for key in INVALID if key in about):
            n_invalid += 1
            continue
        add_steps(collector, _batched(episode["steps"] if is_wrapped else episode, layout), layout)
    return finish(collector, layout, n_invalid)
