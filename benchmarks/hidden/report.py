"""The table of one family of problems."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.cells import Record
from benchmarks.noisy.report import held

LEGEND = """\
Each log is asked about one of its problem's policies, in turn. The error is the mean absolute \
one, and the width that of the median 95% interval. Both are shares of the spread between the \
true values of the problem's best and worst policy. A method that ran on fewer logs has the \
first one's error on those same logs in brackets. Held counts the intervals that hold the true \
value, and misled the results that are called reliable and do not."""

_HEADER = "Problem | Method | Logs | Error | Width | Held | Reliable | Misled | CPU seconds"


def _cells(
    records: Sequence[Record], ours: Sequence[Record], truths: Mapping[str, float]
) -> list[str]:
    spread = max(truths.values()) - min(truths.values())
    truth = np.array([truths[record["policy"]] for record in records])
    error, paired = (
        f"{np.abs([record['value'] for record in side] - truth).mean() / spread:.3f}"
        for side in (records, ours[: len(records)])
    )
    error += f" ({paired})" * (len(records) < len(ours))
    about_intervals = [""] * 4
    if "interval" in records[0]:
        found = np.array([[record["value"], *record["interval"]] for record in records])
        holds, reliable = held(found, truth), np.array([record["reliable"] for record in records])
        counts = (str(flags.sum()) for flags in (holds, reliable, reliable & ~holds))
        about_intervals = [f"{np.median(found[:, 2] - found[:, 1]) / spread:.2f}", *counts]
    seconds = np.mean([record["seconds"] for record in records])
    return [str(len(records)), error, *about_intervals, f"{seconds:.1f}"]


def table(
    found: Mapping[str, Mapping[str, Sequence[Record]]], truths: Mapping[str, Mapping[str, float]]
) -> list[str]:
    """A line for each problem and method, from their records and the true value of each policy."""
    lines = [f"| {_HEADER} |", "|" + " --- |" * (_HEADER.count("|") + 1)]
    for problem, methods in found.items():
        for method, records in methods.items():
            if records:
                cells = (
                    problem,
                    method,
                    *_cells(records, next(iter(methods.values())), truths[problem]),
                )
                lines.append(f"| {' | '.join(cells)} |")
    return lines
