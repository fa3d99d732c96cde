"""A quick cut of the noisy, bsuite and control benchmarks, beside a stored earlier run.

    python -m benchmarks.quick --policies FOLDER --zoo FOLDER

`PYTHONPATH=FOLDER:. python -P -m benchmarks.quick` measures the specope in FOLDER.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import specope
from benchmarks import accuracy, cells, noisy, report, runner
from benchmarks.cells import Record
from benchmarks.control import cells as control_cells
from benchmarks.control import command as control
from benchmarks.control import scores, tasks
from specope.envs.twins import BSUITE
from specope.parallel import one_thread
from specope.support.text import aligned

# A case is a family, or one control task. It has None for figures if any of its cells failed.
Cases = Iterator[tuple[str, Record | None]]

_POOLS = {"control, DOPE": tasks.MUJOCO, "control, zoo": tasks.ZOO}


def figures(results: Sequence[Record]) -> Record:
    """Of results that each have `error`, `held`, `width`, `reliable` and `seconds`."""
    return {
        "results": len(results),
        "error": float(np.mean([result["error"] for result in results])),
        "held": sum(bool(result["held"]) for result in results),
        "width": float(np.median([result["width"] for result in results])),
        "reliable": sum(bool(result["reliable"]) for result in results),
        "seconds": float(sum(result["seconds"] for result in results)),
    }


def _scored(result: Record, scale: float, seconds: float) -> Record:
    low, high = result["interval"]
    return {
        "error": abs(result["estimate"] - result["true_value"]) / scale,
        "held": scores.holds(result),
        "width": (high - low) / scale,
        "reliable": result["reliable"],
        "seconds": seconds,
    }


def _run(
    planned: argparse.Namespace,
    chosen: Sequence[cells.BaseCell],
    measure: runner.Measure,
    results: Callable[[Record], list[Record]],
) -> Record | None:
    def describe(record: Record) -> str:
        return "error {error:.4f}, {seconds:.0f} CPU s".format(**figures(results(record)))

    # A stored cell would not notice a change to the estimator, so none is kept.
    with tempfile.TemporaryDirectory() as folder:
        planned.cells = Path(folder)
        records = runner.complete(chosen, planned, measure, describe)
    if len(records) < len(chosen):
        return None
    return figures([result for record in records for result in results(record)])


def _common(options: argparse.Namespace) -> list[str]:
    return ["--methods", "augspeciv", *([f"--size={options.size}"] if options.size else [])]


def _noisy(options: argparse.Namespace) -> Cases:
    with one_thread():
        results = noisy.quick_cut()
    yield "noisy", figures(results)


def _bsuite(options: argparse.Namespace) -> Cases:
    def results(record: Record) -> list[Record]:
        return [_scored(record, record["range"], record["cpu_seconds"])]

    line = ["--kinds=value", "--targets=1", "--seeds=400", "--tasks", *BSUITE]
    planned = accuracy.parse([*line, *_common(options)])
    yield "bsuite", _run(planned, accuracy.plan(planned), cells.measure, results)


def _control_plan(options: argparse.Namespace) -> tuple[argparse.Namespace, list[cells.BaseCell]]:
    planned = control.parse(["--kinds=all", "--logs=mixed", *_common(options)])
    planned.policies, planned.zoo = options.policies, options.zoo
    planned.tasks = options.tasks or tasks.available(options.policies, options.zoo)
    return planned, list(control.plan(planned))


def _control(options: argparse.Namespace) -> Cases:
    def results(record: Record) -> list[Record]:
        seconds = record["cpu_seconds"] / len(record["results"])
        return [_scored(own, record["spread"], seconds) for own in record["results"].values()]

    for flag, folder, names in (
        ("--policies", options.policies, tasks.MUJOCO),
        ("--zoo", options.zoo, tasks.ZOO),
    ):
        if not (folder or options.tasks):
            print(f"Skipping {', '.join(names)}, which need {flag} FOLDER.", file=sys.stderr)
    planned, chosen = _control_plan(options)
    measure = partial(control_cells.measure, dope=options.policies, zoo=options.zoo)
    for cell in chosen:
        yield cell.task, _run(planned, [cell], measure, results)


FAMILIES = {"noisy": _noisy, "bsuite": _bsuite, "control": _control}


def _pooled(cases: dict[str, Record], names: Sequence[str]) -> Record | None:
    """The mean of the tasks' errors and widths, and the sum of the rest, if all are there."""
    if not all(name in cases for name in names):
        return None
    sums = {key: sum(cases[name][key] for name in names) for key in _SUMMED + _AVERAGED}
    return sums | {key: sums[key] / len(names) for key in _AVERAGED}


