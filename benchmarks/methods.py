"""Every built-in method side by side, on bsuite, ICU-Sepsis and MuJoCo.

    python -m benchmarks.methods [--policies FOLDER]

The MuJoCo tasks run if the folder of DOPE's policies is given. The same command resumes an
interrupted run.
"""

import argparse
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import numpy as np
import torch

from benchmarks import cells, control, report, runner
from benchmarks.cells import BaseCell, Record
from benchmarks.measure import result_fields
from specope import Dataset, compare_policies, datasets
from specope.datasets.bsuite_tasks import NEAR_EPSILON
from specope.datasets.policies import GreedyNetwork
from specope.ope import METHODS, IterativeNPIVEvaluator
from specope.ope.estimators.base import BellmanEstimator
from specope.ope.estimators.importance import base as importance

REGIMES = {"cartpole": "near", "mountain_car": "near", "catch": "near", "icu_sepsis": "offline"}
LEVEL = "level_5"  # The middle one of DOPE's policies, which wrote none of a `mixed` log.
GROSS = 0.05


@dataclass(frozen=True, kw_only=True)
class MethodCell(BaseCell):
    size: int | None

    def __str__(self) -> str:
        return f"methods-{self.task}-s{self.seed}-{self.method}"


@dataclass(frozen=True)
class Case:
    """A log and its policies. `scale` is what errors are shares of."""

    log: Dataset
    gamma: float
    policies: dict[str, Any]
    truths: dict[str, float]
    scale: float
    learned: dict[object, Any] = field(default_factory=dict)


def _true_values(robot: control.ControlTask) -> dict[str, float]:
    """They take many rollouts, which the control benchmark has made if its policies are these."""
    for record in json.loads((runner.RESULTS / "control.json").read_text()):
        if (record["task"], record["digest"], record["level"]) == (robot.name, robot.digest, None):
            return {name: own["true_value"] for name, own in record["results"].items()}
    return robot.truths


@lru_cache(1)
def load(name: str, seed: int, size: int | None, folder: Path | None) -> Case:
    if name in control.MUJOCO:
        robot = control.load(name, "mixed", seed, folder, rows=size or control.tasks.ROWS)
        middle, known = {LEVEL: robot.policies[LEVEL]}, _true_values(robot)
        return Case(robot.dataset, robot.gamma, middle, known, float(np.ptp(list(known.values()))))
    task = datasets.load(name, regime=REGIMES[name], size=size, target=1, seed=seed)
    log, chosen = task.dataset, list(task.candidates.items())[::3]
    if task.regime == "near":
        logger = replace(cast(GreedyNetwork, task.policy), epsilon=NEAR_EPSILON)
        given = log.arguments()
        given["propensities"] = logger(log.observations)[np.arange(len(log)), log.actions]
        log = Dataset(**given)
    policies, truths = {k: c.policy for k, c in chosen}, {k: c.true_value for k, c in chosen}
    return Case(log, task.gamma, policies, truths, float(np.ptp(task.return_range)))


@contextmanager
def _learning_once(learned: dict[object, Any], settings: str) -> Iterator[None]:
    """Under one seed, several methods would learn the very same simulator, Q or propensities."""

    def once(owner: Any, name: str, key: Callable[..., object]) -> Any:
        original = getattr(owner, name)

        def remembered(*arguments: Any) -> Any:
            if (known := (name, settings, key(*arguments))) not in learned:
                learned[known] = original(*arguments)
            return learned[known]

        return patch.object(owner, name, remembered)

    def fit(loop: IterativeNPIVEvaluator, targets: Sequence[Any], *_: Any) -> object:
        return loop.name, loop.settings.simulator, targets[0].name

    with (
        once(BellmanEstimator, "pretrain", lambda own, *_: own.budget),
        once(IterativeNPIVEvaluator, "estimate_group", fit),
        once(importance, "log_propensities", lambda *_: None),
    ):
        yield


