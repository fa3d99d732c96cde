"""The pictures of a return's distribution, and of sensitivity. Lengths are in inches."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from specope.ope.decisions import (
    Answer,
    ReturnDistribution,
    Sensitivity,
    SensitivityComparison,
    estimated,
)
from specope.ope.results import PolicyValue
from specope.presentation import canvas, names, words
from specope.presentation.canvas import BLUE, FAINT, FONT_SIZE, GREY, INK, ORANGE
from specope.support.text import interval_name

_WIDTH, _LEFT, _PANEL, _LEGEND_ROW = 5.6, 1.1, 2.3, 0.33
_TAIL = 0.05
# Lines differ in their marks as well as in colour. Any further policies are left to the table.
_STYLES = (BLUE, "o"), ("#7a3e9d", "s"), ("#1a7f5a", "^"), ("#8a6d00", "v"), (GREY, "X"), (INK, "P")


def _frame(
    answer: Answer, result: PolicyValue, title: str, entries: int, on_page: bool
) -> tuple[Figure, Axes]:
    """One panel, with room below it for a legend of so many `entries` in two columns."""
    bottom = 0.65 + _LEGEND_ROW * ((entries + 1) // 2)
    top = bottom + _PANEL + 0.15
    figure = canvas.Picture(figsize=(_WIDTH, top + (0 if on_page else 0.65)))
    if not on_page:
        colour, headline = INK if answer.reliable else ORANGE, f"{title}, {answer.verdict}"
        canvas.write(figure, 0.2, top + 0.38, headline, size=12, weight="bold", color=colour)
        canvas.write(figure, 0.2, top + 0.12, words.origin(result), size=8, color=GREY)
    return figure, canvas.add_axes(figure, _LEFT, bottom, _WIDTH - _LEFT - 0.3, _PANEL)


def _legend(
    axes: Axes, handles: list, labels: list[str], families: list[str] | None = None
) -> None:
    place = (-0.2, -0.5 / _PANEL)
    legend = axes.legend(
        handles, [""] * len(labels), loc="upper left", bbox_to_anchor=place, ncols=2
    )
    # Set afterwards, since a legend drops a label that begins with an underscore.
    for text, label in zip(legend.texts, labels, strict=True):
        text.set(text=label, parse_math=False, family=families or text.get_fontfamily())


def draw_distribution(found: ReturnDistribution, on_page: bool) -> Figure:
    figure, axes = _frame(found, found.result, "Return of one episode", 4, on_page)
    x, share, low, high = found.curve()
    worst, marks = found.cvar(_TAIL), canvas.marks(found.reliable)
    view = canvas.limits([found.quantile(0.002), found.quantile(0.998), worst, found.mean])
    axes.set(xlim=view, ylim=(0, 1.02), xlabel="discounted return of one episode")
    axes.set(ylabel="chance of at most this", yticks=[0, 0.25, 0.5, 0.75, 1])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.grid(color=FAINT, linewidth=0.7)
    canvas.number_axis(axes.xaxis, view)

    x = np.r_[view[0], x.clip(*view), view[1]]
    share, low, high = (np.r_[0, y, y[-1]] for y in (share, low, high))
    handles = [
        *axes.step(x, share, where="post", color=marks["color"], linewidth=1.7),
        axes.fill_between(x, low, high, step="post", color=marks["color"], alpha=0.2, linewidth=0),
        axes.axvline(found.mean, color=INK, linewidth=1, linestyle="--"),
        axes.axvline(worst, color=INK, linewidth=1.2, linestyle=":"),
    ]
    labels = [f"mean: {found.mean:.4g}", f"mean of the worst {_TAIL:.0%}: {worst:.4g}"]
    _legend(axes, handles, ["estimate", interval_name(found.level), *labels])
    return figure


def draw_sensitivity(found: Sensitivity | SensitivityComparison, on_page: bool) -> Figure:
    if isinstance(found, Sensitivity):
        shown, labels, families = [found], ["possible values"], None
    else:
        ranking = found.result.ranking
        first = dict.fromkeys([ranking[0], found.challenger or ranking[0], *ranking])
        chosen = sorted(itertools.islice(first, len(_STYLES)), key=ranking.index)
        shown = [found.results[name] for name in chosen]
        labels, families = names.labels(chosen, 1.9 * 72 / FONT_SIZE, any_script=on_page)
    title = "Values under hidden confounding"
    figure, axes = _frame(
        found, estimated(analysis.result for analysis in shown), title, len(shown) + 2, on_page
    )

    handles, drawn = [], []
    for sensitivity, (colour, marker) in zip(shown, _STYLES, strict=False):
        bounds = {1.0: (sensitivity.value, sensitivity.value), **sensitivity.bounds}
        odds, ends = list(bounds), np.array(list(bounds.values()))
        wider = np.array(list({1.0: sensitivity.result.interval, **sensitivity.intervals}.values()))
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markersize": 4,
            "clip_on": False,
        }
        handles.append(axes.plot(odds, ends, linewidth=1.5, **style)[0])
        axes.fill_between(odds, *ends.T, color=colour, alpha=0.12, linewidth=0)
        axes.plot(odds, wider, color=colour, linewidth=0.9, linestyle=":")
        drawn.append((ends.ravel().tolist(), wider.ravel().tolist()))
    handles += axes.plot([], [], color=GREY, linewidth=0.9, linestyle=":")
    labels.append(interval_name(found.level))
    if isinstance(found, SensitivityComparison) and found.tipping_odds <= odds[-1]:
        handles.append(axes.axvline(found.tipping_odds, color=INK, linewidth=1, linestyle="--"))
        labels.append(f"the winner could change: {found.tipping_odds:.3g}")

    view = canvas.limits(*(list(itertools.chain(*part)) for part in zip(*drawn, strict=True)))
    axes.set(xscale="log", xlim=(1, max(odds[-1], 1.1)), ylim=view)
    axes.set(xlabel="factor on the odds of the logged action", ylabel="expected discounted return")
    ticks = odds[:1]
    for place in odds:
        if place > ticks[-1] * odds[-1] ** 0.09:
            ticks.append(place)
    axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axes.minorticks_off()
    canvas.number_axis(axes.yaxis, view)
    _legend(axes, handles, labels, families)
    return figure
