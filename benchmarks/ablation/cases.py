"""The logs of the quick cut, and two of control's `medium` logs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.ablation.runs import Case
from benchmarks.control import tasks
from benchmarks.noisy import tuned
from benchmarks.noisy.command import truth_of
from benchmarks.noisy.problem import Problem
from specope import datasets
from specope.envs.twins import BSUITE


def _noisy(problem: Problem) -> Case:
    truth, policies = truth_of(problem), {"pi": problem.target(0)}
    known = {"pi": truth.value}, truth.scale, problem.gamma, problem.horizon
    return Case("noisy", problem.name, problem.log(0), policies, *known)


def _bsuite(name: str, regime: str) -> Case:
    task = datasets.load(name, regime=regime, target=1, seed=400)
    low, high = task.return_range
    known = {"pi": task.true_value}, high - low, task.gamma
    return Case("bsuite", f"{name} {regime}", task.dataset, {"pi": task.policy}, *known)


def _control(name: str, log: str, folder: Path | None, every: int) -> Case:
    task = tasks.load(name, log, policies_folder=folder)
    policies = dict(list(task.policies.items())[every // 2 :: every])
    family = "zoo" if name in tasks.ZOO else "control" if log == "mixed" else "medium"
    known = task.truths, task.spread, task.gamma
    return Case(family, f"{name} {log}", task.dataset, policies, *known, shared=True)


def cases(dope: Path | None, zoo: Path | None) -> dict[str, Callable[[], Case]]:
    """Each is loaded when it is called. A control task has every other or third of its policies."""
    found = {problem.name: partial(_noisy, problem) for problem in tuned.PROBLEMS}
    for name in BSUITE:
        found |= {
            f"{name} {regime}": partial(_bsuite, name, regime) for regime in ("near", "offline")
        }
    for name in tasks.available(dope, zoo):
        folder, every = tasks.folder_of(name, dope, zoo), 2 if name in tasks.ZOO else 3
        for log in tasks.LOGS[: 1 + (name in ("hopper", "walker2d"))]:
            found[f"{name} {log}"] = partial(_control, name, log, folder, every)
    return found
