"""The picture of one result: how the fits converged, and how the log covers the policy."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from specope.ope.result import PolicyValue, format_estimate
from specope.presentation import _canvas, _words
from specope.presentation._canvas import BLUE, FAINT, GREY, INK, ORANGE


def draw_result(result: PolicyValue) -> Figure:
    figure = _canvas.Picture(figsize=(10.4, 4.3))
    value, interval = format_estimate(result.value, result.interval)
    headline = f"Value {value}, 95% interval {interval}, {_words.verdict(result)}"
    colour = INK if result.reliable else ORANGE
    _canvas.write(figure, 0.2, 4.05, headline, size=12, weight="bold", color=colour)
    _canvas.write(figure, 0.2, 3.8, _words.origin(result), color=GREY)
    _convergence(_canvas.add_axes(figure, 1.3, 0.9, 3.6, 2.4), result)
    _concentration(_canvas.add_axes(figure, 5.7, 0.9, 2.4, 2.4), result)
    _shares(_canvas.add_axes(figure, 8.45, 0.9, 1.75, 2.4), result)
    return figure


def _legend(axes: Axes) -> None:
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.21), ncols=3, columnspacing=1, handlelength=1.4
    )


def _convergence(axes: Axes, result: PolicyValue) -> None:
    about, marks = result.diagnostics, _canvas.marks(result.reliable)
    second = [] if about.second_opinion is None else [about.second_opinion]
    passed = [value for history in about.fit_history for value in history]
    view = _canvas.limits([result.value, *passed, *second], result.interval)
    count = max([1, *map(len, about.fit_history)])
    step = max(0.14 * count, 1)
    final = count + step
    axes.set(xlim=(1 - step / 2, final + step * (1 if second else 0.5)), ylim=view)
    axes.set(xlabel="iteration", ylabel="estimate")
    axes.set_title("Convergence" if about.converged else "Convergence: NOT reached")
    _canvas.number_axis(axes.yaxis, view)
    ticks = MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]).tick_values(0, count)
    shown = sorted({1, *(int(tick) for tick in ticks if 1 <= tick <= count)})
    axes.set_xticks([*shown, final], [*map(str, shown), "final"])

    far = view[1] - view[0]
    for fit, history in enumerate(about.fit_history):
        axes.plot(
            range(1, len(history) + 1),
            np.clip(history, view[0] - far, view[1] + far),
            color=GREY,
            linewidth=1,
            marker=".",
            markersize=4,
            label=None if fit else "each fit",
        )
    low, high = np.clip(result.interval, *view)
    axes.axhspan(low, high, color=marks["color"], alpha=0.12, linewidth=0)
    axes.axhline(result.value, color=marks["color"], linestyle=marks["linestyle"], linewidth=0.8)
    _canvas.draw_interval(axes, final, result.value, result.interval, marks, upright=True)
    axes.plot([], [], **marks, markersize=5.5, label="value, 95% interval")
    if second:
        axes.plot([final + step / 2], second, "x", color=INK, label="second opinion")
    _legend(axes)


def _concentration(axes: Axes, result: PolicyValue) -> None:
    carried = result.diagnostics.concentration
    rows = np.linspace(0, 1, len(carried))
    axes.plot(rows, carried, color=BLUE, linewidth=1.7, label="this policy", clip_on=False)
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", linewidth=1, label="even weights")
    axes.set(xlim=(0, 1), ylim=(0, 1), title="Coverage")
    axes.set(xlabel="rows, heaviest first", ylabel="weight carried")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks([0, 0.25, 0.5, 0.75, 1])
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
        axis.grid(color=FAINT, linewidth=0.7)
    _legend(axes)


def _shares(axes: Axes, result: PolicyValue) -> None:
    axes.set(xlim=(0, 1), ylim=(3, 0))
    axes.set_axis_off()
    for place, (label, share) in enumerate(_words.shares(result).items()):
        axes.text(0, place + 0.2, label)
        axes.text(0, place + 0.48, _words.percent(share), size=11, weight="bold")
        if share is not None:
            filled = float(np.clip(np.nan_to_num(share), 0, 1))
            axes.barh(place + 0.66, [1, filled], height=0.13, color=[FAINT, BLUE])
