"""Error, intervals, rankings and time on control tasks, beside d3rlpy's FQE.

    python -m benchmarks.control --policies FOLDER --zoo FOLDER

Each cell is stored as it ends, so the same command resumes an interrupted run.
"""

import argparse
import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import runner
from benchmarks.cells import PEER, ROOT, Record
from benchmarks.control import cells, plot, report, scores, tasks
from benchmarks.control.cells import ControlCell

KINDS = ("all", "loop", "one")


def add_folders(parser: argparse.ArgumentParser) -> None:
    """The options that say where other people's policies are."""
    for flag, what, names in (
        ("--policies", "DOPE's policies", tasks.MUJOCO),
        ("--zoo", "the RL Baselines3 Zoo's agents", tasks.ZOO),
    ):
        parser.add_argument(flag, type=Path, metavar="FOLDER", help=f"{what}: {' '.join(names)}")


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.control", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add_folders(parser)
    add("--tasks", nargs="+", choices=tasks.TASKS, help="default: all that the folders allow")
    add("--logs", nargs="+", choices=tasks.LOGS, default=tasks.LOGS)
    add(
        "--seeds",
        nargs="+",
        type=int,
        default=tasks.REPORTED_SEEDS,
        help=f"default: {tasks.REPORTED_SEEDS}. Single policies run on the first alone. Tune on "
        f"{tasks.TUNING_SEED}, which has no {tasks.HELD_OUT} and no task with linear agents",
    )
    add(
        "--kinds",
        nargs="+",
        choices=KINDS,
        default=KINDS,
        help="our cells: all the policies at once, the loop with no simulator on each of "
        "three levels, and the middle one of those as one policy",
    )
    add("--levels", nargs="+", type=int, help="for the loop and FQE, in place of those")
    add("--size", type=int, help="rows of each log, in place of the task's own")
    add("--fqe-all", action="store_true", help="run d3rlpy on every level and log")
    add("--figure", type=Path, help="default: docs/figures/control.png, or OUT.png given --out")
    options = runner.parse(parser, "control", argv)
    if options.tasks is None:
        # With no folder, asking for every task names the one that is missing.
        folders = options.policies, options.zoo
        options.tasks = [*tasks.available(*folders), *tasks.LINEAR] if any(folders) else tasks.TASKS
    if options.figure is None:
        published = options.out == parser.get_default("out")
        options.figure = Path(
            ROOT / "docs" / "figures" / "control.png" if published else f"{options.out}.png"
        )
    return options


def _runs(
    task: tasks.ControlTask, method: str, options: argparse.Namespace
) -> Iterator[tuple[int | None, dict[str, Any]]]:
    """The level and the settings of each of a method's cells on one log."""
    settings, levels = runner.settings(method, options), options.levels or task.single_levels
    singly = task.log == "mixed" and task.seed == options.seeds[0]
    if method == PEER and options.fqe_all:
        yield from ((level, settings) for level in task.levels)
    elif method == PEER and singly:
        yield from ((level, settings) for level in options.levels or task.single_levels[1:2])
    if method == PEER:
        return
    if "all" in options.kinds:
        yield None, settings
    # The method "model" is nothing but the simulator.
    if "loop" in options.kinds and singly and method != "model":
        yield from ((level, {**settings, "simulator": False}) for level in levels)
    if "one" in options.kinds and singly:
        yield task.single_levels[1], settings


def plan(options: argparse.Namespace) -> list[ControlCell]:
    """The cells that the options select. Policies that are missing raise `ValueError`."""
    chosen = []
    for name, log, seed in itertools.product(options.tasks, options.logs, options.seeds):
        held_out = seed == tasks.TUNING_SEED and name in (tasks.HELD_OUT, *tasks.LINEAR)
        if held_out or (log == "medium" and name not in tasks.MUJOCO):
            continue
        folder = tasks.folder_of(name, options.policies, options.zoo)
        task = tasks.load(name, log, seed, folder, rows=options.size)
        on_log = partial(
            ControlCell, task=name, log=log, seed=seed, rows=task.rows, digest=task.digest
        )
        for method in options.methods:
            for level, settings in _runs(task, method, options):
                if level is not None and level not in task.levels:
                    raise ValueError(f"{name} has no level {level}, only {list(task.levels)}.")
                if (cell := on_log(level=level, method=method, settings=settings)) not in chosen:
                    chosen.append(cell)
    return chosen


def _outcome(record: Record) -> str:
    if record["level"] is None:
        text = f"rank correlation {scores.rank_correlation(record):.2f}"
    else:
        (result,) = record["results"].values()
        text = f"{result['estimate']:.4g}, true {result['true_value']:.4g}"
    return f"{text}, error {scores.error(record):.3f}, {record['cpu_seconds']:.1f} CPU s"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the missing cells and write the results. Returns 1 if any cell still has none."""
    options = parse(argv)
    try:
        chosen = plan(options)
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    measure = partial(cells.measure, dope=options.policies, zoo=options.zoo)
    records = runner.complete(chosen, options, measure, _outcome)
    if records:
        plot.save(records, options.figure)
    link = Path(os.path.relpath(options.figure, options.out.parent)).as_posix()
    markdown = partial(report.markdown, figure=link)
    return runner.publish(records, len(chosen) - len(records), markdown, options.out)
