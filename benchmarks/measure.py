"""Run one cell in this process, and write what it estimated and what that cost.

    python -m benchmarks.measure CELL_AS_JSON OUTPUT_FILE

No true value is read here: the parent process scores the estimates.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import specope
from benchmarks.cells import PEER, Cell, Record
from specope.datasets import Task


def result_fields(result: Any) -> Record:
    return {
        "estimate": float(result.value),
        "interval": [float(bound) for bound in result.interval],
        "reliable": bool(result.reliable),
        "warnings": list(result.warnings),
    }


def _estimator(cell: Cell, task: Task) -> Callable[[], Record]:
    """The call to time, with its imports done."""
    log, gamma = task.dataset, task.gamma
    if cell.method == PEER:
        from benchmarks.d3rlpy_fqe import estimate

        return lambda: {"estimate": estimate(log, task.policy, gamma, cell.seed, **cell.settings)}

    options = {"method": cell.method, "seed": cell.seed, "progress": False, **cell.settings}
    if cell.kind == "value":
        evaluate = specope.evaluate_policy
        return lambda: result_fields(evaluate(log, task.policy, gamma, **options))

    compare = specope.compare_policies
    policies = {name: candidate.policy for name, candidate in task.candidates.items()}

    def rank() -> Record:
        comparison = compare(log, policies, gamma, **options)
        candidates = {name: result_fields(comparison.results[name]) for name in policies}
        return {"ranking": list(comparison.ranking), "candidates": candidates}

    return rank


def _peak_mib() -> float:
    # On Linux, ru_maxrss starts from the parent's peak.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(run: Callable[[], Record]) -> Record:
    """What `run` returns, and its time. Peak memory is the process's, log and imports included."""
    torch.set_num_threads(1)
    wall, cpu = time.perf_counter(), time.process_time()
    record = run()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {**record, "wall_seconds": wall, "cpu_seconds": cpu, "peak_mib": _peak_mib()}


def measure(cell: Cell) -> Record:
    """Time the estimate alone."""
    return timed(_estimator(cell, cell.load()))


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(measure(Cell(**json.loads(sys.argv[1])))))
