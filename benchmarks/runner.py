"""What the benchmarks' commands share: their options, running the missing cells, and writing."""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from benchmarks import cells
from benchmarks.cells import CELLS, PEER, ROOT, BaseCell, Record
from specope import __version__
from specope.parallel import BACKENDS, Workers

RESULTS = ROOT / "benchmarks" / "results"

# Takes a cell, and the interpreter to run it in if that is not this one.
Measure = Callable[[Any, Path | None], Record]


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return name, value


def parse(
    parser: argparse.ArgumentParser,
    name: str,
    argv: Sequence[str] | None,
    methods: Sequence[str] = ("augspeciv", PEER),
) -> argparse.Namespace:
    """Add the shared options to those of the benchmark `name`, and read the command line."""
    add = parser.add_argument
    add(
        "--methods",
        nargs="+",
        default=list(methods),
        help=f"methods of evaluate_policy, or {PEER} (default: {' '.join(methods)})",
    )
    add("--set", nargs="+", type=_setting, default=[], metavar="NAME=VALUE", help="our settings")
    add("--fqe-steps", type=int, help="d3rlpy's steps, in place of 30,000")
    add("--fqe-env", type=Path, default=ROOT / ".venvs" / PEER, help="d3rlpy's environment")
    add("--redo", nargs="?", const="ours", choices=["ours", "all"], help="discard stored cells")
    add("--report-only", action="store_true", help="report the stored cells and run nothing")
    add("--jobs", type=int, help="cells at a time (more than 1 disturbs the times)")
    add("--backend", choices=BACKENDS, default="local", help="where those cells run")
    add("--cells", type=Path, default=CELLS, help="folder of stored cells")
    add("--out", type=Path, default=RESULTS / name, help="writes OUT.json and OUT.md")
    options = parser.parse_args(argv)
    if options.redo and options.report_only:
        parser.error("--redo would discard the cells that --report-only reports")
    try:
        options.workers = Workers(options.jobs, options.backend)
    except ValueError as error:
        parser.error(str(error))
    return options


def settings(method: str, options: argparse.Namespace) -> dict[str, Any]:
    """The settings that the options give a method."""
    if method == PEER:
        return {"steps": options.fqe_steps} if options.fqe_steps else {}
    return dict(options.set)


def _attempt(measure: Measure, cell: BaseCell, python: Path | None) -> Record | str:
    """The cell's record, or why it has none."""
    try:
        return measure(cell, python)
    except (RuntimeError, ValueError, ImportError) as error:
        return f"FAILED. {error}"


def _run_all(
    todo: Sequence[BaseCell],
    options: argparse.Namespace,
    measure: Measure,
    describe: Callable[[Record], str],
) -> None:
    pythons = {}
    if any(cell.method == PEER for cell in todo):
        pythons[PEER] = cells.peer_python(options.fqe_env.absolute())
    jobs = [partial(_attempt, measure, cell, pythons.get(cell.method)) for cell in todo]
    with options.workers.calls(jobs) as ended:
        for count, (number, outcome) in enumerate(ended, 1):
            if not isinstance(outcome, str):
                cells.store(todo[number], options.cells, outcome)
                outcome = describe(outcome)
            print(f"[{count}/{len(todo)}] {todo[number]}: {outcome}", file=sys.stderr, flush=True)


def complete(
    chosen: Sequence[BaseCell],
    options: argparse.Namespace,
    measure: Measure,
    describe: Callable[[Record], str],
) -> list[Record]:
    """Run the chosen cells that are not stored, and return the records of all that now are."""
    for cell in chosen:
        # Discarding them all at once lets an interrupted redo resume with no old cell left.
        if options.redo == "all" or (options.redo and cell.method != PEER):
            cell.path(options.cells).unlink(missing_ok=True)
    if not options.report_only:
        todo = [cell for cell in chosen if not cells.stored(cell, options.cells)]
        _run_all(todo, options, measure, describe)
    return [record for cell in chosen if (record := cells.stored(cell, options.cells))]


def publish(
    records: Sequence[Record],
    missing: int,
    markdown: Callable[[Sequence[Record], int], str],
    out: Path,
) -> int:
    """Write OUT.json and OUT.md. Returns the exit status: 1 if any cell has no record."""
    if not records:
        print("No selected cell has a result, so nothing was written.", file=sys.stderr)
        return 1
    text = markdown(records, missing)
    lines = ",\n".join(json.dumps(record) for record in records)
    cells.write_atomically(Path(f"{out}.json"), f"[\n{lines}\n]\n")
    cells.write_atomically(Path(f"{out}.md"), text)
    print(text)
    return int(missing > 0)


def page_parser(name: str, doc: str) -> argparse.ArgumentParser:
    """For a benchmark that stores its cells with `kept`, and writes one page."""
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.{name}", description=doc.splitlines()[0]
    )
    parser.add_argument(
        "--cells",
        type=lambda folder: Path(folder) / __version__,
        default=str(CELLS / name),
        help="folder of stored cells, in which each version of specope has its own",
    )
    parser.add_argument("--out", type=Path, default=RESULTS / f"{name}.md", help="the page")
    return parser


def write_page(out: Path, *blocks: str) -> int:
    """Write and print a page. Returns the exit status."""
    cells.write_atomically(out, text := "\n\n".join(blocks) + "\n")
    print(text)
    return 0


def exit_with(main: Callable[[], int]) -> NoReturn:
    """Run a benchmark's `main`, and say how to resume if it is interrupted."""
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Stopped. The same command, without --redo, resumes the run.", file=sys.stderr)
        sys.exit(130)
