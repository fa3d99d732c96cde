"""How often the 95% interval holds on small problems with known values, at default settings.

Run `python -m benchmarks.coverage`. It rewrites benchmarks/results/coverage.md, and resumes.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from benchmarks.cells import ROOT, write_atomically
from specope import evaluate_policy
from tests import toys

FIRST_SEED = 1000
MDP = toys.FiniteMDP(seed=11, n_states=10, ending=True)

# Each has a log for a seed, a policy, gamma and the true value.
PROBLEMS: dict[str, tuple[Callable[[int], Any], Any, float, float]] = {
    "Switch with noisy rewards": (lambda s: toys.switch(seed=s, noise=1), toys.coin(1), 0.9, 9),
    "Switch as one trajectory": (lambda s: toys.switch(1, 4000, s, 1), toys.coin(1), 0.9, 9),
    "Random MDP at gamma 1": (lambda s: MDP.sample(s, 500, noise=0.5), MDP.pi, 1, MDP.value(1)),
    "Drift": (lambda s: toys.drift(seed=s), toys.constant(0.2), 0.9, toys.drift_value(0.2)),
}


def row(name: str, logs: int, redo: bool) -> str:
    make, pi, gamma, truth = PROBLEMS[name]
    path = ROOT / "benchmarks" / "cells" / f"coverage-{name.lower().replace(' ', '-')}.json"
    done = json.loads(path.read_text()) if path.exists() and not redo else []
    for seed in range(FIRST_SEED + len(done), FIRST_SEED + logs):
        result = evaluate_policy(make(seed), pi, gamma, seed=seed, progress=False)
        done.append([result.value, *result.interval])
        write_atomically(path, json.dumps(done))
    value, low, high = np.array(done[:logs]).T
    held, error = np.mean((low <= truth) & (truth <= high)), np.abs(value - truth).mean()
    return f"| {name} | {truth:.3f} | {held:.1%} | {np.median(high - low):.3f} | {error:.3f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--redo", action="store_true", help="discard the stored fits")
    options = parser.parse_args()
    torch.set_num_threads(1)
    lines = [
        "# Coverage of the 95% interval",
        "",
        f"Written by `python -m benchmarks.coverage`: {options.logs} independent logs of each "
        "problem in `tests/toys.py`, at default settings.",
        "",
        "| Problem | True value | Held | Median width | Mean absolute error |",
        "| --- | --- | --- | --- | --- |",
        *(row(name, options.logs, options.redo) for name in PROBLEMS),
    ]
    text = "\n".join(lines) + "\n"
    write_atomically(ROOT / "benchmarks" / "results" / "coverage.md", text)
    print(text)


if __name__ == "__main__":
    main()
