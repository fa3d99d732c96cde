"""Error, intervals, rankings and time on every task, beside d3rlpy's FQE.

    python -m benchmarks.accuracy

Each cell is stored as it ends, so the same command resumes an interrupted run.
"""

import argparse
import itertools
from collections.abc import Sequence

from benchmarks import cells, report, runner
from benchmarks.cells import PEER, Cell, Record
from specope.datasets import REGIMES, TASKS
from specope.envs.twins import BSUITE


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy", description=__doc__.splitlines()[0]
    )
    add, kinds = parser.add_argument, ["value", "ranking"]
    add("--kinds", nargs="+", choices=kinds, default=kinds)
    add("--tasks", nargs="+", choices=TASKS, default=TASKS)
    add("--regimes", nargs="+", choices=REGIMES, help="default: those that suit the task and kind")
    add("--targets", nargs="+", type=int, choices=range(3), default=[1, 2], help="default: 1 2")
    add("--seeds", nargs="+", type=int, default=[400], help="default: 400")
    add("--noise", type=float, default=0.2, help="action noise on the bsuite tasks")
    add("--size", type=int, help="size of each log, in place of the task's own")
    add("--fqe-all", action="store_true", help="run d3rlpy on every log, and not on three")
    return runner.parse(parser, "accuracy", argv)


def _regimes(kind: str, task: str) -> list[str]:
    if kind == "ranking" and task != "icu_sepsis":
        return ["mixed"]
    return ["offline", "near"] if task in BSUITE else ["offline"]


def plan(options: argparse.Namespace) -> list[Cell]:
    """The cells that the options select."""
    chosen = []
    for kind, task in itertools.product(options.kinds, options.tasks):
        regimes = options.regimes or _regimes(kind, task)
        grid = itertools.product(regimes, options.targets, options.seeds, options.methods)
        for regime, target, seed, method in grid:
            if kind == "ranking" and target != options.targets[0]:
                continue
            if method == PEER:
                first = regimes[0], options.targets[0], options.seeds[0]
                wanted = options.fqe_all or (task in BSUITE and (regime, target, seed) == first)
                if not wanted or kind == "ranking" or task == "icu_sepsis":
                    continue
            chosen.append(
                Cell(
                    kind=kind,
                    task=task,
                    regime=regime,
                    noise=options.noise if task in BSUITE else Cell.noise,
                    size=options.size,
                    target=target,
                    seed=seed,
                    method=method,
                    settings=runner.settings(method, options),
                )
            )
    return chosen


def _outcome(record: Record) -> str:
    if record["kind"] == "ranking":
        text = f"rank correlation {record['rank_correlation']:.2f}, regret {record['regret']:.1%}"
    else:
        text = f"{record['estimate']:.4g}, true {record['true_value']:.4g}"
    return f"{text}, {record['wall_seconds']:.1f} s"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the missing cells and write the results. Returns 1 if any cell still has none."""
    options = parse(argv)
    chosen = plan(options)
    records = runner.complete(chosen, options, cells.measure, _outcome)
    return runner.publish(records, len(chosen) - len(records), report.markdown, options.out)


if __name__ == "__main__":
    runner.exit_with(main)
