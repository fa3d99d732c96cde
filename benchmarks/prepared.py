"""Time `prepared.evaluate` beside a call from cold, and beside d3rlpy's FQE, on one thread.

python -m benchmarks.prepared [--policies FOLDER] [--fqe]
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import specope
from benchmarks import cells
from benchmarks.control import cells as control_cells
from benchmarks.control import tasks
from specope import datasets
from specope.parallel import one_thread
from specope.support.text import aligned


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def measure(
    log: Any, policies: dict[str, Any], truths: dict[str, float], gamma: float
) -> list[float]:
    """CPU seconds from cold, to prepare, and for each prepared policy; then both mean errors.

    A call from cold gives what a prepared log gives without shared features, so only the first
    policy has to train the simulator again.
    """
    first = next(iter(policies))
    cold, from_cold = _timed(specope.evaluate_policy, log, policies[first], gamma)
    prepared, to_prepare = _timed(specope.prepare, log, gamma)
    quick, seconds = zip(*(_timed(prepared.evaluate, pi) for pi in policies.values()), strict=True)
    shared = prepared.preparation
    apart = specope.IterativeNPIVEvaluator(share_features=False)
    prepared.preparation = replace(
        shared, estimator=apart, learned=replace(shared.learned, features=None)
    )
    whole = [cold if name == first else prepared.evaluate(pi) for name, pi in policies.items()]
    true = np.array([truths[name] for name in policies])
    errors = [np.abs([r.value for r in results] - true).mean() for results in (whole, quick)]
    return [from_cold, to_prepare, float(np.mean(seconds)), *errors]


def _row(name: str, figures: Sequence[float]) -> list[str]:
    cold, to_prepare, each, cold_error, error = figures
    times = f"{cold:.1f}", f"{to_prepare:.1f}", f"{each:.2f}", f"{cold / each:.1f}"
    return [name, *times, f"{cold_error:.3g}", f"{error:.3g}", f"{error / cold_error:.2f}"]


def _fqe_seconds(task: tasks.ControlTask, folder: Path) -> float:
    where = {"task": task.name, "log": task.log, "seed": task.seed, "rows": task.rows}
    cell = control_cells.ControlCell(
        **where, level=5, digest=task.digest, method=cells.PEER, settings={}
    )
    return control_cells.measure(
        cell, cells.peer_python(cells.ROOT / ".venvs" / cells.PEER), folder, None
    )["cpu_seconds"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", type=Path, help="the folder of DOPE's policies, for Hopper")
    parser.add_argument("--fqe", action="store_true", help="time d3rlpy's FQE on Hopper too")
    options = parser.parse_args(arguments)
    lines = [["", "cold", "prepare", "each", "faster", "cold error", "error", "ratio"]]
    with one_thread():
        small = datasets.load("cartpole", regime="mixed")
        policies = {name: known.policy for name, known in small.candidates.items()}
        truths = {name: known.true_value for name, known in small.candidates.items()}
        lines.append(_row("cartpole", measure(small.dataset, policies, truths, small.gamma)))
        if options.policies:
            task = tasks.load("hopper", policies_folder=options.policies)
            some = dict(list(task.policies.items())[::2])
            lines.append(
                _row("hopper", figures := measure(task.dataset, some, task.truths, task.gamma))
            )
    print("\n".join(aligned(lines)), flush=True)
    if options.policies and options.fqe:
        seconds = _fqe_seconds(task, options.policies)
        print(f"FQE takes {seconds:.0f} s for a policy, {seconds / figures[2]:.0f} times as long.")


if __name__ == "__main__":
    main()
