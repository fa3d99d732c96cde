"""`specope inspect`."""

from typing import Annotated, Any

import typer

from specope.cli.command import Outcome
from specope.cli.log_options import Data, Progress, load


def inspect(
    data: Data,
    *,
    gamma: Annotated[
        float, typer.Option(metavar="G", help="The discount for the complete episodes' returns.")
    ] = 1.0,
    progress: Progress = None,
    loading: dict[str, Any],
) -> Outcome:
    """Describe a log, and list anything suspicious.

    Prints the episodes, their endings and returns, the action counts, and what was assumed in
    reading the log.

    \b
    Example:
      specope inspect steps.csv
    """
    dataset = load(data, loading, progress)
    from specope.data.inspection import inspect_dataset

    found = inspect_dataset(dataset, gamma)
    return Outcome(found.summary(), found.to_dict())
