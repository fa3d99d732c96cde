"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Gamma = Annotated[
    float,
    typer.Option(
        metavar="G",
        show_default=False,
        help="The discount, from 0 to 1; 1 only with --horizon, or if episodes end.",
    ),
]
Horizon = Annotated[
    int | None,
    typer.Option(metavar="H", show_default=False, help="Count the first H steps only."),
]
Proxies = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMNS",
        show_default=False,
        help="Noisy readings of a hidden state that the logger may have seen: names or positions "
        "of observation columns, as in lab,pulse.",
    ),
]
Per = Annotated[
    str | None,
    typer.Option(
        metavar="SPAN",
        show_default=False,
        help="Discount by the clock: --gamma is for this span of the log's times, such as 1D.",
    ),
]
Average = Annotated[
    bool, typer.Option("--average", help="Give the reward per step in the long run. --gamma is 1.")
]
Level = Annotated[float, typer.Option(metavar="P", help="The level of every interval.")]
Overrule = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        show_default=False,
        help="Take this finding of the log's check as a note, and no doubt. May be repeated.",
    ),
]
Backtest = Annotated[
    bool,
    typer.Option(
        "--backtest",
        help="Also run the backtest. Its miss widens the intervals, and its failure is a doubt.",
    ),
]
By = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN",
        show_default=False,
        help="Also give each group of start states its own result. Name a column of the "
        "observations, or a text file with a line for each start state.",
    ),
]
Bins = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        show_default=False,
        help="Sort the numbers of --by into N ranges of equal size.",
    ),
]
Csv = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        show_default=False,
        help="Also write the values, or with --by those of the groups, for a spreadsheet.",
    ),
]
Method = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="The estimator: a built-in one, such as augspeciv, fqe or dr, or your own as "
        "module:name. A class is made with the --set values.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        show_default=False,
        help="A setting of the estimator. May be repeated.",
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        show_default=False,
        help="The number of workers; -1 is one for each core. By default none, or all of Ray's.",
    ),
]
Backend = Annotated[str, typer.Option(metavar="NAME", help="Where the workers run: local or ray.")]
Report = Annotated[
    Path | None,
    typer.Option(metavar="FILE", show_default=False, help="Also write a self-contained HTML page."),
]
Save = Annotated[
    Path | None,
    typer.Option(metavar="FILE", show_default=False, help="Also save the result for load_result."),
]
