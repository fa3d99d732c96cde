"""Every built-in method on the same logs of the five tasks.

python -m benchmarks.methods
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from benchmarks import report, runner
from benchmarks.cells import Record, kept
from benchmarks.measure import result_fields, timed
from specope import Dataset, datasets, evaluate_policy
from specope.datasets.bsuite_tasks import NEAR_EPSILON
from specope.datasets.policies import GreedyNetwork
from specope.envs.twins import BSUITE
from specope.ope import METHODS

# Rows, or on ICU-Sepsis patients.
SIZES = dict.fromkeys(datasets.TASKS, 20_000) | {"icu_sepsis": 5_000}
FIRST_SEED = 400


def measure(name: str, method: str, seed: int) -> Record:
    """`error` is a share of the task's range of returns."""
    regime = "near" if name in BSUITE else "offline"
    task = datasets.load(name, regime=regime, size=SIZES[name], target=1, seed=seed)
    log, truth = task.dataset, task.true_value
    if name in BSUITE:
        logger = replace(cast(GreedyNetwork, task.policy), epsilon=NEAR_EPSILON)
        chances = logger(log.observations)[np.arange(len(log)), log.actions]
        log = Dataset(**log.arguments() | {"propensities": chances})
    options = {"method": method, "seed": seed, "progress": False}
    found = timed(lambda: result_fields(evaluate_policy(log, task.policy, task.gamma, **options)))
    error = abs(found["estimate"] - truth) / float(np.ptp(task.return_range))
    return found | {"true_value": truth, "error": error}


def _error(records: Sequence[Record]) -> str:
    error = np.mean([record["error"] for record in records])
    return f"{error:.2%}" if error < 10 else "over 1000%"


def row(method: str, by_task: dict[str, list[Record]]) -> dict[str, str]:
    every = [record for records in by_task.values() for record in records]
    reliable = [record for record in every if record["reliable"]]
    return {
        "Method": method,
        **{name: _error(records) for name, records in by_task.items()},
        "Mean": _error(every),
        "Covered": report.covered(every),
        "Reliable": f"{len(reliable)}/{len(every)}",
        "Reliable but wrong": str(sum(record["error"] > report.GROSS for record in reliable)),
        "CPU seconds": f"{np.mean([record['cpu_seconds'] for record in every]):.1f}",
    }


def main(argv: Sequence[str] | None = None) -> int:
    parser = runner.page_parser("methods", __doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tasks", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--logs", type=int, default=1, help="of each task")
    options = parser.parse_args(argv)

    def records(name: str, method: str) -> list[Record]:
        return [
            kept(f"{name}-{method}-{seed}", partial(measure, name, method, seed), options.cells)
            for seed in range(FIRST_SEED, FIRST_SEED + options.logs)
        ]

    rows = (row(m, {name: records(name, m) for name in options.tasks}) for m in options.methods)
    return runner.write_page(
        options.out,
        "# All methods",
        f"{report.written_by(f'methods --logs {options.logs}')} Each log judges one policy, at "
        f"default settings, so small differences are chance. A log has {SIZES['catch']:,} rows, or "
        f"on ICU-Sepsis {SIZES['icu_sepsis']:,} patients. The bsuite logs come from a noisier copy "
        "of the policy, and hold its true propensities. On the others, a method that needs "
        "propensities uses a model.",
        *report.table(
            "Errors",
            "Absolute errors, as shares of the range of returns. Covered counts the 95% intervals "
            "that hold the truth. Reliable but wrong counts the results called reliable with an "
            f"error above {report.GROSS:.0%}.",
            rows,
        ),
    )


if __name__ == "__main__":
    runner.exit_with(main)
