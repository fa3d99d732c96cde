"""The error, the intervals and the time on tasks that are seen as frames.

Run `python -m benchmarks.pixels`. It resumes, and rewrites benchmarks/results/pixels.md from all
the fits that are stored.
"""

import argparse
import itertools
import json
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.cells import (
    PEER,
    ROOT,
    BaseCell,
    Record,
    kept,
    peer_python,
    run_alone,
    write_atomically,
)
from benchmarks.pixels import peer
from benchmarks.pixels.methods import LEARNED, METHODS, NUMBERS
from benchmarks.pixels.report import report
from benchmarks.pixels.tasks import TASKS, Task
from specope import __version__, compare_policies

CELLS = ROOT / "benchmarks" / "cells" / "pixels"
FIRST_SEED = 2000  # Seeds below it are for tuning.


def _task(name: str, method: str) -> tuple[str, Task]:
    """A task's own numbers are the same over any background, and in any colour."""
    if method == NUMBERS:
        name = name.partition("-")[0]
    return name, replace(TASKS[name], as_numbers=method == NUMBERS)


def _truth(name: str, task: Task) -> dict[str, float]:
    return kept(
        f"{name.removesuffix('-moving')}{'-numbers' * task.as_numbers}-truth",
        task.true_values,
        CELLS,
    )


def measure(name: str, method: str, seed: int) -> Record:
    """Errors and widths are shares of the spread of the policies' true values."""
    name, task = _task(name, method)
    truth, log = np.array(list(_truth(name, task).values())), task.log(seed)
    torch.manual_seed(seed)
    began = time.process_time()
    found = compare_policies(log, task.policies, task.world.gamma, **METHODS[method][1](log))
    seconds, results = time.process_time() - began, found.results.values()
    low, high = np.array([result.interval for result in results]).T
    return {
        "task": name,
        "method": method,
        "seed": seed,
        "errors": (([result.value for result in results] - truth) / np.ptp(truth)).tolist(),
        "widths": ((high - low) / np.ptp(truth)).tolist(),
        "held": ((low <= truth) & (truth <= high)).tolist(),
        "reliable": [result.reliable for result in results],
        "doubts": sorted({doubt for result in results for doubt in result.doubts}),
        "prepared": next(iter(results)).plan[0].reason,
        "seconds": seconds,
    }


def measure_peer(seed: int) -> Record:
    cell, python = BaseCell(task=peer.TASK, seed=seed, method=PEER), ROOT / ".venvs" / PEER
    record = run_alone(peer.__name__, cell, peer_python(python))
    truth = _truth(peer.TASK, TASKS[peer.TASK])
    return record | {"errors": [(record["value"] - truth[peer.POLICY]) / np.ptp([*truth.values()])]}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--logs", type=int, default=3, help="of each task")
    parser.add_argument("--baseline-logs", type=int, default=1, help="those that all methods get")
    parser.add_argument("--no-peer", action="store_true", help="do without d3rlpy")
    parser.add_argument("--cells", type=Path, default=CELLS / __version__, help="the stored fits")
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks" / "results" / "pixels.md")
    options = parser.parse_args(arguments)

    torch.set_num_threads(1)
    seeds = range(FIRST_SEED, FIRST_SEED + options.logs)
    for seed, name, method in itertools.product(seeds, options.tasks, options.methods):
        if method in (NUMBERS, LEARNED) or seed in seeds[: options.baseline_logs]:
            key = f"{_task(name, method)[0]}-{method}-{seed}"
            kept(key, partial(measure, name, method, seed), options.cells)
    if peer.TASK in options.tasks and not options.no_peer:
        kept(f"{peer.TASK}-{PEER}-{FIRST_SEED}", partial(measure_peer, FIRST_SEED), options.cells)
    records = [json.loads(path.read_text()) for path in sorted(options.cells.glob("*.json"))]
    write_atomically(options.out, text := report(records))
    print(text)
