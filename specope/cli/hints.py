"""Respell the Python options that the library's messages name as command-line flags."""

import inspect
import re
import shlex
import sys
from collections.abc import Collection

from specope.cli import log_options

_LOADER = frozenset(inspect.signature(log_options.options).parameters) - {"option"}
_OWN = frozenset({"gamma", "method", "seed", "regime", "noise", "size", "format"})
_OWN |= {"n_jobs", "backend", "checkpoint", "horizon", "level", "overrule"}
# The opposite of each flag that takes no value.
_SWITCHES = {
    name: f"no --{name.replace('_', '-')}" for name in ("use_last_step", "add_step", "one_step")
}
_SWITCHES |= {"discrete": "--continuous", "day_first": "--month-first"}
_SWITCHES |= {"episodes_span_files": "--separate-files"}
# These also name the fields of a log, as in "`rewards` has NaN in row 17".
_FIELDS = frozenset(
    {"observations", "next_observations", "actions", "rewards", "terminated", "truncated"}
    | {"episode_id", "step", "is_first", "propensities"}
)
_VALUE = r"""("[^"]*"|'[^']*'|\([^()]*\)|[^\s`,;()]*[^\s`,;().]|\.\.\.)"""
_PATTERN = re.compile(rf"`(\w+)={_VALUE}`|(?<![\w`(=-])(\w+)={_VALUE}|`(\w+)`")
_ADVICE = ("pass ", "Pass ", " with ", " as in ", " or ")


def _is_setting(name: str) -> bool:
    """A message can be about a setting only if the estimator, which is slow to import, has run."""
    module = sys.modules.get("specope.ope.settings")
    return module is not None and name in module.Settings.__dataclass_fields__


def as_flags(text: str, given: Collection[str] = ()) -> str:
    """Turn `time_limit=200` into --time-limit 200. `given` are the flags in use."""

    def respell(match: re.Match[str]) -> str:
        name, value = match[1] or match[3] or match[5], match[2] or match[4]
        flag = "--jobs" if name == "n_jobs" else "--" + name.replace("_", "-")
        is_advice = text.endswith(_ADVICE, 0, match.start())
        if value is None and _is_setting(name):
            return f"--set {name}"
        if value is None:
            is_option = (
                name not in _FIELDS or name in given or text.endswith("option ", 0, match.start())
            )
            return flag if name in _LOADER | _OWN and is_option else match[0]
        # Without backticks, a name before an equals sign may be a user's label, such as seed=3.
        if not (match[1] or (name in _LOADER and (is_advice or value[0] == '"'))):
            return match[0]
        if name in _SWITCHES:
            return flag if value == "True" else _SWITCHES[name]
        value = shlex.quote(value.strip("\"'"))
        if name in _LOADER | _OWN:
            return f"{flag} {'none' if value == 'False' else value}"
        return f"--set {name}={value}"

    return _PATTERN.sub(respell, text)
