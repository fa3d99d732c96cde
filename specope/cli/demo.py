"""`specope demo`."""

import time
from typing import Annotated, Any

import typer

from specope.cli import flags, terminal
from specope.cli.command import Outcome
from specope.cli.estimation import keywords
from specope.cli.log_options import Progress

_TASKS = ("catch", "mountain_car", "cartpole")


def demo(
    *,
    task: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            show_default=False,
            help="catch, mountain_car or cartpole; all three by default. May be repeated.",
        ),
    ] = None,
    regime: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="Who wrote the log: near (a noisier copy of the policy), offline (another agent, "
            "while it learned) or mixed (several policies).",
        ),
    ] = "near",
    noise: Annotated[
        float, typer.Option(metavar="P", help="How often the environment takes a random action.")
    ] = 0.2,
    seed: Annotated[int, typer.Option(metavar="N", help="Selects the log and seeds the fit.")] = 0,
    size: Annotated[
        int | None,
        typer.Option(metavar="ROWS", show_default=False, help="The length of each log."),
    ] = None,
    method: flags.Method = "augspeciv",
    settings: flags.Settings = None,
    progress: Progress = None,
) -> Outcome:
    """Show estimates beside true values on three tasks.

    For each bsuite task this makes a log and estimates a trained policy's value from that log
    alone. The true value comes from running the policy. Logs are cached for the next time.
    """
    chosen = keywords(method, seed, progress, settings)
    from specope import datasets

    names = [name.lower().replace("-", "_") for name in task or _TASKS]
    for name in set(names) - set(datasets.TASKS):
        raise ValueError(f"--task is {name!r}. Choose one of: {', '.join(datasets.TASKS)}.")
    rows = []
    for name in names:
        with terminal.working(f"Making the log of {name}", progress):
            loaded = datasets.load(name, regime=regime, noise=noise, seed=seed, size=size)
        if progress is not False:
            terminal.tell(f"{name}: estimating from {len(loaded.dataset):,} transitions")
        rows.append(_run(loaded, chosen))
    return Outcome(_table(rows), {"tasks": rows})


def _run(task: Any, chosen: dict[str, Any]) -> dict[str, Any]:
    from specope import evaluate_policy

    began = time.perf_counter()
    result = evaluate_policy(task.dataset, task.policy, task.gamma, **chosen)
    seconds = time.perf_counter() - began
    with terminal.working("Running the policy for its true value", chosen["progress"]):
        truth = task.true_value
    return {
        "task": task.name,
        "regime": task.regime,
        "noise": task.noise,
        "seed": task.seed,
        "gamma": task.gamma,
        "method": result.method,
        "transitions": len(task.dataset),
        "value": result.value,
        "interval": result.interval,
        "true_value": truth,
        "error": result.value - truth,
        "reliable": result.reliable,
        "warnings": result.warnings,
        "seconds": seconds,
    }


def _table(rows: list[dict[str, Any]]) -> str:
    cells = [
        ["task", "rows", "estimate", "95% interval", "true value", "error", "reliable", "time"]
    ]
    for row in rows:
        digits = 3 if abs(row["true_value"]) < 10 else 2
        low, high = (f"{bound:.{digits}f}" for bound in row["interval"])
        cells.append(
            [
                row["task"],
                f"{row['transitions']:,}",
                f"{row['value']:.{digits}f}",
                f"[{low}, {high}]",
                f"{row['true_value']:.{digits}f}",
                f"{row['error']:+.{digits}f}",
                "yes" if row["reliable"] else "no",
                f"{row['seconds']:.1f} s",
            ]
        )
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]
    return "\n".join(lines + [f"{row['task']}: {text}" for row in rows for text in row["warnings"]])
