"""Estimates against true values, with a panel for each task and log."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.cells import PEER, Record
from benchmarks.control.report import grouped
from benchmarks.control.tasks import CLASSIC, ENVIRONMENTS, LINEAR, LOGS, TASKS, UNSEEN, ZOO
from benchmarks.report import method_label
from specope.data.atomic import atomic_write

_COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#e69f00", "#000000")
_PEER_COLOUR = "#d55e00"
_REACH = 0.5  # How many spreads beyond the true values a panel may grow to show an estimate.


def _series(record: Record) -> str:
    if record["method"] == PEER:
        return "d3rlpy's FQE"
    return method_label(record) + ("" if record["level"] is None else ", one policy")


def _panel(axes: Axes, records: Sequence[Record], styles: dict[str, dict[str, str]]) -> None:
    results = [result for record in records for result in record["results"].values()]
    truths, spread = [result["true_value"] for result in results], records[0]["spread"]
    floor, ceiling = min(truths) - _REACH * spread, max(truths) + _REACH * spread
    shown = np.clip([*truths, *(result["estimate"] for result in results)], floor, ceiling)
    limits = np.nanmin(shown) - 0.08 * spread, np.nanmax(shown) + 0.08 * spread
    axes.plot(limits, limits, color="0.6", linewidth=0.8, zorder=0)
    for record in records:
        colour, marker = (styles[_series(record)][key] for key in ("color", "marker"))
        for result in record["results"].values():
            truth, estimate = result["true_value"], result["estimate"]
            if record["level"] is None:
                axes.vlines(truth, *result["interval"], color=colour, alpha=0.35, linewidth=1.2)
            axes.plot(
                truth,
                np.clip(estimate, floor, ceiling),
                marker="^" if estimate > ceiling else "v" if estimate < floor else marker,
                markersize=5,
                color=colour,
                markerfacecolor=colour if result.get("reliable", True) else "none",
            )
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel="True value", ylabel="Estimate")
    axes.spines[["top", "right"]].set_visible(False)


def scatter(records: Sequence[Record]) -> Figure:
    """A panel for each task and log, in rows by the source of the policies."""
    styles = {}
    for number, (name, (first, *_)) in enumerate(grouped(records, _series).items()):
        marker = "o" if first["level"] is None else "s"
        styles[name] = {"color": _COLOURS[number % len(_COLOURS)], "marker": marker}
        if first["method"] == PEER:
            styles[name] = {"color": _PEER_COLOUR, "marker": "x"}

    panels = grouped(records, lambda r: (r["log"], r["task"]))
    rows = [[(log, task) for task in TASKS if task not in ZOO + LINEAR] for log in LOGS]
    rows += [[("mixed", task) for task in row] for row in (ZOO, CLASSIC[:3], CLASSIC[3:], UNSEEN)]
    rows = [shown for row in rows if (shown := [key for key in row if key in panels])]
    places = {key: (i, j) for i, row in enumerate(rows) for j, key in enumerate(row)}
    columns = max(map(len, rows))
    size = max(3.2 * columns, 7.5), 3.2 * len(rows) + 1
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(rows), columns)
    for (log, task), group in panels.items():
        axes = figure.add_subplot(grid[places[log, task]])
        agents = "the zoo's agents" if task in ZOO else "linear agents"
        about = agents if task in ZOO + LINEAR else f"{log} log"
        axes.set_title(f"{ENVIRONMENTS[task].id}, {about}", fontsize=11)
        _panel(axes, group, styles)
    figure.legend(
        handles=[axes.plot([], [], " ", label=name, **style)[0] for name, style in styles.items()],
        title="Bars are 95% intervals. Hollow marks are unreliable. Triangles lie off the scale.",
        loc="outside lower center",
        ncols=4 if columns > 3 else 2,
        frameon=False,
    )
    return figure


def save(records: Sequence[Record], path: Path) -> None:
    with atomic_write(path) as partial:
        scatter(records).savefig(partial, dpi=130)
