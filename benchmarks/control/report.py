"""Markdown tables from the records of finished control cells."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.cells import PEER, Record
from benchmarks.control import scores
from benchmarks.control.tasks import CLASSIC, MUJOCO, UNSEEN, ZOO
from benchmarks.report import cautions, method_label, table, written_by

Group = Sequence[Record]
Row = dict[str, str]

# The tasks that share a mean.
_POOLS = {"DOPE": MUJOCO, "zoo": ZOO, "classic": CLASSIC, "unseen": UNSEEN}


def grouped(records: Iterable[Record], key: Callable[[Record], Hashable]) -> dict[Any, Group]:
    groups = defaultdict(list)
    for record in records:
        groups[key(record)].append(record)
    return groups


def _log(record: Record) -> tuple[object, ...]:
    return record["task"], record["log"], record["seed"], record["rows"]


def _task_mean(
    group: Group, measure: Callable[[Record], Any], within: Callable[..., Any] = np.mean
) -> float:
    """The mean over tasks of each task's own figure, which `within` makes from its cells'."""
    tasks = grouped(group, lambda r: r["task"]).values()
    return float(np.mean([within(np.hstack([measure(r) for r in task])) for task in tasks]))


def _results(group: Group) -> list[Record]:
    return [result for record in group for result in record["results"].values()]


def _share(flags: Sequence[bool]) -> str:
    return f"{sum(flags)}/{len(flags)} ({np.mean(flags):.0%})"


def _levels(group: Group) -> str:
    if all(len(record["results"]) == record["n_policies"] for record in group):
        return "all"
    levels = {name.removeprefix("level_") for record in group for name in record["results"]}
    return ", ".join(sorted(levels, key=lambda level: level.zfill(3)))


def _rows(records: Group, *columns: Callable[[Group], Row]) -> Iterator[Row]:
    """For each method and log, a row for each task, and one for each pool of them."""
    for (method, log), group in grouped(records, lambda r: (method_label(r), r["log"])).items():
        cases: dict[str, Group] = {}
        for source, names in _POOLS.items():
            pool = [r for r in group if r["task"] in names]
            cases |= (by_task := grouped(pool, lambda r: r["task"]))
            if len(by_task) > 1:
                cases[f"**mean of {len(by_task)} {source} tasks**"] = pool
        cases |= grouped(group, lambda r: r["task"])
        for task, case in cases.items():
            row = {"Method": method, "Log": log, "Task": task}
            for make in columns:
                row |= make(case)
            yield row


def error_columns(group: Group) -> Row:
    return {"Levels": _levels(group), "Error": f"{_task_mean(group, scores.error):.3f}"}


def ranking_columns(group: Group) -> Row:
    return {
        "Error": f"{_task_mean(group, scores.error):.3f}",
        "Rank correlation": f"{_task_mean(group, scores.rank_correlation):.2f}",
        "Regret": f"{_task_mean(group, scores.regret):.3f}",
    }


def interval_columns(group: Group) -> Row:
    results = _results(group)
    return {
        "Covered": _share([scores.holds(result) for result in results]),
        "Median width": f"{_task_mean(group, scores.widths, np.median):.3f}",
        "Reliable": _share([result["reliable"] for result in results]),
        "Reliable but wrong": str(sum(map(scores.reliable_but_wrong, group))),
    }


def cost_columns(group: Group) -> Row:
    return {
        "CPU seconds": f"{_task_mean(group, lambda r: r['cpu_seconds']):.1f}",
        "Wall seconds": f"{_task_mean(group, lambda r: r['wall_seconds']):.1f}",
        "Peak MiB": f"{max(r['peak_mib'] for r in group):.0f}",
    }


def simulator_columns(group: Group) -> Row:
    def shares(record: Record) -> list[float]:
        return [result["simulator_share"] for result in record["results"].values()]

    def second(record: Record) -> float:
        results = record["results"].items()
        swapped = {name: {**r, "estimate": r["second_opinion"]} for name, r in results}
        return scores.error({**record, "results": swapped})

    complete = all(result["second_opinion"] is not None for result in _results(group))
    return {
        "Weight on the rollouts": f"{_task_mean(group, shares):.0%}",
        "Second opinion's error": f"{_task_mean(group, second):.3f}" if complete else "",
    }


def _together(peers: Group) -> Record:
    """FQE's cells on one log as if they were one."""
    results = {name: result for peer in peers for name, result in peer["results"].items()}
    return {
        **peers[0],
        "results": results,
        "ranking": sorted(results, key=lambda name: -results[name]["estimate"]),
        "cpu_seconds": sum(peer["cpu_seconds"] for peer in peers),
    }


