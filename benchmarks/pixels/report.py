"""The tables of the pixel family."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from benchmarks.cells import PEER, Record
from benchmarks.pixels import peer
from benchmarks.pixels.methods import LEARNED, METHODS, NUMBERS
from benchmarks.pixels.tasks import HELD_OUT, TASKS, TUNED
from benchmarks.report import written_by

_INTRODUCTION = """\
Each log is one `compare_policies` of four policies, on \
one thread. An observation is two stacked noisy frames of 32 x 32, or for `pendulum-colour` of \
84 x 84 in colour. That task and the `-moving` ones have a scrolling landscape behind them, which \
has no bearing on the reward. Logs have 20,000 rows, or 10,000 for Catch and in colour. The \
policies read the frames, and their true values come from Monte Carlo. Tasks with a star were \
never tuned on.

| Column | What it is |
| --- | --- |
| Own numbers | The default, on a log of the task's own few numbers |
| Learned state | The default, on the frames |
| SpecIV | `method="speciv"`: the state and the loop are both blind to the outcomes. |
| Principal components | The default, with the leading 16 as a frozen `encoder` |
| Plain FQE | `method="fqe"` with one fit, and a small convolutional `encoder` that it trains |

A dash marks what was not run."""


def _all(records: Iterable[Record], key: str) -> np.ndarray:
    return np.concatenate([record[key] for record in records])


def _error(records: Sequence[Record]) -> str:
    return f"{np.abs(_all(records, 'errors')).mean():.3f} ({len(records)})"


def _held(records: Sequence[Record]) -> str:
    held, widths, reliable = (_all(records, key) for key in ("held", "widths", "reliable"))
    return f"{held.sum()} of {len(held)}, {np.median(widths):.2f}, {reliable.sum()}"


def _seconds(records: Sequence[Record]) -> str:
    return f"{np.mean([record['seconds'] for record in records]):.0f}"


def _of(records: Sequence[Record], task: str, method: str) -> list[Record]:
    task = task.partition("-")[0] if method == NUMBERS else task
    return [r for r in records if (r["task"], r["method"]) == (task, method)]


def _table(records: Sequence[Record], cell: Callable[[Sequence[Record]], str]) -> list[str]:
    rows = [["Task", *(heading for heading, _ in METHODS.values())], ["---"] * (len(METHODS) + 1)]
    for task in TASKS:
        cells = (cell(found) if (found := _of(records, task, m)) else "-" for m in METHODS)
        rows.append([f"`{task}`" + " \\*" * (task in HELD_OUT), *cells])
    return [f"| {' | '.join(row)} |" for row in rows]


def _pairs(records: Sequence[Record], task: str, method: str) -> list[tuple[Record, Record]]:
    """Each fit of the method, with the learned state's on the same log."""
    both = itertools.product(_of(records, task, method), _of(records, task, LEARNED))
    return [(theirs, ours) for theirs, ours in both if theirs["seed"] == ours["seed"]]


def _summary(records: Sequence[Record]) -> list[str]:
    """Each method on the logs that it ran on, beside the learned state on the same."""
    lines = ["| Tasks | Method | Logs | Error | The learned state's | Held |", "| --- " * 6 + "|"]
    for title, tasks in (("Tuned on", TUNED), ("Never tuned on", HELD_OUT)):
        for method, (heading, _) in METHODS.items():
            if pairs := [pair for task in tasks for pair in _pairs(records, task, method)]:
                sides = list(zip(*pairs, strict=True))
                errors = " | ".join(f"{np.abs(_all(side, 'errors')).mean():.3f}" for side in sides)
                held = _all(sides[0], "held")
                counts = f"{held.sum()} of {len(held)}"
                lines.append(f"| {title} | {heading} | {len(pairs)} | {errors} | {counts} |")
    return lines


def _beside_peer(records: Sequence[Record]) -> Iterator[str]:
    place = list(TASKS[peer.TASK].policies).index(peer.POLICY)
    for theirs, ours in _pairs(records, peer.TASK, PEER):
        yield (
            f"On `{peer.TASK}`, d3rlpy's FQE with its pixel encoder takes "
            f"{theirs['seconds']:.0f} seconds for the policy `{peer.POLICY}`, and errs by "
            f"{abs(theirs['errors'][0]):.3f}. It makes {peer.STEPS:,} steps, with a backup "
            f"every {peer.PER_BACKUP}. The learned state takes {ours['seconds']:.0f} seconds "
            f"for all four, and errs by {abs(ours['errors'][place]):.3f} on that one."
        )


def report(records: Sequence[Record]) -> str:
    lines = ["# Pixels", "", f"{written_by('pixels')} {_INTRODUCTION}"]
    lines += ["", "## All tasks", "", "The two errors of a row are on the same logs.", ""]
    lines += _summary(records)
    for title, legend, cell in (
        ("Error", "The mean, as a share of the spread of the true values, and (the logs).", _error),
        ("Intervals", "How many hold, their median width, and how many are reliable.", _held),
        ("Time", "CPU seconds for all four policies.", _seconds),
    ):
        lines += ["", f"## {title}", "", legend, "", *_table(records, cell)]
    lines += [line for text in _beside_peer(records) for line in ("", text)]
    return "\n".join(lines) + "\n"
