"""Run one control cell in this process, and write what it estimated and what that cost.

    python -m benchmarks.control.measure CELL_AS_JSON OUTPUT_FILE [POLICIES_FOLDER]

No true value is read here: the parent process scores the estimates.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import specope
from benchmarks.cells import PEER, Record
from benchmarks.control.cells import ControlCell
from benchmarks.control.tasks import ControlTask
from benchmarks.measure import result_fields, timed


def _fields(result: Any) -> Record:
    second_opinion = result.diagnostics.second_opinion
    return {
        **result_fields(result),
        "second_opinion": None if second_opinion is None else float(second_opinion),
        "simulator_share": float(result.diagnostics.simulator_share or 0),
    }


def _estimator(cell: ControlCell, task: ControlTask) -> Callable[[], Record]:
    """The call to time, with its log read and its imports done."""
    log, policies, gamma = task.dataset, task.policies, task.gamma
    options = {"method": cell.method, "seed": cell.seed, "progress": False, **cell.settings}
    if cell.level is None:
        compare = specope.compare_policies

        def rank() -> Record:
            comparison = compare(log, policies, gamma, **options)
            results = {name: _fields(comparison.results[name]) for name in policies}
            return {"ranking": list(comparison.ranking), "results": results}

        return rank

    name = task.policy_name(cell.level)
    if cell.method == PEER:
        from benchmarks.d3rlpy_fqe import estimate

        def fqe() -> Record:
            value = estimate(log, policies[name], gamma, cell.seed, **cell.settings)
            return {"results": {name: {"estimate": value}}}

        return fqe

    evaluate = specope.evaluate_policy
    return lambda: {"results": {name: _fields(evaluate(log, policies[name], gamma, **options))}}


def measure(cell: ControlCell, folder: Path | None = None) -> Record:
    """Time the estimate alone."""
    return timed(_estimator(cell, cell.load(folder)))


if __name__ == "__main__":
    measured = measure(ControlCell(**json.loads(sys.argv[1])), *map(Path, sys.argv[3:]))
    Path(sys.argv[2]).write_text(json.dumps(measured))
