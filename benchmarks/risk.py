"""How often the intervals of `return_distribution` and `sensitivity` hold, at default settings.

Run `python -m benchmarks.risk`. It rewrites benchmarks/results/risk.md, and resumes.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from benchmarks.cells import ROOT, write_atomically
from specope import Dataset, datasets, return_distribution, sensitivity
from specope.data.arrays import Array
from specope.datasets.sepsis import _read, _tables_path
from tests import confounded, toys

FIRST_SEED = 1000
QUANTILES, TAILS = (0.05, 0.25, 0.5, 0.75, 0.95), (0.1, 0.25, 0.5)
SEPSIS_GAMMA, QUEUE_GAMMA = 0.97, 0.9


def sepsis(seed: int) -> tuple[Dataset, Any, float]:
    task = datasets.load("icu_sepsis", seed=seed)
    return task.dataset, task.policy, SEPSIS_GAMMA


def sepsis_returns() -> tuple[Array, Array]:
    """Exact: a patient who leaves alive at step t earns gamma^t, and any other 0."""
    mdp = _read(_tables_path())[0]
    policy = datasets.load("icu_sepsis", size=100).policy(np.arange(len(mdp.start)))
    here, alive = mdp.start, []
    for _ in range(600):
        here = (here[:, None] * policy).ravel() @ mdp._moves
        alive.append(here @ mdp.arrival_rewards)
        here = here * ~mdp.terminal
    return np.r_[0, SEPSIS_GAMMA ** np.arange(600)[::-1]], np.r_[1 - sum(alive), alive[::-1]]


def run_queue(n: int, steps: int, serve: Callable[[Array], Array], seed: int) -> Array:
    """A backlog grows by skewed arrivals. Serving halves it at a cost, and 4 ends the episode at a
    greater one. The columns are: episode, step, backlog, action, reward, next backlog, ending."""
    rng, rows = np.random.default_rng(seed), []
    episode, backlog = np.arange(n), rng.uniform(0, 2, n)
    for step in range(steps):
        action = rng.random(len(backlog)) < serve(backlog[:, None])[:, 1]
        after = backlog * np.where(action, 0.5, 1) + rng.exponential(0.6, len(backlog))
        ended = after > 4
        reward = 1 - 0.2 * backlog - 0.3 * action - 3 * ended
        rows.append([episode, np.full(len(after), step), backlog, action, reward, after, ended])
        episode, backlog = episode[~ended], after[~ended]
    return np.hstack(rows)


def serve_when_long(backlog: Array) -> Array:
    chance = np.where(backlog[:, 0] > 1.5, 0.9, 0.1)
    return np.c_[1 - chance, chance]


def queue(seed: int) -> tuple[Dataset, Any, float]:
    episode, step, now, action, reward, after, ended = run_queue(400, 20, toys.coin(0.5), seed)
    columns = now[:, None], action.astype(int), reward, after[:, None], ended > 0, step == 19
    return Dataset(*columns, episode_id=episode.astype(int)), serve_when_long, QUEUE_GAMMA


def queue_returns(n: int = 200_000) -> tuple[Array, Array]:
    episode, step, _, _, reward, *_ = run_queue(n, 80, serve_when_long, 0)
    return np.sort(np.bincount(episode.astype(int), reward * QUEUE_GAMMA**step)), np.full(n, 1 / n)


TASKS = {"ICU-Sepsis": (sepsis, cache(sepsis_returns)), "Queue": (queue, cache(queue_returns))}


def true_figures(values: Array, weights: Array) -> dict[str, tuple[str, float, float]]:
    """For each figure: the method that estimates it, its argument, and the truth."""
    totals = weights.cumsum()
    found = {f"quantile {q}": ("quantile", q, values[totals.searchsorted(q)]) for q in QUANTILES}
    for q in TAILS:
        found[f"CVaR {q}"] = "cvar", q, np.diff(totals.clip(max=q), prepend=0) @ values / q
    for x in sorted({round(float(values[totals.searchsorted(q)]), 1) + 0.05 for q in (0.1, 0.5)}):
        found[f"cdf at {x:.2f}"] = "cdf", x, weights[values <= x].sum()
    return found


def distribution_cell(name: str, seed: int) -> list[list[float]]:
    make, returns = TASKS[name]
    found = return_distribution(*make(seed), seed=seed, progress=False)
    return [
        [truth, getattr(found, kind)(at), *getattr(found, f"{kind}_interval")(at), found.reliable]
        for kind, at, truth in true_figures(*returns()).values()
    ]


def confounded_cell(real: bool, seed: int) -> list[float]:
    log = confounded.hidden_coin(2, 400, seed, real=real, noise=0.3)
    found = sensitivity(log, toys.coin(1), 0.8, odds=2, seed=seed, progress=False)
    return [found.value, *found.result.interval, *found.bounds[2], *found.intervals[2]]


def one_step_cell(real: bool, seed: int) -> float:
    log = confounded.normal_rewards(4000, seed, real)
    low, high = sensitivity(log, toys.coin(1), 1, odds=2, seed=seed, progress=False).bounds[2]
    return (high - low) / 2 / confounded.normal_reach(2, real)


def cells(name: str, measure: Callable[[int], Any], logs: int, redo: bool) -> Array:
    path = ROOT / "benchmarks" / "cells" / f"risk-{name.lower().replace(' ', '-')}.json"
    done = json.loads(path.read_text()) if path.exists() and not redo else []
    for seed in range(FIRST_SEED + len(done), FIRST_SEED + logs):
        done.append(measure(seed))
        write_atomically(path, json.dumps(done))
    return np.array(done[:logs], float)


def distribution_lines(name: str, logs: int, redo: bool) -> list[str]:
    truth, value, low, high, reliable = cells(name, partial(distribution_cell, name), logs, redo).T
    held = (low <= truth + 1e-9) & (truth - 1e-9 <= high)
    return [
        f"### {name}",
        "",
        f"{reliable[0].sum():.0f} of {logs} logs are reliable. All {logs} count below. Over all "
        f"figures, {held.mean():.1%} of the intervals hold.",
        "",
        "| Figure | Truth | Held | Median width | Mean absolute error |",
        "| --- | --- | --- | --- | --- |",
        *(
            f"| {figure} | {truth[i, 0]:.3f} | {held[i].sum()} of {logs} | "
            f"{np.median(high[i] - low[i]):.3f} | {np.abs(value[i] - truth[i]).mean():.3f} |"
            for i, figure in enumerate(true_figures(*TASKS[name][1]()))
        ),
        "",
    ]


def sensitivity_line(kind: str, real: bool, logs: int, redo: bool) -> str:
    truth = confounded.hidden_coin_value(1, 0.8)
    value, *ends = cells(f"coin {kind}", partial(confounded_cell, real), logs, redo).T
    naive, _, wide = (((ends[i] <= truth) & (truth <= ends[i + 1])).sum() for i in (0, 2, 4))
    width = cells(f"one step {kind}", partial(one_step_cell, real), logs, redo)
    return (
        f"| {kind} | {value.mean():.2f} | {naive} of {logs} | {ends[2].mean():.2f} | "
        f"{wide} of {logs} | {width.mean():.3f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--redo", action="store_true", help="discard the stored fits")
    options = parser.parse_args()
    logs, redo = options.logs, options.redo
    torch.set_num_threads(1)
    lines = [
        "# Return distributions and sensitivity",
        "",
        "Written by `python -m benchmarks.risk`, from independent logs at default settings.",
        "",
        "## The 95% intervals of `return_distribution`",
        "",
        f"ICU-Sepsis has 20,000 patients and exact answers. Its gamma is {SEPSIS_GAMMA}, since at "
        "1 the return is only ever 0 or 1. Queue has a real-valued state, skewed noise and a "
        "costly ending, in 400 episodes that are cut off at step 20. Its answers come from 200,000 "
        "simulated episodes.",
        "",
        *(line for name in TASKS for line in distribution_lines(name, logs, redo)),
        "## `sensitivity` at the true odds",
        "",
        "The problems are in `tests/confounded.py`. In the first, a hidden coin moves the odds by "
        "2 at each step, in the worst way that those odds allow. So the true value, "
        f"{confounded.hidden_coin_value(1, 0.8):.2f}, lies at the edge of the bounds. The last "
        "column is from a one-step problem whose sharp bounds have a closed form.",
        "",
        "| States | Mean estimate | Its interval held | Mean lower bound | The bounds' interval "
        "held | One step: width over the sharp width |",
        "| --- | --- | --- | --- | --- | --- |",
        sensitivity_line("discrete", False, 2 * logs, redo),
        sensitivity_line("real", True, max(logs // 3, 1), redo),
    ]
    text = "\n".join(lines) + "\n"
    write_atomically(ROOT / "benchmarks" / "results" / "risk.md", text)
    print(text)


if __name__ == "__main__":
    main()
