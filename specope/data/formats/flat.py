"""Flat arrays by name, as in D4RL, d3rlpy 1.x, npz archives and plain dicts."""

import difflib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from specope.data import arrays, further, rowwise
from specope.data.arrays import Array
from specope.data.episodes import find_episodes, to_ids
from specope.data.errors import DataError
from specope.data.formats import common, goal_flags
from specope.data.observations import to_tree
from specope.data.record import FURTHER_COLUMNS, NAMING, OPTIONAL_COLUMNS, TransitionRecord
from specope.data.spool import Fields, TreeSpool
from specope.data.tree import take
from specope.support.advice import Advice, Option

EXTRAS = "specope"

_FURTHER = (*FURTHER_COLUMNS, "action_features")
_NAMES = {
    "observations": "observation obs states state",
    "next_observations": "next_observation next_obs obs_next next_states next_state",
    "actions": "action act acts",
    "rewards": "reward rew rews",
    "terminated": "terminals terminal terminations termination terminateds",
    "truncated": "timeouts timeout time_outs truncations truncation truncateds episode_terminals",
    "done": "dones",
    "episode_id": "episode_ids episode episode_index trajectory_id traj_id",
    "is_first": "episode_starts",
    "steps": "step timestep",
    "initial_observations": "initial_states initial_obs",
    "initial_episode": "",
    "action_space": "",
    "notes": "",
    "propensities": "propensity pscore action_prob",
    "times": "",
    "unfollowed": "",
    **dict.fromkeys((*NAMING, *_FURTHER), ""),
    EXTRAS: "",
}
_FIELD = {name: field for field, names in _NAMES.items() for name in (field, *names.split())}
_FLAG_LIKE = re.compile("termin|trunc|time_?out|done|is_last|discount|mask", re.IGNORECASE)
_REQUIRED = ("observations", "actions", "rewards")


def field_of(name: Any) -> str | None:
    """The field that a name, or the root of a path, stands for, if it is one that is read."""
    return _FIELD.get(str(name).split("/")[0].lower())


def _match(names: Iterable[str]) -> dict[str, str]:
    """The stored name of each field."""
    roots = list(dict.fromkeys(name.split("/")[0] for name in names))
    found: dict[str, str] = {}
    for root in filter(field_of, roots):
        field = _FIELD[root.lower()]
        if found.setdefault(field, root) != root:
            raise DataError(f"Both `{found[field]}` and `{root}` could be the {field}. Keep one.")
    absent = [name for name, field in _FIELD.items() if field not in found and len(name) > 7]
    absent = [
        name for name in absent if _FIELD[name] not in (*NAMING, *OPTIONAL_COLUMNS, *_FURTHER)
    ]
    for root in roots:
        # A misspelt flag that went unread would change the estimate without a word.
        close = not field_of(root) and difflib.get_close_matches(root.lower(), absent, 1, 0.9)
        if close:
            raise DataError(f"`{root}` is not a known field. Rename it `{_FIELD[close[0]]}`.")
    missing = [f"`{field}`" for field in _REQUIRED if field not in found]
    if missing:
        raise DataError(
            f"The log has no {' or '.join(missing)}, only {roots[:20]}. It needs `observations`, "
            "`actions` and `rewards`."
        )
    return found


