"""The tables of the pixel family."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.cells import Record
from benchmarks.pixels.methods import LEARNED, METHODS, NUMBERS
from benchmarks.pixels.tasks import HELD_OUT, TASKS
from benchmarks.report import written_by

_INTRODUCTION = """\
Each log is one `compare_policies` of four policies, on \
one thread. An observation is two stacked noisy frames of 32 x 32, or for `pendulum-colour` of \
84 x 84 in colour. That task and the `-moving` ones have a scrolling landscape behind them, which \
has no bearing on the reward. Logs have 20,000 rows, or 10,000 for Catch and in colour. The \
policies read the frames, and their true values come from Monte Carlo. Tasks with a star were \
not tuned on, but for the size of the interval's allowance.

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


def report(records: Sequence[Record]) -> str:
    lines = ["# Pixels", "", f"{written_by('pixels')} {_INTRODUCTION}"]
    for title, legend, cell in (
        ("Error", "The mean, as a share of the spread of the true values, and (the logs).", _error),
        ("Intervals", "How many hold, their median width, and how many are reliable.", _held),
        ("Time", "CPU seconds for all four policies.", _seconds),
    ):
        lines += ["", f"## {title}", "", legend, "", *_table(records, cell)]
    if learned := [record for record in records if record["method"] == LEARNED]:
        errors, held = np.abs(_all(learned, "errors")), _all(learned, "held")
        lines += [
            "",
            f"Over its {len(learned)} logs, the learned state errs by {errors.mean():.3f}, and "
            f"{held.sum()} of its {len(held)} intervals hold.",
        ]
    return "\n".join(lines) + "\n"
