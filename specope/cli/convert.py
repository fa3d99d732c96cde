"""`specope convert`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from specope.cli import terminal
from specope.cli.command import Outcome
from specope.cli.log_options import Data, Progress, load
from specope.cli.values import check_writable, is_same


def convert(
    data: Data,
    output: Annotated[
        Path, typer.Argument(metavar="OUTPUT", show_default=False, help="Where to write.")
    ],
    *,
    to: Annotated[
        str | None,
        typer.Option(
            "--format",
            "--to",
            metavar="NAME",
            show_default=False,
            help="native, rlds, npz, d4rl, csv, tsv or parquet, if OUTPUT does not tell.",
        ),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", "--overwrite", help="Replace OUTPUT if it exists.")
    ] = False,
    progress: Progress = None,
    loading: dict[str, Any],
) -> Outcome:
    """Write a log in another format.

    The ending of OUTPUT chooses the format: .specope (the quickest to open), .npz, .hdf5, .csv,
    .tsv, .parquet, or none for an RLDS folder. The output appears whole or not at all.

    \b
    Example:
      specope convert steps.csv steps.parquet
    """
    from specope.data.detection import parts

    source = Path(data).expanduser()
    is_folder = output.resolve() in source.resolve().parents
    if is_folder or any(is_same(output, Path(part)) for part in [source, *(parts(data) or ())]):
        raise ValueError(f"Writing {output} would destroy the log itself. Choose another name.")
    if output.exists() and not force:
        raise ValueError(f"{output} exists already. Choose another name, or add --force.")
    check_writable(output)
    dataset = load(data, loading, progress)
    with terminal.working("Writing the log", progress):
        from specope.data import write_dataset

        written = write_dataset(dataset, output, format=to)
    size = f"{len(dataset):,} transitions in {dataset.n_episodes:,} episodes"
    lines = [f"Wrote {size} to {output} ({written})."]
    if dataset.n_dropped:
        lines.append(f"note: {dataset.n_dropped:,} rows with no known successor were left out.")
    return Outcome(
        "\n".join(lines + [f"note: {note}" for note in dataset.notes]),
        {
            "output": str(output),
            "format": written,
            "transitions": len(dataset),
            "episodes": dataset.n_episodes,
            "dropped": dataset.n_dropped,
            "notes": dataset.notes,
        },
    )
