"""The flags and the steps that `evaluate`, `compare` and `demo` share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from specope.cli import importing, log_options, terminal
from specope.cli.command import Outcome
from specope.cli.values import check_writable, is_same, parse_pairs

Gamma = Annotated[
    float,
    typer.Option(
        metavar="G", show_default=False, help="The discount, from 0 to 1; 1 only if episodes end."
    ),
]
Method = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="The estimator: a built-in one, such as augspeciv, fqe or model, or your own as "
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


def keywords(
    method: str, seed: int, progress: bool | None, settings: list[str] | None, **flags: Any
) -> dict[str, Any]:
    """The keyword arguments of the estimator."""
    own = {"method": importing.find_method(method), "seed": seed, "progress": progress, **flags}
    parsed = parse_pairs(settings, "--set")
    for name in parsed.keys() & {*own, "gamma"}:
        raise ValueError(f"--set does not take {name}. Use --{name.removeprefix('n_')}.")
    return own | parsed


def estimate(
    run: Callable[[Any, dict[str, Any]], Any],
    data: str,
    loading: dict[str, Any],
    specs: dict[str, str],
    *,
    method: str,
    gamma: float,
    report: Path | None,
    save: Path | None,
    progress: bool | None,
) -> Outcome:
    """Make the quick checks, load the policies and the log, and `run` the estimator on them."""
    if not 0 <= gamma <= 1:
        raise ValueError(f"--gamma is {gamma}, but must lie between 0 and 1.")
    taken = [Path(data), *map(importing.source_file, [*specs.values(), method])]
    for path in filter(None, (report, save)):
        if path.exists() and not path.is_file():
            raise ValueError(f"Cannot write {path}: it is not a file. Give the name of one.")
        if any(is_same(path, other) for other in taken):
            raise ValueError(f"Cannot write {path}: this command uses it already. Name another.")
        check_writable(path)
        taken.append(path)

    policies = {label: importing.find_policy(spec) for label, spec in specs.items()}
    dataset = log_options.load(data, loading, progress)
    if progress is not False:
        terminal.tell(f"Read {len(dataset):,} transitions in {dataset.n_episodes:,} episodes.")
    result = run(dataset, policies)

    def store() -> None:
        if save is not None:
            result.save(save)
        if report is not None:
            result.report(report)

    return Outcome(result.summary(), result.to_dict(), store)
