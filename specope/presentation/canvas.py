"""What the pictures share: the figure, its colours, and axes that survive wild numbers."""

import io
import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from specope.support.text import format_estimate

INK, GREY, FAINT, BLUE, ORANGE = "#1f2328", "#667079", "#e4e7eb", "#1765a8", "#b84a00"
FONT_SIZE = 9.5

# What lies further off than this many times the extent of the rest would flatten the picture.
_REACH = 10
_LARGEST = 1e300
_STYLE = {
    "font.size": FONT_SIZE,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "legend.frameon": False,
    "legend.fontsize": 9,
    # A page's picture keeps its text as text, for the browser's fonts know more scripts.
    "svg.fonttype": "none",
    "svg.hashsalt": "specope",
}


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def house_style() -> AbstractContextManager[None]:
    """The layout counts on these sizes, and on LaTeX being off. The user's settings come back."""
    return matplotlib.style.context(["default", _STYLE])


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with house_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place given in inches."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    # Ticks are made when they are drawn, by which time the house style has gone.
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=FONT_SIZE)
    return axes


def write(figure: Figure, x: float, y: float, text: str, **style: Any) -> None:
    """Text at a place given in inches."""
    across, up = figure.get_size_inches()
    figure.text(x / across, y / up, text, va="center_baseline", parse_math=False, **style)


def limits(needed: Iterable[float], *wanted: Sequence[float]) -> tuple[float, float]:
    """A range that shows all that is `needed`, and each group of `wanted` that is within reach."""
    shown = _drawable(needed)
    for group in wanted:
        for number in sorted(_drawable(group), key=lambda x: abs(x - (shown or [0])[0])):
            low, high = min(shown, default=number), max(shown, default=number)
            reach = _REACH * (high - low) if high - low > _least(low, high) else math.inf
            if low - reach <= number <= high + reach:
                shown.append(number)
    low, high = min(shown, default=0.0), max(shown, default=0.0)
    margin = max(0.07 * (high - low), _least(low, high)) or 1.0
    return low - margin, high + margin


def _drawable(numbers: Iterable[float]) -> list[float]:
    return [number for number in numbers if abs(number) < _LARGEST]


def _least(low: float, high: float) -> float:
    """The smallest extent that is more than rounding."""
    return 1e-4 * max(abs(low), abs(high))


def number_axis(axis: Axis, view: tuple[float, float]) -> None:
    """Ticks that each spell out their whole number, with no offset or factor in a corner."""
    low, high = view
    for most in (6, 4, 3, 2):
        ticks = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
        ticks = [0 if abs(t) < 1e-9 * (high - low) else t for t in ticks if low <= t <= high]
        is_large = 1e4 <= max(-low, high) < 1e9 and high - low > 10
        form = ",.0f" if is_large else ".6g"
        labels = [format(tick, form).replace("-", "\N{MINUS SIGN}") for tick in ticks]
        if len(labels) * (max(map(len, labels), default=0) + 2) <= 42:
            break
    axis.set_ticks(ticks, labels)
    axis.grid(color=FAINT, linewidth=0.7)


def marks(reliable: bool) -> dict[str, Any]:
    """An unreliable estimate differs in shape, fill and line, as well as in colour."""
    if reliable:
        return {"color": BLUE, "marker": "o", "linestyle": "-"}
    return {"color": ORANGE, "marker": "D", "linestyle": (0, (3, 1.5)), "markerfacecolor": "white"}


def draw_interval(
    axes: Axes, place: float, value: float, interval: tuple[float, float], style: dict[str, Any]
) -> None:
    """A mark on a line with caps. What leaves the axes gets arrows, and its numbers as text."""
    low, high = axes.get_xlim()

    def draw(numbers: Sequence[float], **changes: Any) -> None:
        x, y = [min(max(x, low), high) for x in numbers], [place] * len(numbers)
        axes.plot(x, y, **(style | changes), markeredgewidth=1.3, clip_on=False, zorder=3)

    draw(interval, marker="", linewidth=1.7, solid_capstyle="butt")
    for end in interval:
        shape = "<" if end < low else ">" if end > high else "|"
        draw([end], marker=shape, markersize=7, markerfacecolor=style["color"])
    if low <= value <= high:
        draw([value], markersize=5)
    if not low <= interval[0] <= interval[1] <= high:
        axes.annotate(
            "off the scale: {} {}".format(*format_estimate(value, interval)),
            (0.5, place),
            xycoords=axes.get_yaxis_transform(),
            xytext=(0, 7),
            textcoords="offset points",
            ha="center",
            size=7.5,
            color=style["color"],
        )
