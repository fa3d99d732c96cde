"""The table of one family of problems."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.cells import Record
from benchmarks.noisy.report import held
from specope.data.arrays import Array

LEGEND = """\
Each log is asked about one of its problem's policies, in turn. The error is the mean absolute \
one, and the width that of the median 95% interval. Both are shares of the spread between the \
true values of the problem's best and worst policy. A method that ran on fewer logs has the \
first one's error on those same logs in brackets. Held counts the intervals that hold the true \
value, and misled the results that are called reliable and do not."""

SAME_FEATURES = "Ignoring it, in the same features"

_HEADER = "Problem | Method | Logs | Error | Width | Held | Reliable | Misled | CPU seconds"


Found = Mapping[str, Mapping[str, Sequence[Record]]]  # By problem and method, ours first.
Truths = Mapping[str, float]  # By policy.


def _spread(truths: Truths) -> float:
    return max(truths.values()) - min(truths.values())


def _error(records: Sequence[Record], truths: Truths) -> float:
    errors = [record["value"] - truths[record["policy"]] for record in records]
    return float(np.abs(errors).mean()) / _spread(truths)


def _holds(records: Sequence[Record], truths: Truths) -> Array:
    found = np.array([[record["value"], *record["interval"]] for record in records])
    return held(found, np.array([truths[record["policy"]] for record in records]))


def _cells(records: Sequence[Record], ours: Sequence[Record], truths: Truths) -> list[str]:
    error = f"{_error(records, truths):.3f}"
    error += f" ({_error(ours[: len(records)], truths):.3f})" * (len(records) < len(ours))
    about_intervals, seconds = [""] * 4, ""
    if "interval" in records[0]:
        holds, reliable = _holds(records, truths), np.array([r["reliable"] for r in records])
        width = np.median([np.ptp(record["interval"]) for record in records]) / _spread(truths)
        counts = (str(flags.sum()) for flags in (holds, reliable, reliable & ~holds))
        about_intervals = [f"{width:.2f}", *counts]
    if "seconds" in records[0]:
        seconds = f"{np.mean([record['seconds'] for record in records]):.1f}"
    return [str(len(records)), error, *about_intervals, seconds]


def table(found: Found, truths: Mapping[str, Truths]) -> list[str]:
    """A line for each problem and method."""
    lines = [f"| {_HEADER} |", "|" + " --- |" * (_HEADER.count("|") + 1)]
    for problem, methods in found.items():
        ours = next(iter(methods.values()))
        plain = [
            {"policy": record["policy"], "value": record["ignoring"]}
            for record in ours
            if record.get("ignoring") is not None
        ]
        for method, records in {**methods, SAME_FEATURES: plain}.items():
            if records:
                cells = problem, method, *_cells(records, ours, truths[problem])
                lines.append(f"| {' | '.join(cells)} |")
    return lines


def summary(found: Found, truths: Mapping[str, Truths], method: str) -> str:
    """A sentence on one method, over all the problems."""
    ours = [(found[problem][method], truths[problem]) for problem in found]
    holds = np.concatenate([_holds(*pair) for pair in ours])
    return (
        f"Over these problems, the mean error of {method} is "
        f"{np.mean([_error(*pair) for pair in ours]):.3f}, and {holds.sum()} of its {len(holds)} "
        "intervals held."
    )