def paired(records: Group, peers: Group) -> Iterator[Record]:
    """Our records, cut to the levels that FQE ran on the same log, with those runs as `peer`."""
    for record in records:
        same = [
            peer
            for peer in peers
            if _log(peer) == _log(record) and peer["results"].keys() <= record["results"].keys()
        ]
        if same:
            peer = _together(same)
            results = {name: record["results"][name] for name in peer["results"]}
            yield {**record, "results": results, "peer": peer, "targets": len(record["results"])}


def peer_columns(group: Group) -> Row:
    """FQE's error, and its time for as many policies as our cells took on."""

    def peer_seconds(record: Record) -> float:
        return record["peer"]["cpu_seconds"] * record["targets"] / len(record["results"])

    ours, theirs = _task_mean(group, lambda r: r["cpu_seconds"]), _task_mean(group, peer_seconds)
    extrapolated = any(len(record["results"]) < record["targets"] for record in group)
    return {
        "FQE's error": f"{_task_mean(group, lambda r: scores.error(r['peer'])):.3f}",
        "CPU seconds": f"{ours:.1f}",
        "FQE's CPU seconds": f"{theirs:.1f}" + (" (extrapolated)" if extrapolated else ""),
        "Share of FQE's time": f"{ours / theirs:.3f}",
    }


def _truth_rows(records: Group) -> Iterator[Row]:
    for task, group in grouped(records, lambda r: r["task"]).items():
        results = group[0]["results"].values()
        truths = [
            f"{name} {result['true_value']:.1f}" if task in ZOO else f"{result['true_value']:.0f}"
            for name, result in group[0]["results"].items()
        ]
        yield {
            "Task": task,
            "From level 0 up": ", ".join(truths),
            "Spread": f"{group[0]['spread']:.0f}",
            "Largest standard error": f"{max(result['true_stderr'] for result in results):.1f}",
        }


def markdown(records: Group, missing: int = 0, figure: str | None = None) -> str:
    """The report. `missing` counts the cells that were asked for and have no record."""

    def listed(key: str) -> str:
        return " and ".join(f"{value:,}" for value in sorted({record[key] for record in records}))

    peers = [r for r in records if r["method"] == PEER]
    comparisons = [r for r in records if r["level"] is None]
    singles = [r for r in records if r["level"] is not None and r["method"] != PEER]
    both_logs = [
        {**record, "log": "both"}
        for group in grouped(comparisons, lambda r: (method_label(r), r["task"])).values()
        if len({r["log"] for r in group}) > 1
        for record in group
    ]
    peer_rankings = [
        _together(group)
        for group in grouped(peers, _log).values()
        if len(group) == group[0]["n_policies"]
    ]
    blocks = [
        "# Control tasks",
        f"{written_by('control')} Logs of {listed('rows')} rows; seeds "
        f"{listed('seed')}. One thread a run. Errors, regrets and widths are shares "
        "of the spread of a task's true values. A row for several tasks gives the mean of their "
        "figures, the sum of their counts and the largest of their peaks.",
        *cautions(records, missing),
        *([f"![Estimates against true values]({figure})"] if figure else []),
        *table(
            "All of a task's policies",
            "One call of `compare_policies`. Error is the mean absolute error, the rank "
            "correlation is Spearman's, and regret is the true value lost by taking the first in "
            "the ranking.",
            _rows(comparisons, ranking_columns, simulator_columns, cost_columns),
        ),
        *table(
            "Their intervals",
            "Covered counts the 95% intervals that hold the true value. Reliable but wrong counts "
            f"the reliable results that miss their interval and err by over {scores.GROSS}.",
            _rows(comparisons + both_logs, interval_columns),
        ),
        *table(
            "All of a task's policies, beside FQE on each",
            "Both errors are on the same logs and on the levels shown. Both times are for all the "
            "policies. Where FQE's is marked extrapolated, it ran only on the levels shown, and "
            "its total is its mean time per policy multiplied by the number of policies.",
            _rows(list(paired(comparisons, peers)), error_columns, peer_columns),
        ),
        *table(
            "One policy at a time",
            "One call of `evaluate_policy` for each level. Times are means per policy.",
            _rows(singles, error_columns, interval_columns, cost_columns),
        ),
        *table(
            "One policy at a time, beside FQE",
            "The logs and levels that both ran. Times are means per policy, all measured.",
            _rows(list(paired(singles, peers)), error_columns, peer_columns),
        ),
        *table(
            "d3rlpy's FQE",
            "Times are means per policy.",
            _rows(peers, error_columns, cost_columns),
        ),
        *table(
            "FQE's rankings",
            "The logs on which it ran for every level.",
            _rows(peer_rankings, ranking_columns),
        ),
        *table(
            "True values",
            "Mean discounted returns in the environment.",
            _truth_rows(comparisons),
        ),
    ]
    return "\n\n".join(blocks) + "\n"
