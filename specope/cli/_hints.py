"""Respell the Python options that the library's messages name as command-line flags."""

import inspect
import re
import shlex
from collections.abc import Collection

from specope.cli import _loading

_LOADER = frozenset(inspect.signature(_loading.options).parameters) - {"option"}
_OWN = frozenset({"gamma", "method", "seed", "regime", "noise", "size", "format"})
# These also name the fields of a log, as in "`rewards` has NaN in row 17".
_FIELDS = frozenset(
    {"observations", "next_observations", "actions", "rewards", "terminated", "truncated"}
    | {"episode_id", "step", "done", "is_first"}
)
_VALUE = r"""("[^"]*"|'[^']*'|[^\s`,;()]*[^\s`,;().]|\.\.\.)"""
_PATTERN = re.compile(rf"`(\w+)={_VALUE}`|(?<![\w`(-])(\w+)=(\"[^\"]*\")|`(\w+)`")


def as_flags(text: str, given: Collection[str] = ()) -> str:
    """Turn `max_episode_steps=200` into --max-episode-steps 200. `given` are the flags in use."""

    def respell(match: re.Match[str]) -> str:
        name, value = match[1] or match[3] or match[5], match[2] or match[4]
        flag = "--" + name.replace("_", "-")
        is_flag = name in _LOADER | _OWN
        if value is None:
            return flag if is_flag and (name not in _FIELDS or name in given) else match[0]
        if name == "discrete":
            return "--discrete" if value == "True" else "--continuous"
        value = shlex.quote(value.strip("\"'"))
        if is_flag:
            return f"{flag} {'none' if value == 'False' else value}"
        return f"--set {name}={value}" if match[1] else match[0]

    return _PATTERN.sub(respell, text)
