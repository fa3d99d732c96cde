"""Error, intervals, rankings and time on every task, beside d3rlpy's FQE.

    python -m benchmarks.accuracy

Each cell is stored as it ends, so the same command resumes an interrupted run.
"""

import argparse
import itertools
import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import cells, report
from benchmarks.cells import PEER, ROOT, Cell, Record
from specope.datasets import REGIMES, TASKS
from specope.envs.twins import BSUITE
from specope.parallel import BACKENDS, Workers


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy", description=__doc__.splitlines()[0]
    )
    add, kinds = parser.add_argument, ["value", "ranking"]
    add("--kinds", nargs="+", choices=kinds, default=kinds)
    add("--tasks", nargs="+", choices=TASKS, default=TASKS)
    add("--regimes", nargs="+", choices=REGIMES, help="default: those that suit the task and kind")
    add("--targets", nargs="+", type=int, choices=range(3), default=[1, 2], help="default: 1 2")
    add("--seeds", nargs="+", type=int, default=[400, 401, 402], help="default: 400 401 402")
    add("--noise", type=float, default=0.2, help="action noise on the bsuite tasks")
    add("--size", type=int, help="size of each log, in place of the task's own")
    add(
        "--methods",
        nargs="+",
        default=["augspeciv", PEER],
        help=f"methods of evaluate_policy, or {PEER} (default: augspeciv {PEER})",
    )
    add("--set", nargs="+", type=_setting, default=[], metavar="NAME=VALUE", help="our settings")
    add("--fqe-steps", type=int, help="d3rlpy's steps, in place of 30,000")
    add("--fqe-all", action="store_true", help="run d3rlpy on more than the first target and seed")
    add("--fqe-env", type=Path, default=ROOT / ".venvs" / PEER, help="d3rlpy's environment")
    add("--redo", nargs="?", const="ours", choices=["ours", "all"], help="discard stored cells")
    add("--report-only", action="store_true", help="report the stored cells and run nothing")
    add("--jobs", type=int, help="cells at a time (more than 1 disturbs the times)")
    add("--backend", choices=BACKENDS, default="local", help="where those cells run")
    add("--cells", type=Path, default=ROOT / "benchmarks" / "cells", help="folder of stored cells")
    add(
        "--out",
        type=Path,
        default=ROOT / "benchmarks" / "results" / "accuracy",
        help="writes OUT.json and OUT.md",
    )
    options = parser.parse_args(argv)
    if options.redo and options.report_only:
        parser.error("--redo would discard the cells that --report-only reports")
    try:
        options.workers = Workers(options.jobs, options.backend)
    except ValueError as error:
        parser.error(str(error))
    return options


def _regimes(kind: str, task: str) -> list[str]:
    if kind == "ranking" and task != "icu_sepsis":
        return ["mixed"]
    return ["near", "offline"] if task in BSUITE else ["offline"]


def plan(options: argparse.Namespace) -> list[Cell]:
    """The cells that the options select."""
    chosen = []
    for kind, task in itertools.product(options.kinds, options.tasks):
        regimes = options.regimes or _regimes(kind, task)
        grid = itertools.product(regimes, options.targets, options.seeds, options.methods)
        for regime, target, seed, method in grid:
            if kind == "ranking" and target != options.targets[0]:
                continue
            settings = dict(options.set)
            if method == PEER:
                wanted = options.fqe_all or (target, seed) == (options.targets[0], options.seeds[0])
                if not wanted or kind == "ranking" or task == "icu_sepsis":
                    continue
                settings = {"steps": options.fqe_steps} if options.fqe_steps else {}
            chosen.append(
                Cell(
                    kind=kind,
                    task=task,
                    regime=regime,
                    noise=options.noise if task in BSUITE else Cell.noise,
                    size=options.size,
                    target=target,
                    seed=seed,
                    method=method,
                    settings=settings,
                )
            )
    return chosen


def _outcome(record: Record) -> str:
    if record["kind"] == "ranking":
        text = f"rank correlation {record['rank_correlation']:.2f}, regret {record['regret']:.1%}"
    else:
        text = f"{record['estimate']:.4g}, true {record['true_value']:.4g}"
    return f"{text}, {record['wall_seconds']:.1f} s"


def _attempt(cell: Cell, python: Path | None) -> Record | str:
    """The cell's record, or why it has none."""
    try:
        return cells.measure(cell, python)
    except (RuntimeError, ValueError, ImportError) as error:
        return f"FAILED. {error}"


def _run_all(todo: Sequence[Cell], options: argparse.Namespace) -> None:
    pythons = {}
    if any(cell.method == PEER for cell in todo):
        pythons[PEER] = cells.peer_python(options.fqe_env.absolute())
    jobs = [partial(_attempt, cell, pythons.get(cell.method)) for cell in todo]
    with options.workers.calls(jobs) as ended:
        for count, (number, outcome) in enumerate(ended, 1):
            if not isinstance(outcome, str):
                cells.store(todo[number], options.cells, outcome)
                outcome = _outcome(outcome)
            print(f"[{count}/{len(todo)}] {todo[number]}: {outcome}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the missing cells and write the results. Returns 1 if any cell still has none."""
    options = parse(argv)
    chosen = plan(options)
    for cell in chosen:
        # Discarding them all at once lets an interrupted redo resume with no old cell left.
        if options.redo == "all" or (options.redo and cell.method != PEER):
            cell.path(options.cells).unlink(missing_ok=True)
    if not options.report_only:
        _run_all([cell for cell in chosen if not cells.stored(cell, options.cells)], options)

    records = [record for cell in chosen if (record := cells.stored(cell, options.cells))]
    if not records:
        print("No selected cell has a result, so nothing was written.", file=sys.stderr)
        return 1
    text = report.markdown(records, missing=len(chosen) - len(records))
    lines = ",\n".join(json.dumps(record) for record in records)
    cells.write_atomically(Path(f"{options.out}.json"), f"[\n{lines}\n]\n")
    cells.write_atomically(Path(f"{options.out}.md"), text)
    print(text)
    return int(len(records) < len(chosen))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Stopped. The same command, without --redo, resumes the run.", file=sys.stderr)
        sys.exit(130)
