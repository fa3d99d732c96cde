"""`specope inspect`."""

from typing import Annotated, Any

import typer

from specope.cli import flags
from specope.cli.command import Outcome
from specope.cli.estimation import timing
from specope.cli.log_options import Data, Progress, load


def inspect(
    data: Data,
    *,
    gamma: Annotated[
        float, typer.Option(metavar="G", help="The discount for the returns and the checks.")
    ] = 1.0,
    horizon: Annotated[
        int | None,
        typer.Option(metavar="H", show_default=False, help="Check for a value of H steps only."),
    ] = None,
    per: flags.Per = None,
    overrule: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", show_default=False, help="A finding to show as a note."),
    ] = None,
    progress: Progress = None,
    loading: dict[str, Any],
) -> Outcome:
    """Describe a log, check it, and list anything suspicious.

    Prints the episodes, their endings and returns, the columns and the action counts. Then come
    the findings of the checks that every evaluation runs, and what the reader assumed.

    \b
    Example:
      specope inspect steps.csv
    """
    span = timing(per, False, loading)["per"]
    if span is not None:  # The estimators take seconds to import.
        from specope.ope.horizon import check_per

        check_per(span)
    dataset = load(data, loading, progress)
    from specope.checks import check_log
    from specope.data.inspection import inspect_dataset

    findings = check_log(dataset, gamma, horizon=horizon, per=span, overrule=overrule or ())
    found = inspect_dataset(dataset, gamma, findings)
    return Outcome(found.summary(), found.to_dict())