def read(
    names: Iterable[str],
    load: Callable[[str], Any],
    *,
    episodes_end: str | None = None,
    time_limit: int | None = None,
    float_labels: bool = True,
    propensities: str | None = None,
    instruments: Any = None,
    outcomes: Any = None,
) -> Fields:
    """Load the known fields among the paths `names`, and no others.

    Args:
        names: Paths such as `rewards` and `observations/goal`.
        load: Gives the value at a path.
        episodes_end: "terminated" or "truncated": what an ending is where no flag tells which.
        time_limit: The time limit of a log that does not mark its time-outs.
        float_labels: Whether a column of whole floats is discrete actions.
        propensities: The path of the propensities. One with `log_p` in it holds their logarithms.
        instruments: The paths of the instruments.
        outcomes: The paths of further outcomes.
    """
    if episodes_end not in (None, "terminated", "truncated"):
        raise DataError(
            f'`%s` is {episodes_end!r}, not "terminated" or "truncated".', Option("episodes_end")
        )
    names = list(names)
    fields = {}
    for field, root in _match(names).items():
        flat = {name: load(name) for name in names if name.split("/")[0] == root}
        fields[field] = common.nest(flat, root)
    fields = {
        field: value for field, value in fields.items() if value is not None or field in _REQUIRED
    }
    if propensities is not None:
        if propensities not in names:
            raise DataError(
                f"`propensities` is {propensities!r:.60}, but the log has {names[:30]}."
            )
        numbers = arrays.to_numbers(load(propensities), propensities)
        is_log = re.search("log_?p", propensities, re.IGNORECASE)
        fields["propensities"] = np.exp(numbers, dtype=np.float64) if is_log else numbers
    if isinstance(fields.get("outcomes"), np.ndarray):
        del fields["outcomes"]  # With no names, it is something else, such as who won each game.
    for option, value in (("instruments", instruments), ("outcomes", outcomes)):
        if paths := further.column_names(value):
            common.check_paths({option: list(paths.values())}, names)
            fields[option] = {name: load(path) for name, path in paths.items()}
    if isinstance(fields.get("notes"), str):
        fields["notes"] = (fields["notes"],)
    if EXTRAS in fields:
        fields |= common.read_extras(json.loads(fields.pop(EXTRAS).tobytes()))
    elif float_labels and "action_space" not in fields:
        fields["float_labels"] = True
    n = len(arrays.column(arrays.to_numbers(fields["rewards"], "rewards"), "rewards"))
    if time_limit is not None and n:
        _mark_time_limit(fields, n, time_limit)
    if episodes_end and n and not {"done", "terminated"} & set(fields):
        fields["done"] = _last_rows(fields, n)
    if "done" in fields:
        _split_done(fields, n, episodes_end)
    for name in ("steps", "times"):
        if name in fields and not _is_clock(fields[name], n, whole=name == "steps"):
            del fields[name]
    if "steps" in fields and n:
        _check_order(fields, n)
    marks = {"truncated", "episode_id", "is_first", "next_observations"}
    if "terminated" in fields and float_labels and not marks & set(fields):
        fields["notes"] = (*fields.get("notes", ()), _NO_TIMEOUTS)
    for name in names:
        if _FLAG_LIKE.search(name) and "/" not in name and not field_of(name):
            note = (
                f"`{name}` was not read. If it marks endings, name it `terminated` or `truncated`."
            )
            fields["notes"] = (*fields.get("notes", ()), note)
    return goal_flags.find_starts(fields) if {"terminals", "timeouts"} <= set(names) else fields


_NO_TIMEOUTS = Advice(
    "The log marks no time-outs, so episodes were taken to end only where it marks a terminal. If "
    "the task had a time limit, pass it as `%s`.",
    Option("time_limit"),
)


def _last_rows(fields: Fields, n: int) -> Array:
    never = np.zeros(n, bool)
    ids = to_ids(fields["episode_id"], n) if "episode_id" in fields else None
    is_first = arrays.to_flags(fields.get("is_first"), "is_first", n)
    episodes = find_episodes(never, never, ids, is_first, True)
    return episodes.logged(episodes.last)


def _mark_time_limit(fields: Fields, n: int, limit: int) -> None:
    if not isinstance(limit, int | np.integer) or limit < 1:
        raise DataError(f"`%s` is {limit!r}, but must be a positive integer.", Option("time_limit"))
    flags = {key: arrays.to_flags(fields.get(key), key, n) for key in ("terminated", "truncated")}
    ended = flags["terminated"] | arrays.to_flags(fields.get("done"), "done", n)
    ids = to_ids(fields["episode_id"], n) if "episode_id" in fields else None
    is_first = arrays.to_flags(fields.get("is_first"), "is_first", n)
    episodes = find_episodes(ended, flags["truncated"], ids, is_first, True)
    timed_out = rowwise.apply(lambda step: (step + 1) % limit == 0, rowwise.elapsed(episodes.first))
    fields["truncated"] = flags["truncated"] | episodes.logged(timed_out)


def _split_done(fields: Fields, n: int, meaning: str | None) -> None:
    done = arrays.to_flags(fields.pop("done"), "done", n)
    truncated = arrays.to_flags(fields.get("truncated"), "truncated", n)
    if "terminated" in fields or meaning == "truncated":
        fields["truncated"] = done | truncated
    elif "truncated" in fields or meaning or not done.any():
        fields["terminated"] = done & ~truncated
    else:
        raise DataError(
            "The log has a lone `done` flag, which may hide time-outs among the true endings. Pass "
            "`%s` if all are true endings, `%s` if none is, or the number of steps at which "
            "episodes time out as `%s`.",
            Option("episodes_end", "terminated"),
            Option("episodes_end", "truncated"),
            Option("time_limit"),
        )


