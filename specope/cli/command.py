"""What every command does around its own work: shared flags, output, and errors."""

import functools
import inspect
import re
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from specope.cli import log_options, reporting, terminal
from specope.cli.flag_groups import Asked, Page, Valuing
from specope.cli.hints import with_flags
from specope.support.advice import options_in

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]
# A command's parameter of such a name stands for the flags of that function, and gets its result.
_FLAG_GROUPS: dict[str, Callable[..., Any]] = {
    "asked": Asked,
    "valuing": Valuing,
    "page": Page,
    "words": reporting.words,
    "loading": log_options.options,
}


@dataclass(frozen=True)
class Outcome:
    """What a command has to show.

    Attributes:
        text: The result for people.
        data: The result for `--json`.
        afterwards: Work that follows the printing, so that its failure does not lose the result.
    """

    text: str
    data: Any
    afterwards: Callable[[], None] = lambda: None


def command(function: Callable[..., Outcome]) -> Callable[..., None]:
    """Add `--json` and `--debug`, and the flags that each of the `_FLAG_GROUPS` stands for."""
    declared = inspect.signature(function).parameters
    groups = {
        name: inspect.signature(gather).parameters
        for name, gather in _FLAG_GROUPS.items()
        if name in declared
    }
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=kind)
        for name, kind in (("as_json", Json), ("debug", Debug))
    ]
    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [
        flag for name, own in declared.items() for flag in groups.get(name, {name: own}).values()
    ]
    parameters += [context, *shared]

    @functools.wraps(function)
    def run(*, context: typer.Context, as_json: bool, debug: bool, **values: Any) -> None:
        flags = {name: {flag: values.pop(flag) for flag in group} for name, group in groups.items()}
        try:
            with terminal.diverted_output():
                values |= {name: _FLAG_GROUPS[name](**given) for name, given in flags.items()}
                outcome = function(**values)
            try:
                text = with_flags(outcome.text, options_in(outcome.data), context.command)
                terminal.write(terminal.to_json(outcome.data) if as_json else text, sys.stdout)
            except BrokenPipeError:
                pass  # The reader has seen enough, as `head` does.
            with terminal.diverted_output():
                outcome.afterwards()
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            if debug:
                terminal.tell(traceback.format_exc().rstrip())
            if _was_interrupted(error):
                terminal.tell("Interrupted.")
                raise typer.Exit(130) from None
            text = with_flags(_explain(error, debug), options_in(error), context.command)
            terminal.tell(f"Error: {text}")
            raise typer.Exit(1) from None

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _was_interrupted(error: BaseException | None) -> bool:
    """Ctrl-C during the import of a compiled package can surface as another error."""
    for _ in range(20):
        if error is None or isinstance(error, KeyboardInterrupt):
            break
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


def _explain(error: BaseException, debug: bool) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other programs, or use a part of the log."
    if isinstance(error, SystemExit):
        text = f"The policy's code called exit({error.code!r})."
    elif not isinstance(error, ValueError | ImportError):
        text = f"{type(error).__name__}: {text.rstrip('.')}."
    elif not (error.__cause__ and re.search(r"failed .*with \w+:", text)):
        return text
    return text if debug else f"{text} Add --debug to see the traceback."
