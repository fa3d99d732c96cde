"""Arrays that are stored by path, such as `obs/goal`, and which field of a log each one is."""

import difflib
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data import arrays, further
from specope.data.errors import DataError
from specope.data.formats import common
from specope.data.record import FURTHER_COLUMNS, NAMING, OPTIONAL_COLUMNS
from specope.data.spool import Fields
from specope.data.tree import Tree
from specope.support.advice import Option

EXTRAS = "specope"
FURTHER = (*FURTHER_COLUMNS, "action_features")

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
    **dict.fromkeys((*NAMING, *FURTHER), ""),
    EXTRAS: "",
}
FIELD = {name: field for field, names in _NAMES.items() for name in (field, *names.split())}
_FLAG_LIKE = re.compile("termin|trunc|time_?out|done|is_last|discount|mask", re.IGNORECASE)
_REQUIRED = ("observations", "actions", "rewards")
_MAPPED = (*_REQUIRED, "next_observations", "terminated", "truncated", "episode_id")


@dataclass(frozen=True)
class Layout:
    """Where a log keeps the fields that have no usual name, and what its endings mean.

    Attributes:
        observations: A path, or several, which give a dict. So do the six options after it.
        rewards: The fields that are not named are looked for beside it.
        propensities: A path. One with `log_p` in it holds their logarithms.
        instruments: Paths.
        outcomes: Paths.
        episodes_end: "terminated" or "truncated": what an ending is where no flag tells which.
        time_limit: The time limit of a log that does not mark its time-outs.
    """

    observations: str | Sequence[str] | None = None
    next_observations: str | Sequence[str] | None = None
    actions: str | Sequence[str] | None = None
    rewards: str | None = None
    terminated: str | None = None
    truncated: str | None = None
    episode_id: str | None = None
    propensities: str | None = None
    instruments: Any = None
    outcomes: Any = None
    episodes_end: str | None = None
    time_limit: int | None = None

    def __post_init__(self) -> None:
        if self.episodes_end not in (None, "terminated", "truncated"):
            raise DataError(
                f'`%s` is {self.episodes_end!r}, not "terminated" or "truncated".',
                Option("episodes_end"),
            )
        for field, paths in self.mapped.items():
            if not paths or not all(isinstance(path, str) for path in paths):
                raise DataError("`%s` must be the name of an array, or a list.", Option(field))

    @property
    def mapped(self) -> dict[str, list[str]]:
        """The paths that were named for each field."""
        given = {field: getattr(self, field) for field in _MAPPED}
        return {
            field: list(value) if isinstance(value, list | tuple) else [value]
            for field, value in given.items()
            if value is not None
        }

    def roots(self, stored: Sequence[str]) -> list[str]:
        """The top-level names worth opening: all, if the log will be refused for what it lacks."""
        if not {*map(field_of, stored), *self.mapped} >= set(_REQUIRED):
            return list(stored)
        named = [path for paths in self.mapped.values() for path in paths]
        for value in (self.propensities, self.instruments, self.outcomes):
            named += (further.column_names(value) or {}).values()
        roots = {path.split("/")[0] for path in named}
        roots |= {twin for root in roots for twin in _twins(root)}
        return [name for name in stored if field_of(name) or name in roots]


class Stored(Mapping[str, Any]):
    """Arrays by path, each of which is loaded when it is asked for."""

    def __init__(self, paths: Iterable[str], load: Callable[[str], Any]) -> None:
        self._paths, self._load = dict.fromkeys(paths), load

    def __getitem__(self, path: str) -> Any:
        if path not in self._paths:
            raise KeyError(path)
        return self._load(path)

    def __contains__(self, path: object) -> bool:
        return path in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def by_text(source: Mapping[Any, Any]) -> Stored:
    """A mapping whose keys may be of any type."""
    keys = {str(key): key for key in source}
    return Stored(keys, lambda path: source[keys[path]])


def field_of(name: Any) -> str | None:
    """The field that a name, or the root of a path, stands for, if it is one that is read."""
    return FIELD.get(str(name).split("/")[0].lower())


