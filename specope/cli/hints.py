"""Show the options that the library's messages carry as command-line flags."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from specope.support.advice import Option


def with_flags(text: str, options: Iterable[Option], command: Any) -> str:
    """`text`, with each of its `options` as it would be typed after the typer `command`."""
    parameters = {parameter.name: parameter for parameter in command.params}
    for option in options:
        text = text.replace(str(option), _as_typed(option, parameters))
    return text


def _as_typed(option: Option, parameters: Mapping[str, Any]) -> str:
    value = shlex.quote(option.value_text)
    parameter = parameters.get("jobs" if option.name == "n_jobs" else option.name)
    if parameter is None:
        from specope.ope.settings import Settings

        if option.name not in Settings.__dataclass_fields__:
            return str(option)
        return f"--set {option.name}" + ("" if option.value is None else f"={value}")
    flag = parameter.opts[0]
    if option.value is False:
        return next(iter(parameter.secondary_opts), f"{flag} none")
    return flag if option.value is None or parameter.is_flag else f"{flag} {value}"
