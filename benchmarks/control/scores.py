"""The measures of one cell's record. Errors, widths and regret are shares of the task's spread."""

import numpy as np
from scipy.stats import spearmanr

from benchmarks.cells import Record

GROSS = 0.1  # An error above this, outside the interval, must not be called reliable.


def _miss(result: Record, spread: float) -> float:
    return abs(result["estimate"] - result["true_value"]) / spread


def holds(result: Record) -> bool:
    """Whether one policy's interval holds its true value."""
    low, high = result["interval"]
    return low <= result["true_value"] <= high


def error(record: Record) -> float:
    """The mean absolute error."""
    return float(np.mean([_miss(r, record["spread"]) for r in record["results"].values()]))


def widths(record: Record) -> list[float]:
    intervals = [result["interval"] for result in record["results"].values()]
    return [(high - low) / record["spread"] for low, high in intervals]


def reliable_but_wrong(record: Record) -> int:
    """How many results are called reliable, miss their interval and err by over `GROSS`."""
    return sum(
        result["reliable"] and not holds(result) and not _miss(result, record["spread"]) <= GROSS
        for result in record["results"].values()
    )


def _ranked_truths(record: Record) -> list[float]:
    return [record["results"][name]["true_value"] for name in record["ranking"]]


def rank_correlation(record: Record) -> float:
    """Spearman's correlation of the ranking with the true order."""
    truths = _ranked_truths(record)
    return float(spearmanr(truths, range(len(truths), 0, -1)).statistic)


def regret(record: Record) -> float:
    """The true value that is lost by taking the first in the ranking."""
    truths = _ranked_truths(record)
    return (max(truths) - truths[0]) / record["spread"]
