"""`specope bench`."""

from pathlib import Path
from typing import Annotated

import typer

from specope.cli import terminal
from specope.cli.command import Outcome
from specope.cli.log_options import Progress


def bench(
    studies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[STUDY]...",
            show_default=False,
            help="fourier, synthetic, dsprites, selectors, rank2, naive, demand, ope or "
            "ope-search. All of them by default.",
        ),
    ] = None,
    *,
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where tables, figures and finished cells go.")
    ] = Path("specope-bench"),
    full: Annotated[
        bool, typer.Option("--full", help="Use the paper's sizes, which take days on two cores.")
    ] = False,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, show_default=False, help="How many seeds to run."),
    ] = None,
    archive: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            exists=True,
            dir_okay=False,
            show_default=False,
            help="The real dSprites .npz. Without it the sprites are drawn here.",
        ),
    ] = None,
    jobs: Annotated[int, typer.Option(metavar="N", min=1, help="Cells to run at once.")] = 1,
    progress: Progress = None,
) -> Outcome:
    """Rerun the paper's experiments, with tables and figures.

    Each cell is stored as it finishes, so the same command resumes a run that was stopped. Use a
    new folder to start afresh.
    """
    from specope.paper import STUDIES, Runner, run_study

    names = list(dict.fromkeys(studies or STUDIES))
    for name in names:
        if name not in STUDIES:
            raise ValueError(f"There is no study {name!r}. Choose from: {', '.join(STUDIES)}.")
    runner = Runner(
        out / "cells",
        full=full,
        seeds=seeds,
        archive=None if archive is None else str(archive.resolve()),
        jobs=jobs,
        tell=terminal.tell if progress is not False else lambda _: None,
    )
    done = {name: run_study(name, runner, out) for name in names}
    text = "\n".join([*(report.text for report, _ in done.values()), f"Written to {out}."])
    data = {
        name: {"files": [str(path) for path in files], "cells": report.cells}
        for name, (report, files) in done.items()
    }
    return Outcome(text, data)
