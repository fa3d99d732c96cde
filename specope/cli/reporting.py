"""What `--report` does."""

from pathlib import Path
from typing import Annotated, Any

import typer

from specope.cli import terminal

CrossCheck = Annotated[
    bool,
    typer.Option(
        "--cross-check/--no-cross-check",
        help="Whether --report also runs the backtest and three other estimators.",
    ),
]


def check_path(path: Path | None) -> None:
    """Refuse a name such as out.pdf before the long work."""
    if path is not None:
        from specope.presentation.report import check_name

        check_name(path)


def write(
    result: Any,
    path: Path,
    dataset: Any,
    policies: dict[str, Any],
    chosen: dict[str, Any],
    cross_check: bool,
    *evidence: object,
) -> None:
    """`chosen` holds the keywords of the call that gave `result`."""
    from specope.ope.decisions import Answer, Evaluated, checked

    # The page is written first, so that an interrupted cross-check leaves a report.
    result.report(path, *evidence)
    if not cross_check:
        return
    if chosen.get("progress") is not False:
        terminal.tell("Cross-checking for the report. Skip this with --no-cross-check.")
    evaluation = result.result if isinstance(result, Answer) else result
    found = checked(Evaluated(dataset, policies, evaluation, chosen))
    result.report(path, found, *evidence)
    for objection in found.objections:
        terminal.tell(f"warning: {objection}")
