"""Coverage, width and error on logs like a shop's or a clinic's, at default settings.

Run `python -m benchmarks.noisy`. It rewrites benchmarks/results/noisy.md, and resumes.
"""

import argparse
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from benchmarks.cells import ROOT, Record, kept, write_atomically
from benchmarks.noisy import described, held_out, timed, tuned
from benchmarks.noisy.measure import measure, measure_again
from benchmarks.noisy.peer import estimate_by_doubleml
from benchmarks.noisy.problem import Problem, Truth
from benchmarks.noisy.report import held, table
from benchmarks.report import written_by
from specope import __version__

FAMILIES = {"Tuned on": tuned.PROBLEMS, "Never tuned on": held_out.PROBLEMS}
FAMILIES["Catalogues and further outcomes"] = described.PROBLEMS
FAMILIES["By the clock, and in the long run"] = timed.PROBLEMS
PROBLEMS = {problem.name: problem for family in FAMILIES.values() for problem in family}
CELLS = ROOT / "benchmarks" / "cells" / "noisy"
FIRST_SEED, QUICK_LOGS = 1000, 3  # Seeds below the first are for tuning.

_LEGEND = """\
Held is the share of 95% intervals that hold the true value. Width is the median interval over \
3.92 times the RMSE, so 1 is right. The gain is the paired one over `LOGGED`, and the lift is \
its share of the logger's value. The halves are two groups of starts. Moved is how far \
another seed and another order of the labels move the value, in standard errors (the root mean \
square on up to {again} logs)."""


def truth_of(problem: Problem) -> Truth:
    return Truth(*kept(f"{problem.name}-truth", lambda: problem.truth, CELLS))


def _cell(name: str, seed: int, again: bool, peer: bool, folder: Path) -> Record:
    problem, key = PROBLEMS[name], f"{name}-{seed}"
    if isinstance(problem, described.WithOutcomes):  # One fit serves all the outcomes of a log.
        record = kept(f"{problem.logs}-{seed}", lambda: measure(problem, seed), folder)
        return record["outcomes"][problem.valued]
    record = kept(key, lambda: measure(problem, seed), folder)
    if again:
        record["again"] = kept(f"{key}-again", lambda: measure_again(problem, seed), folder)
    if peer and problem.one_step and not isinstance(problem, described.Catalogue):
        record["peer"] = kept(
            f"{key}-peer", lambda: estimate_by_doubleml(problem.log(seed), problem.policy), CELLS
        )
    return record


def quick_cut() -> list[Record]:
    """A few logs of each problem that is tuned on. The scale is the deviation of one return."""
    found = []
    for problem in tuned.PROBLEMS:
        truth = truth_of(problem)
        for seed in range(QUICK_LOGS):
            with threadpool_limits(1):
                record = measure(problem, seed)
            value, low, high = record["value"]
            found.append(
                {
                    "error": abs(value - truth.value) / truth.scale,
                    "held": bool(held(np.array(record["value"]), truth.value)),
                    "width": (high - low) / truth.scale,
                    **{key: record[key] for key in ("reliable", "seconds")},
                }
            )
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--logs", type=int, default=20, help="of each problem")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--again", type=int, default=4, help="logs that get a second seed")
    parser.add_argument("--no-peer", action="store_true", help="do without DoubleML")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cells", type=Path, default=CELLS / __version__, help="the stored fits")
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks" / "results" / "noisy.md")
    options = parser.parse_args(arguments)

    def records(problem: Problem) -> list[Record]:
        rest = not options.no_peer, options.cells
        return Parallel(options.jobs)(
            delayed(_cell)(problem.name, options.first_seed + i, i < options.again, *rest)
            for i in range(options.logs)
        )

    lines = [
        "# Noisy logs",
        "",
        f"{written_by('noisy')} {options.logs} logs of each problem, at default settings, on one "
        "thread.",
        "",
        _LEGEND.format(again=options.again),
    ]
    for title, family in FAMILIES.items():
        if chosen := [problem for problem in family if problem.name in options.problems]:
            lines += ["", f"## {title}", ""]
            lines += table({own.name: (records(own), truth_of(own)) for own in chosen})
            lines += ["", *(f"- `{own.name}`: {own.about}" for own in chosen)]
    write_atomically(options.out, text := "\n".join(lines) + "\n")
    print(text)
