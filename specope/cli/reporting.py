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


def _word_option(text: str) -> Any:
    return typer.Option(metavar="WORD", show_default=False, help=f"For --report, {text}")


def words(
    *,
    unit: Annotated[str | None, _word_option("the unit of the rewards, such as kWh.")] = None,
    episode_name: Annotated[
        list[str] | None,
        _word_option("what an episode is, such as customer. Repeat it for an irregular plural."),
    ] = None,
    step_name: Annotated[list[str] | None, _word_option("what a step is, such as month.")] = None,
) -> dict[str, Any]:
    """The keywords of `report`. The flag --step names a column, so the other two end in -name."""
    for flag, forms in (("--episode-name", episode_name), ("--step-name", step_name)):
        if forms and (len(forms) > 2 or not all(map(str.strip, forms))):
            raise ValueError(f"{flag} takes a word, and may be given once more for its plural.")
    given = {"unit": unit, "episode": episode_name, "step": step_name}
    return {name: word for name, word in given.items() if word}


def check_path(path: Path | None, words: dict[str, Any]) -> None:
    """Refuse a name such as out.pdf before the long work."""
    if path is None and words:
        raise ValueError("--unit, --episode-name and --step-name are for a report. Add --report.")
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
    words: dict[str, Any],
    *evidence: object,
) -> None:
    """`chosen` holds the keywords of the call that gave `result`."""
    from specope.ope.decisions import Answer, Evaluated, checked

    # The page is written first, so that an interrupted cross-check leaves a report.
    result.report(path, *evidence, **words)
    if not cross_check:
        return
    if chosen.get("progress") is not False:
        terminal.tell("Cross-checking for the report. Skip this with --no-cross-check.")
    evaluation = result.result if isinstance(result, Answer) else result
    found = checked(Evaluated(dataset, policies, evaluation, chosen))
    result.report(path, found, *evidence, **words)
    for objection in found.objections:
        terminal.tell(f"warning: {objection}")
