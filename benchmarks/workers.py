"""Two workers against one on independent fits, as a ratio within one run.

Run `python -m benchmarks.workers` on an idle machine. It rewrites benchmarks/results/workers.md.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from joblib.externals.loky import get_reusable_executor

from benchmarks.cells import ROOT, write_atomically
from benchmarks.report import machine
from specope import datasets
from specope.ope import Sweep, sweep


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.workers", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add("--task", choices=datasets.TASKS, default="cartpole")
    add("--size", type=int, help="size of the log, in place of the task's own")
    add("--fits", type=int, nargs="+", default=[4, 12], help="the sizes of the sweeps")
    add("--out", type=Path, default=ROOT / "benchmarks" / "results" / "workers.md")
    options = parser.parse_args(argv)
    if min(options.fits) < 2:
        parser.error("--fits must be at least 2")

    torch.set_num_threads(1)  # The workers take no more threads than this process has.
    task = datasets.load(options.task, size=options.size)

    def timed(fits: int, n_jobs: int) -> tuple[float, Sweep]:
        start, policies = time.perf_counter(), {"target": task.policy}
        found = sweep(task.dataset, policies, 0.99, seeds=range(fits), n_jobs=n_jobs)
        return time.perf_counter() - start, found

    def row(fits: int) -> str:
        (one, serial), (two, shared) = timed(fits, 1), timed(fits, 2)
        get_reusable_executor().shutdown()  # Each sweep pays for starting its workers.
        gap = max(abs(own.value - shared.results[k].value) for k, own in serial.results.items())
        return f"| {fits} | {one:.1f} | {two:.1f} | {one / two:.2f} | {gap:.2g} |\n"

    timed(1, 1)  # This keeps late imports out of the time of one worker.
    text = (
        "# Workers\n\n"
        f"From `python -m benchmarks.workers` on {machine()}. Each run is a `sweep` over seeds "
        f"at default settings on {len(task.dataset):,} rows of {options.task}, with one thread "
        "for each worker. Times are by the wall clock, and include starting the workers.\n\n"
        "| Fits | One worker, s | Two workers, s | Times as fast | Largest change in a value |\n"
        "| --- | --- | --- | --- | --- |\n"
    ) + "".join(map(row, options.fits))
    write_atomically(options.out, text)
    print(text)


if __name__ == "__main__":
    main()