def measure(cell: MethodCell, python: Path | None, folder: Path | None) -> Record:
    case, options = load(cell.task, cell.seed, cell.size, folder), dict(cell.settings)
    torch.set_num_threads(1)
    with _learning_once(case.learned, repr(options)):
        options |= {"method": cell.method, "seed": cell.seed, "progress": False}
        found = compare_policies(case.log, case.policies, case.gamma, **options).results
    results = {k: result_fields(own) | {"true_value": case.truths[k]} for k, own in found.items()}
    return {"version": cells.VERSION, **vars(cell), "scale": case.scale, "results": results}


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.methods", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add("--policies", type=Path, metavar="FOLDER", help="DOPE's policies, for the MuJoCo tasks")
    add("--tasks", nargs="+", choices=[*REGIMES, *control.MUJOCO], help="default: all that can run")
    add("--seeds", nargs="+", type=int, default=[0], help="a log of each task for each")
    add("--size", type=int, help="size of each log, in place of the task's own")
    options = runner.parse(parser, "methods", argv, methods=METHODS)
    options.tasks = options.tasks or [*REGIMES, *(control.MUJOCO if options.policies else ())]
    if not options.policies and set(options.tasks) & set(control.MUJOCO):
        parser.error("the MuJoCo tasks need --policies")
    return options


def plan(options: argparse.Namespace) -> list[MethodCell]:
    """The cells that the options select, with those of one log next to each other."""
    return [
        MethodCell(
            task=t, seed=s, method=m, size=options.size, settings=runner.settings(m, options)
        )
        for t, s, m in itertools.product(options.tasks, options.seeds, options.methods)
    ]


def _results(records: Sequence[Record]) -> list[Record]:
    """Each policy's result, with its `miss` as a share of the task's scale."""
    return [
        {**own, "miss": abs(own["estimate"] - own["true_value"]) / record["scale"]}
        for record in records
        for own in record["results"].values()
    ]


def _error(records: Sequence[Record]) -> str:
    if not records:
        return ""
    error = np.mean([np.mean([own["miss"] for own in _results([r])]) for r in records])
    return f"{error:.2%}" if error < 10 else "over 1000%"


def _row(records: Sequence[Record], names: Sequence[str]) -> dict[str, str]:
    errors, each = (
        {n: _error([r for r in records if r["task"] == n]) for n in names},
        _results(records),
    )
    holds = [own["interval"][0] <= own["true_value"] <= own["interval"][1] for own in each]
    return {
        "Method": report.method_label(records[0]),
        **errors,
        "Mean": _error(records) if all(errors.values()) else "",
        "Covered": f"{sum(holds)}/{len(each)}",
        "Reliable": f"{sum(own['reliable'] for own in each)}/{len(each)}",
        "Reliable but wrong": str(sum(own["reliable"] and own["miss"] > GROSS for own in each)),
    }


def markdown(records: Sequence[Record], missing: int) -> str:
    """A row for each method."""
    names, methods, seeds = (
        list(dict.fromkeys(record[key] for record in records)) for key in ("task", "method", "seed")
    )
    rows = (_row([r for r in records if r["method"] == method], names) for method in methods)
    intro = (
        "Written by `python -m benchmarks.methods`, at default settings. Each task has "
        f"{len(seeds)} log{'s' * (len(seeds) > 1)} and two policies, or one on MuJoCo, so small "
        "differences are chance. "
        "The bsuite logs come from a noisier copy of the first policy, and hold its true "
        "propensities. The ICU-Sepsis log is the clinicians', and a MuJoCo task has its `mixed` "
        "log and the policy of level 5. Those logs hold no propensities, so the methods "
        "that need them use a model."
    )
    legend = (
        "Mean absolute errors, as shares of the range of returns, or on MuJoCo of the spread of "
        "the true values. Covered counts the 95% intervals that hold the truth. Reliable but wrong "
        f"counts the results called reliable with an error above {GROSS:.0%}."
    )
    gaps = [f"**{missing} cells have no result.**"] if missing else []
    if left_out := [name for name in (*REGIMES, *control.MUJOCO) if name not in names]:
        gaps.append(f"These tasks were not run: {', '.join(left_out)}.")
    parts = ["# All methods", intro, *gaps, *report.table("Errors", legend, rows)]
    return "\n\n".join(parts) + "\n"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the missing cells and write the results. Returns 1 if any cell still has none."""
    options = parse(argv)
    chosen, run = plan(options), partial(measure, folder=options.policies)
    records = runner.complete(chosen, options, run, lambda record: f"error {_error([record])}")
    return runner.publish(records, len(chosen) - len(records), markdown, options.out)


if __name__ == "__main__":
    runner.exit_with(main)