_SUMMED, _AVERAGED = ("results", "held", "reliable", "seconds"), ("error", "width")
_COLUMNS = {
    "error": "{error:.4f}",
    "covered": "{held}/{results}",
    "width": "{width:.4f}",
    "reliable": "{reliable}/{results}",
    "CPU seconds": "{seconds:.0f}",
}


def table(now: dict[str, Record], earlier: dict[str, Record]) -> str:
    """A line for each case and for each pool of tasks, with the earlier figures in brackets."""
    groups = {name: [name] for name in now}
    for pool, names in _POOLS.items():
        if len(ran := [name for name in names if name in now]) > 1:
            groups[pool] = ran
    lines = [["", *_COLUMNS]]
    for label, names in groups.items():
        new, old = _pooled(now, names), _pooled(earlier, names)
        shown = (
            f"{form.format_map(new)} ({form.format_map(old) if old else '-'})"
            for form in _COLUMNS.values()
        )
        lines.append([label, *shown])
    origins = {f"{earlier[k]['version']} on {earlier[k]['machine']}" for k in now if k in earlier}
    source = f"specope {'; '.join(sorted(origins))}" if origins else "none, until you pass --store"
    return "\n".join([*aligned(lines), f"In brackets, the stored run: {source}."])


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.quick", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    control.add_folders(parser)
    add("--tasks", nargs="+", choices=tasks.TASKS, help="of control: all that the folders allow")
    add("--size", type=int, help="of each bsuite and control log, in place of the task's own")
    add("--store", action="store_true", help="replace the stored figures of what this run covers")
    add("--stored", type=Path, default=runner.RESULTS / "quick.json", help="the stored run")
    return parser.parse_args(argv)


def _read(path: Path) -> dict[str, Record]:
    try:
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    except ValueError as error:
        raise ValueError(f"{path} is damaged. Delete it, and run with --store.") from error


def main(argv: Sequence[str] | None = None) -> int:
    """Run the cut and print its table. Returns 1 if any cell failed."""
    options = parse(argv)
    if sys.flags.safe_path:
        # The cells' processes do not inherit -P, and would import this checkout's specope.
        os.environ["PYTHONSAFEPATH"] = "1"
    try:
        stored = _read(options.stored)
        if "control" in options.families:
            _control_plan(options)  # A wrong folder should not come to light minutes later.
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    print(f"specope {specope.__version__}, from {Path(specope.__file__).parent}", flush=True)
    origin = {"version": specope.__version__, "machine": report.machine(), "size": options.size}
    earlier = {name: case for name, case in stored.items() if case["size"] == options.size}
    now, failed = {}, []
    for family in options.families:
        for name, found in FAMILIES[family](options):
            if found is None:
                failed.append(name)
                continue
            now[name] = found | origin
            if options.store:
                # It is read again, since another process may be storing another family.
                text = json.dumps(_read(options.stored) | {name: now[name]}, indent=1)
                cells.write_atomically(options.stored, text + "\n")
    print(table(now, earlier))
    if failed:
        print(f"No figures for {', '.join(failed)}, since a cell failed.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
