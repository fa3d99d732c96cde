"""Markdown tables from the records of finished cells."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.cells import PEER, Record
from specope.envs.twins import BSUITE
from specope.paper import report as paper
from specope.paper.report import machine as machine

_LOG = ("task", "regime", "noise", "size", "target", "seed")
GROSS = 0.05  # An error above this share of the range must not be called reliable.


def _mean(records: Sequence[Record], key: str) -> float:
    return float(np.mean([abs(record[key]) for record in records]))


def method_label(record: Record) -> str:
    """The method, with any settings."""
    return record["method"] + (f" {json.dumps(record['settings'])}" if record["settings"] else "")


def _cases(records: Sequence[Record]) -> list[tuple[str, str, list[Record]]]:
    """Records by case and method, and then pooled over the bsuite cases."""
    cases, pooled = defaultdict(list), defaultdict(list)
    for record in records:
        method = method_label(record)
        cases[f"{record['task']} {record['regime']}", method].append(record)
        if record["task"] in BSUITE:
            pooled["**all bsuite cases**", method].append(record)
    return [(*key, group) for key, group in (cases | pooled).items()]


def table(title: str, legend: str, rows: Iterable[dict[str, str]]) -> list[str]:
    rows = list(rows)
    if not rows:
        return []
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return [f"## {title}", legend, "\n".join(f"| {' | '.join(line)} |" for line in lines)]


def _error(group: Sequence[Record]) -> str:
    share = f"{np.mean([abs(r['error']) / r['range'] for r in group]):.2%}"
    one_scale = len({r["task"] for r in group}) == 1
    return f"{_mean(group, 'error'):.3g} ({share})" if one_scale else share


def covered(results: Sequence[Record]) -> str:
    held = sum(r["interval"][0] <= r["true_value"] <= r["interval"][1] for r in results)
    return f"{held}/{len(results)}"


def value_row(case: str, method: str, group: Sequence[Record]) -> dict[str, str]:
    """Accuracy, honesty and cost of one of our methods on one case."""
    widths = [(r["interval"][1] - r["interval"][0]) / r["range"] for r in group]
    reliable = [r for r in group if r["reliable"]]
    return {
        "Case": case,
        "Method": method,
        "Mean absolute error": _error(group),
        "Covered": covered(group),
        "Median width": f"{np.median(widths):.1%}",
        "Reliable": f"{len(reliable)}/{len(group)}",
        "Reliable but wrong": str(sum(not abs(r["error"]) <= GROSS * r["range"] for r in reliable)),
        "Mean seconds": f"{_mean(group, 'wall_seconds'):.1f}",
        "Peak MiB": f"{max(r['peak_mib'] for r in group):.0f}",
    }


def peer_row(case: str, method: str, group: Sequence[Record]) -> dict[str, str]:
    """One of our methods beside d3rlpy's FQE, from records that each hold their `peer`."""
    peers = [record["peer"] for record in group]
    wall, cpu = (_mean(peers, key) / _mean(group, key) for key in ("wall_seconds", "cpu_seconds"))
    return {
        "Case": case,
        "Method": method,
        "Logs": str(len(group)),
        "Error": _error(group),
        "FQE's error": _error(peers),
        "Mean seconds": f"{_mean(group, 'wall_seconds'):.1f}",
        "FQE's seconds": f"{_mean(peers, 'wall_seconds'):.1f}",
        "Time ratio": f"{wall:.1f}",
        "CPU time ratio": f"{cpu:.1f}",
    }


def ranking_row(case: str, method: str, group: Sequence[Record]) -> dict[str, str]:
    """How well one method orders the candidates of one case."""
    errors = [abs(c["error"]) / r["range"] for r in group for c in r["candidates"].values()]
    return {
        "Case": case,
        "Method": method,
        "Logs": str(len(group)),
        "Mean rank correlation": f"{np.mean([r['rank_correlation'] for r in group]):.3f}",
        "Mean regret": f"{_mean(group, 'regret'):.2%}",
        "Largest regret": f"{max(r['regret'] for r in group):.2%}",
        "Mean error": f"{np.mean(errors):.2%}",
        "Largest error": f"{np.max(errors):.2%}",
        "Covered": covered([c for r in group for c in r["candidates"].values()]),
        "Mean seconds": f"{_mean(group, 'wall_seconds'):.1f}",
    }


def written_by(command: str) -> str:
    """The sentence that opens a page: its command, specope's version and the processor.

    `command` is the benchmark's name, with any options that its figures depend on.
    """
    return paper.written_by(f"python -m benchmarks.{command}")


def cautions(records: Sequence[Record], missing: int) -> list[str]:
    """What a reader must know before the tables."""
    # On one thread of an idle machine the two clocks agree.
    waited = sum(r["wall_seconds"] > 1.1 * r["cpu_seconds"] + 0.1 for r in records)
    counts = {
        f"Incomplete: {missing} of the cells asked for have no result.": missing,
        f"{waited} of the runs had to wait for a core, so read the CPU time ratio.": waited,
    }
    return [f"**{caution}**" for caution, count in counts.items() if count]


def markdown(records: Sequence[Record], missing: int = 0) -> str:
    """The report. `missing` counts the cells that were asked for and have no record."""

    def log(record: Record) -> tuple[object, ...]:
        return tuple(record[key] for key in _LOG)

    def listed(key: str) -> str:
        return ", ".join(map(str, sorted({record[key] for record in records})))

    peers = {log(r): r for r in records if r["method"] == PEER}
    values = [r for r in records if r["method"] != PEER and r["kind"] == "value"]
    paired = [{**r, "peer": peers[log(r)]} for r in values if log(r) in peers]
    rankings = [r for r in records if r["kind"] == "ranking"]
    alone = [r for key, r in peers.items() if key not in {log(pair) for pair in paired}]
    blocks = [
        "# Accuracy and time",
        f"{written_by('accuracy')} Targets {listed('target')}; seeds {listed('seed')}; action "
        f"noise {listed('noise')} on the bsuite tasks. One thread a run. Percentages are shares of "
        "the task's range of returns.",
        *cautions(records, missing),
        *table(
            "Values",
            "Covered counts the runs whose 95% interval holds the true value. Reliable but wrong "
            f"counts those called reliable with an error above {GROSS:.0%}.",
            (value_row(*case) for case in _cases(values)),
        ),
        *table(
            "Beside d3rlpy's FQE",
            "Mean absolute errors on the logs that both ran. A ratio is FQE's total over ours.",
            (peer_row(*case) for case in _cases(paired)),
        ),
        *table(
            "d3rlpy's FQE alone",
            "Logs on which none of our methods has run.",
            (
                {"Case": case, "Error": _error(g), "CPU seconds": f"{_mean(g, 'cpu_seconds'):.1f}"}
                for case, _, g in _cases(alone)
            ),
        ),
        *table(
            "Rankings",
            "Spearman's correlation with the true order. Regret is the true value lost by taking "
            "the first in the ranking. Errors and intervals are over all the candidates, which "
            "share their features.",
            (ranking_row(*case) for case in _cases(rankings)),
        ),
    ]
    return "\n\n".join(blocks) + "\n"
