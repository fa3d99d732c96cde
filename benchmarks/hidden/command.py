"""Error and coverage on logs that lack part of the state, at default settings.

Run `python -m benchmarks.hidden`. It rewrites a page in benchmarks/results for each family, and
resumes.
"""

import argparse
import re
import time
from functools import partial
from pathlib import Path

from joblib import Parallel, delayed

from benchmarks.cells import ROOT, Record, kept, write_atomically
from benchmarks.hidden import clean, instruments, memory, proxies
from benchmarks.hidden.problem import Family, HiddenProblem
from benchmarks.hidden.report import LEGEND, summary, table
from benchmarks.noisy.command import FIRST_SEED
from benchmarks.report import written_by
from specope import __version__

FAMILIES: dict[str, Family] = {
    "memory": memory.FAMILY,
    "proxies": proxies.FAMILY,
    "instruments": instruments.FAMILY,
}
PROBLEMS = {problem.name: problem for family in FAMILIES.values() for problem in family.problems}
CELLS = ROOT / "benchmarks" / "cells" / "hidden"


def truths_of(problem: HiddenProblem) -> dict[str, float]:
    """Each policy's true value."""

    def work() -> dict[str, float]:
        return {name: problem.true_value(name) for name in problem.policies}

    return kept(f"{problem.name}-truth", work, CELLS)


def _measure(family: str, name: str, method: str, seed: int) -> Record:
    problem = PROBLEMS[name]
    policy = list(problem.policies)[seed % len(problem.policies)]
    log, began = problem.log(seed), time.process_time()
    record = FAMILIES[family].methods[method](problem, log, problem.policies[policy])
    return {**record, "policy": policy, "seconds": time.process_time() - began}


def _records(family: str, name: str, options: argparse.Namespace) -> dict[str, list[Record]]:
    methods, found = FAMILIES[family].methods, {}
    for method in methods:
        is_full = method in (next(iter(methods)), *FAMILIES[family].cheap)
        logs = options.logs if is_full else min(options.peer_logs, options.logs)
        stem = re.sub(r"\W+", "-", f"{name} {method}".lower())
        found[method] = Parallel(options.jobs)(
            delayed(kept)(
                f"{stem}-{seed}",
                partial(_measure, family, name, method, seed),
                options.cells,
            )
            for seed in range(options.first_seed, options.first_seed + logs)
        )
    return found


def _page(key: str, problems: list[HiddenProblem], options: argparse.Namespace) -> str:
    family, command = FAMILIES[key], f"hidden --families {key}"
    command += f" --logs {options.logs} --peer-logs {options.peer_logs}"
    lines = [
        f"# {family.title}",
        "",
        f"{written_by(command)} Default settings, on one thread.",
    ]
    truths = {problem.name: truths_of(problem) for problem in problems}
    found = {problem.name: _records(key, problem.name, options) for problem in problems}
    lines += ["", family.about, "", LEGEND, "", summary(found, truths, next(iter(family.methods)))]
    for title, tuned in (("Tuned on", True), ("Never tuned on", False)):
        if chosen := [problem for problem in problems if problem.tuned == tuned]:
            own = {problem.name: found[problem.name] for problem in chosen}
            lines += ["", f"## {title}", "", *table(own, truths), ""]
            for problem in chosen:
                values = (f"{name} {value:.4g}" for name, value in truths[problem.name].items())
                lines.append(
                    f"- `{problem.name}`: {problem.about} True values: {', '.join(values)}."
                )
    if family is memory.FAMILY:
        lines += ["", *clean.section(options.first_seed, options.cells)]
    return "\n".join(lines) + "\n"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--logs", type=int, default=20, help="of each problem, for our method")
    parser.add_argument("--peer-logs", type=int, default=3, help="the same for the others")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cells", type=Path, default=CELLS / __version__, help="the stored fits")
    parser.add_argument(
        "--out", type=Path, default=ROOT / "benchmarks" / "results", help="a folder"
    )
    options = parser.parse_args(arguments)
    for key in options.families:
        if problems := [p for p in FAMILIES[key].problems if p.name in options.problems]:
            write_atomically(
                options.out / f"hidden_{key}.md", text := _page(key, problems, options)
            )
            print(text)