def load_fields(source: Mapping[str, Any], layout: Layout) -> Fields:
    """The fields that `layout` names and those with a usual name. No other array is loaded."""
    mapped, folder = layout.mapped, posixpath.dirname(str(layout.rewards or ""))
    for field, paths in mapped.items():
        if unknown := [path for path in paths if not _under(source, [path])]:
            common.check_paths({field: unknown}, source)
    taken = set(_under(source, [path for paths in mapped.values() for path in paths]))
    prefix = f"{folder}/" * bool(folder)
    rest = [path[len(prefix) :] for path in source if path.startswith(prefix) and path not in taken]
    settled = {*mapped, *["next_observations"] * ("observations" in mapped)}
    roots = _match([path for path in rest if field_of(path) not in settled], settled)
    found = {field: [prefix + root] for field, root in roots.items()} | mapped
    if lacking := [field for field in _REQUIRED if field not in found]:
        raise _unknown_layout(list(source), lacking)
    if "next_observations" not in found and "observations" in mapped:
        twins = [_next_path(source, path) for path in mapped["observations"]]
        found |= {"next_observations": twins} if all(twins) else {}

    keys = dict(found)
    if len(found.get("next_observations", ())) == len(found["observations"]):
        keys["next_observations"] = found["observations"]
    fields = {field: _tree(source, paths, keys[field]) for field, paths in found.items()}
    fields = {key: value for key, value in fields.items() if value is not None or key in _REQUIRED}
    if isinstance(fields.get("outcomes"), np.ndarray):
        del fields["outcomes"]  # With no names, it is something else, such as who won each game.
    fields |= _further(source, layout)
    notes = fields.get("notes", ())
    fields["notes"] = (notes,) if isinstance(notes, str) else tuple(notes)
    fields["notes"] += tuple(
        f"`{name}` was not read. If it marks endings, name it `terminated` or `truncated`."
        for name in rest
        if _FLAG_LIKE.search(name) and "/" not in name and not field_of(name)
    )
    return fields


def _match(paths: Iterable[str], settled: set[str]) -> dict[str, str]:
    """The stored name of each field."""
    roots = list(dict.fromkeys(path.split("/")[0] for path in paths))
    found: dict[str, str] = {}
    for root in filter(field_of, roots):
        field = FIELD[root.lower()]
        if found.setdefault(field, root) != root:
            keep = "Name one as `%s`." if field in _MAPPED else "Keep one."
            raise DataError(
                f"Both `{found[field]}` and `{root}` could be the {field}. {keep}",
                *[Option(field)] * (field in _MAPPED),
            )
    known = {*found, *settled, *NAMING, *OPTIONAL_COLUMNS, *FURTHER}
    absent = [name for name, field in FIELD.items() if field not in known and len(name) > 7]
    for root in roots:
        # A misspelt flag that went unread would change the estimate without a word.
        close = not field_of(root) and difflib.get_close_matches(root.lower(), absent, 1, 0.9)
        if close:
            raise DataError(f"`{root}` is not a known field. Rename it `{FIELD[close[0]]}`.")
    return found


def _unknown_layout(paths: list[str], lacking: list[str]) -> DataError:
    def guess(field: str) -> Any:
        folders = (path.rsplit("/", up)[0] for path in paths for up in range(path.count("/") + 1))
        return next((path for path in folders if field_of(posixpath.basename(path)) == field), ...)

    more = f" and {len(paths) - 30:,} more" * (len(paths) > 30)
    slots = ", ".join(["`%s`"] * len(lacking))
    return DataError(
        f"The log has no {' or '.join(f'`{field}`' for field in lacking)}, only {paths[:30]}{more}."
        f" Name the arrays that have a row for each step, as in {slots}, and any that mark "
        "episodes as `%s`, `%s` or `%s`. If names are not enough, load the arrays yourself and "
        "pass them to `Dataset`.",
        *(Option(field, guess(field)) for field in lacking),
        *map(Option, ("terminated", "truncated", "episode_id")),
    )


def _under(source: Iterable[str], paths: list[str]) -> list[str]:
    """The arrays at or under some paths."""
    folders = tuple(f"{path}/" for path in paths)
    return [path for path in source if f"{path}/".startswith(folders)]


def _twins(name: str) -> tuple[str, str]:
    return f"next_{name}", f"{name}_next"


def _next_path(source: Iterable[str], path: str) -> str:
    """Where the next value of an observation is, as `next_obs/goal` for `obs/goal`; or ""."""
    parts = path.split("/")
    twins = (
        "/".join([*parts[:at], twin, *parts[at + 1 :]])
        for at, part in enumerate(parts)
        for twin in _twins(part)
    )
    return next((twin for twin in twins if _under(source, [twin])), "")


def _tree(source: Mapping[str, Any], paths: list[str], keys: list[str]) -> Tree:
    """What lies under one path; or under several, in a dict by what differs among their `keys`."""
    if len(paths) == 1:
        return common.nest({path: source[path] for path in _under(source, paths)}, paths[0])
    shared = posixpath.commonpath(keys)
    pairs = zip(paths, keys, strict=True)
    return {posixpath.relpath(key, shared or "."): _tree(source, [p], [p]) for p, key in pairs}


def _further(source: Mapping[str, Any], layout: Layout) -> Fields:
    """The propensities, instruments and outcomes that were asked for by name."""
    fields: Fields = {}
    if (path := layout.propensities) is not None:
        if path not in source:
            raise DataError(f"`propensities` is {path!r:.60}, but the log has {list(source)[:30]}.")
        numbers = arrays.to_numbers(source[path], path)
        is_log = re.search("log_?p", path, re.IGNORECASE)
        fields["propensities"] = np.exp(numbers, dtype=np.float64) if is_log else numbers
    for option in FURTHER_COLUMNS:
        if paths := further.column_names(getattr(layout, option)):
            common.check_paths({option: list(paths.values())}, source)
            fields[option] = {name: source[path] for name, path in paths.items()}
    return fields
