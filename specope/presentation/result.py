"""The picture of one result: how the fits converged, and how the log covers the policy."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from specope.ope.results import PolicyValue
from specope.presentation import canvas, names, words
from specope.presentation.canvas import BLUE, FAINT, FONT_SIZE, GREY, INK, ORANGE
from specope.support.text import format_estimate, interval_name

_MOST_LACKING = 6


def draw_result(result: PolicyValue, on_page: bool) -> Figure:
    """A panel for which the estimator gave nothing is left out."""
    about = result.diagnostics
    bottom = 3.6 if about.concentration else 0.6
    lacking = "; ".join(words.lacking_actions(result)[:_MOST_LACKING])
    lacking = lacking and f"Never logged, though the policy takes it: {lacking}"
    top = bottom + (2.9 if lacking else 2.5)
    figure = canvas.Picture(figsize=(9.6, top if on_page else top + 0.65))
    if not on_page:
        value, interval = format_estimate(result.value, result.interval)
        headline = (
            f"Value {value}, {interval_name(result.level)} {interval}, {words.verdict(result)}"
        )
        colour = INK if result.reliable else ORANGE
        canvas.write(figure, 0.2, top + 0.38, headline, size=12, weight="bold", color=colour)
        canvas.write(figure, 0.2, top + 0.12, words.origin(result), color=GREY)
    if lacking:
        (label,), families = names.labels([lacking], 8.8 * 72 / FONT_SIZE, any_script=on_page)
        canvas.write(figure, 0.2, top - 0.2, label, color=ORANGE, family=families)
    if about.fit_history:
        _convergence(canvas.add_axes(figure, 1.3, bottom, 3.4, 2.1), result)
    left = 6.1 if about.fit_history else 1.3
    _final(canvas.add_axes(figure, left, bottom, 9.2 - left, 2.1), result)
    if about.concentration:
        _concentration(canvas.add_axes(figure, 1.3, 0.6, 3.4, 2.1), result)
        _shares(canvas.add_axes(figure, 6.1, 0.6, 3.1, 2.1), result)
    return figure


def _convergence(axes: Axes, result: PolicyValue) -> None:
    about, marks = result.diagnostics, canvas.marks(result.reliable)
    passed = [value for history in about.fit_history for value in history]
    view = canvas.limits([result.value, *passed], result.interval)
    count = max([1, *map(len, about.fit_history)])
    axes.set(xlim=(0.5, count + 0.5), ylim=view, xlabel="iteration", ylabel="estimate")
    axes.set_title("Convergence: NOT reached" if about.converged is False else "Convergence")
    canvas.number_axis(axes.yaxis, view)
    ticks = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(0, count)
    axes.set_xticks(sorted({1, *(int(tick) for tick in ticks if 1 <= tick <= count)}))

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
    colour, (low, high) = marks["color"], np.clip(result.interval, *view)
    axes.axhline(result.value, color=colour, linestyle=marks["linestyle"], lw=1, label="value")
    axes.axhspan(
        low, high, color=colour, alpha=0.15, linewidth=0, label=interval_name(result.level)
    )
    axes.legend(loc="best")


def _final(axes: Axes, result: PolicyValue) -> None:
    """On a scale of its own, because the interval is tiny beside the path that led to it."""
    about = result.diagnostics
    others = {"each fit alone": (about.fit_values, "o", GREY)} if about.fit_values else {}
    if about.second_opinion is not None:
        others["second opinion"] = ((about.second_opinion,), "s", INK)
    points = [value for values, _, _ in others.values() for value in values]
    view = canvas.limits([result.value, *result.interval, *points])
    axes.set(xlim=view, ylim=(len(others) + 0.6, -0.6), xlabel=words.quantity(result))
    axes.set_title(f"Final value, with {interval_name(result.level)}")
    axes.set_yticks(range(1 + len(others)), ["value", *others])
    axes.tick_params(axis="y", length=0, pad=8)
    axes.spines["left"].set_visible(False)
    canvas.number_axis(axes.xaxis, view)
    canvas.draw_interval(axes, 0, result.value, result.interval, canvas.marks(result.reliable))
    for place, (values, marker, colour) in enumerate(others.values(), 1):
        x = np.clip(values, *view)
        axes.plot(x, [place] * len(x), marker, color=colour, markersize=5, alpha=0.75)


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
    axes.legend(loc="lower right")


def _shares(axes: Axes, result: PolicyValue) -> None:
    axes.set(xlim=(0, 1), ylim=(3, 0))
    axes.set_axis_off()
    for place, (label, share) in enumerate(words.shares(result).items()):
        axes.text(0, place + 0.2, label)
        axes.text(0, place + 0.48, words.percent(share), size=11, weight="bold")
        if share is not None:
            filled = float(np.clip(np.nan_to_num(share), 0, 1))
            axes.barh(place + 0.66, [1, filled], height=0.13, color=[FAINT, BLUE])