def _is_clock(value: Any, n: int, *, whole: bool) -> bool:
    """Other things go by these names too, such as the length of a run."""
    column = arrays.to_numpy(value, "step")
    if (
        column.size != n
        or column.dtype.kind not in ("iuf" if whole else "iufMm")
        or not column.ndim
    ):
        return False
    return not whole or arrays.first_fraction(column) is None


def _check_order(fields: Fields, n: int) -> None:
    """Rows out of step order would give wrong successors and wrong start states."""
    step = arrays.to_numpy(fields["steps"], "step")
    if "episode_id" not in fields:
        return
    never = np.zeros(n, bool)
    episodes = find_episodes(never, never, to_ids(fields["episode_id"], n), None, True)
    step = step.reshape(n)
    ended = [arrays.to_flags(fields.get(key), key, n) for key in ("terminated", "truncated")]
    backwards = (rowwise.take(step, episodes.successors()) < step) & ~ended[0] & ~ended[1]
    if backwards.any():
        raise DataError(
            f"`step` goes backwards after row {backwards.argmax()}. Sort the rows by episode and "
            "step."
        )


def read_mapping(
    source: Mapping[Any, Any],
    *,
    episodes_end: str | None = None,
    time_limit: int | None = None,
    propensities: str | None = None,
    instruments: Any = None,
    outcomes: Any = None,
) -> Fields:
    """A dict of the arguments of `Dataset`, or of the same arrays under their other names."""
    stored = {str(key): key for key in source}
    return read(
        stored,
        lambda name: source[stored[name]],
        episodes_end=episodes_end,
        time_limit=time_limit,
        propensities=propensities,
        instruments=instruments,
        outcomes=outcomes,
        float_labels=any(_FIELD.get(name, name) != name for name in stored),
    )


def read_trajectories(
    episodes: Iterable[Mapping[str, Any]],
    *,
    episodes_end: str | None = None,
    time_limit: int | None = None,
    propensities: str | None = None,
    instruments: Any = None,
    outcomes: Any = None,
) -> Fields:
    """A sequence with one such dict for each episode, of T steps and T or T + 1 observations."""
    named = {"instruments": instruments, "outcomes": outcomes}
    paths = [p for value in named.values() for p in (further.column_names(value) or {}).values()]
    spool = TreeSpool("episode")
    for number, episode in enumerate(episodes):
        names = _match(map(str, episode))
        if propensities is not None and propensities in episode:
            names.pop("propensities", None)
            names[propensities] = propensities
        names |= {path: path for path in paths if path in episode and not field_of(path)}
        n = len(arrays.column(arrays.to_numbers(episode[names["rewards"]], "rewards"), "rewards"))
        kept = [field for field in names if field not in ("episode_id", "steps", "times")]
        block = {field: episode[names[field]] for field in kept}
        if "next_observations" not in block:
            with suppress(DataError):  # It fits only if the final observation is stored too.
                states = to_tree(block["observations"], "observations", n + 1)
                block["observations"] = take(states, slice(n))
                block["next_observations"] = take(states, slice(1, None))
        block = {field: to_tree(value, field, n) for field, value in block.items()}
        spool.append(block | {"episode_id": np.full(n, number)})
    return read_mapping(
        spool.finish(),
        episodes_end=episodes_end,
        time_limit=time_limit,
        propensities=propensities,
        **named,
    )


def to_arrays(dataset: TransitionRecord, **renamed: str) -> dict[str, Array]:
    """The arrays, by path, from which `read` gives the same dataset."""
    names = ["observations", "actions", "rewards", "next_observations", "terminated", "truncated"]
    names += ["episode_id", "initial_observations", "initial_episode", *OPTIONAL_COLUMNS, *_FURTHER]
    found = {name: getattr(dataset, name) for name in names} | {"actions": dataset.logged_actions()}
    if (lost := dataset.logged_unfollowed()) is not None:
        found["unfollowed"] = {k: v for k, v in lost._asdict().items() if v is not None}
    extras = json.dumps(common.extras(dataset)).encode()
    result: dict[str, Array] = {EXTRAS: np.frombuffer(extras, np.uint8)}
    for name, tree in found.items():
        if tree is not None:
            result |= common.flatten(tree, renamed.get(name, name))
    return result
