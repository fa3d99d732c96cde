"""Accuracy on agents that are trained afresh: six algorithms on MuJoCo, and DQN on Cartpole.

    python -m benchmarks.fresh_agents

The same command resumes an interrupted run.
"""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete

from benchmarks import cells, report, runner
from benchmarks.cells import BaseCell, Record
from benchmarks.control import agents, scores, tasks
from benchmarks.measure import result_fields
from envs import train
from specope import Dataset, compare_policies
from specope.datasets.policies import GreedyNetwork
from specope.envs.simulate import log_episodes, value_within
from specope.envs.twins import BSUITE, ActionNoise

CARTPOLE, RUNS, CARTPOLE_ROWS = "cartpole", 4, 700_000
TRUTH_STDERR = 0.02  # Far below the errors that are measured against it.
TWIN = ActionNoise(BSUITE[CARTPOLE], train.NOISE)


@dataclass(frozen=True, kw_only=True)
class AgentsCell(BaseCell):
    """`log` is one of `agents.NOISE`, or on Cartpole the number of the run that wrote it."""

    log: str

    def __str__(self) -> str:
        return f"agents-{self.task}-{self.log}-s{self.seed}-{self.method}"


@cache
def _dqn(seed: int) -> tuple[list[GreedyNetwork], GreedyNetwork]:
    """A run's snapshots, and the target that the shipped tasks would take from it."""
    run = train.train(CARTPOLE, seed)
    values = [train.score(CARTPOLE, own.layers, train.EPSILON, train.NOISE) for own in run]
    return run, GreedyNetwork(run[train.choose_target(CARTPOLE, run, values)].layers, train.EPSILON)


@cache
def _true_value(seed: int) -> float:
    """That of a run's target, which is the same whichever run wrote the log."""
    rng = np.random.default_rng([seed, RUNS])
    return value_within(TWIN, _dqn(seed)[1], train.GAMMA, TRUTH_STDERR, rng).value


def _case(cell: AgentsCell) -> tuple[Dataset, dict[str, Any], dict[str, float]]:
    """The log, the targets and their true values."""
    if cell.task != CARTPOLE:
        task = agents.load_agents(cell.task, cell.log, cell.seed)
        return task.dataset, task.policies, task.truths
    logger = int(cell.log)
    rng = np.random.default_rng([cell.seed, logger])
    columns: dict[str, Any] = log_episodes(TWIN, _dqn(cell.seed + logger)[0], CARTPOLE_ROWS, rng)
    seeds = {f"run {run}": cell.seed + run for run in range(RUNS) if run != logger}
    targets = {name: _dqn(seed)[1] for name, seed in seeds.items()}
    truths = {name: _true_value(seed) for name, seed in seeds.items()}
    return Dataset(**columns, action_space=Discrete(3)), targets, truths


def measure(cell: AgentsCell, python: Path | None) -> Record:
    torch.set_num_threads(1)
    log, policies, truths = _case(cell)
    options = {"method": cell.method, "seed": cell.seed, "progress": False, **cell.settings}
    found = compare_policies(log, policies, tasks.GAMMA, **options)
    results = {k: result_fields(r) | {"true_value": truths[k]} for k, r in found.results.items()}
    spread = 1.0 if cell.task == CARTPOLE else float(np.ptp(list(truths.values())))
    measured = {"ranking": list(found.ranking), "spread": spread, "results": results}
    return {"version": cells.VERSION, **vars(cell), **measured}


def _counts(records: Sequence[Record]) -> dict[str, str]:
    each = [own for record in records for own in record["results"].values()]
    return {
        "Covered": f"{sum(map(scores.holds, each))}/{len(each)}",
        "Reliable": f"{sum(own['reliable'] for own in each)}/{len(each)}",
    }


def _robot_row(task: str, records: Sequence[Record]) -> dict[str, str]:
    return {
        "Log": records[0]["log"],
        "Task": task,
        "Error": f"{np.mean([scores.error(record) for record in records]):.3f}",
        "Rank correlation": f"{np.mean([scores.rank_correlation(r) for r in records]):.2f}",
        **_counts(records),
        "Reliable but wrong": str(sum(map(scores.reliable_but_wrong, records))),
    }


def _cartpole_row(record: Record) -> dict[str, str]:
    misses = [own["estimate"] - own["true_value"] for own in record["results"].values()]
    errors = ", ".join(f"{miss:+.2f}" for miss in misses)
    return {"Logging run": record["log"], "Errors": errors, **_counts([record])}


def markdown(records: Sequence[Record], missing: int) -> str:
    """A table for MuJoCo, and one for Cartpole."""
    robots = []
    for log in agents.NOISE:
        if own := [record for record in records if record["log"] == log]:
            robots += [*(_robot_row(r["task"], [r]) for r in own), _robot_row("**mean**", own)]
    on_robots = (
        f"One agent each of {', '.join(agents.RECIPES)}, trained briefly by Stable-Baselines3. "
        f"Each writes a sixth of {tasks.ROWS:,} rows, and each is a target that acts "
        f"deterministically. In the `noisy` log, noise of {agents.NOISE['noisy']} is added to the "
        "logged actions. Errors are shares of the spread of the six true values."
    )
    on_cartpole = (
        f"There are {RUNS} new runs of DQN. Each writes an offline log while it learns, and the "
        "targets come from the others. Errors are in returns, whose range is 100. The true "
        f"values have a standard error of {TRUTH_STDERR}."
    )
    parts = [
        "# Freshly trained agents",
        "Written by `python -m benchmarks.fresh_agents`, at default settings.",
        *[f"**{missing} cells have no result.**"] * bool(missing),
        *report.table("MuJoCo", on_robots, robots),
        *report.table(
            "Cartpole", on_cartpole, [_cartpole_row(r) for r in records if r["task"] == CARTPOLE]
        ),
    ]
    return "\n\n".join(parts) + "\n"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the missing cells and write the results. Returns 1 if any cell still has none."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.fresh_agents", description=__doc__.splitlines()[0]
    )
    names = [*tasks.MUJOCO, CARTPOLE]
    parser.add_argument("--tasks", nargs="+", choices=names, default=names)
    parser.add_argument("--seed", type=int, default=tasks.REPORTED_SEED)
    options = runner.parse(parser, "fresh_agents", argv, methods=["augspeciv"])
    chosen = [
        AgentsCell(task=t, log=log, seed=options.seed, method=m, settings=dict(options.set))
        for t, m in itertools.product(options.tasks, options.methods)
        for log in (map(str, range(RUNS)) if t == CARTPOLE else agents.NOISE)
    ]
    records = runner.complete(chosen, options, measure, lambda r: f"error {scores.error(r):.3f}")
    return runner.publish(records, len(chosen) - len(records), markdown, options.out)


if __name__ == "__main__":
    runner.exit_with(main)
