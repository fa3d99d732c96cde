"""The picture of a comparison: a row for each policy, best first. Lengths are in inches."""

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specope.ope.decisions import estimated
from specope.ope.results import Comparison
from specope.presentation import canvas, names, words
from specope.presentation.canvas import FONT_SIZE, GREY, INK, ORANGE
from specope.support.text import interval_name

_NAME_ROOM = 2.3
_RANKS, _PANEL, _GUTTER, _NOTES = 0.5, 3.1, 0.45, 1.25
_TITLE, _HEADING, _BOTTOM, _ROW = 0.4, 0.35, 0.62, 0.38
_NARROW_PANEL, _TALL_ROW = 3.4, 0.6
_LOWERED = 0.25  # Of a row, to leave room for the name.
_STRIPE = "#f5f6f8"
_EM = FONT_SIZE / 72
_BASELINE_MARKS = {"color": GREY, "marker": "s", "linestyle": "-"}


@dataclass(frozen=True)
class _Row:
    place: int
    value: float
    interval: tuple[float, float]
    reliable: bool
    marks: dict[str, Any]

    @classmethod
    def of(cls, place: int, estimate: Any) -> "_Row":
        marks = canvas.marks(estimate.reliable)
        return cls(place, estimate.value, estimate.interval, estimate.reliable, marks)


def draw_comparison(comparison: Comparison) -> Figure:
    """Gaps are taken as the printed table takes them: from `LOGGED`, or else from the best."""
    ranking, logged = comparison.ranking, comparison._logged
    baseline = comparison.baseline if logged is None else None
    results = [comparison.results[name] for name in ranking]
    gaps = _gaps(comparison, ranking[0] if logged is None else logged)
    rows = [_Row.of(place, result) for place, result in enumerate(results)]
    labels, families = names.labels(ranking, _NAME_ROOM / _EM, any_script=False)
    if baseline is not None:
        rows.append(_Row(len(rows), baseline.value, baseline.interval, True, _BASELINE_MARKS))
        labels.append(f"({words.BASELINE})")

    margin = max(map(names.width, labels)) * _EM + 0.2
    left, height = _RANKS + margin, _ROW * (len(rows) + 0.2)
    right = left + 2 * _PANEL + _GUTTER
    top = _BOTTOM + height + _TITLE
    figure = canvas.Picture(figsize=(right + _NOTES + 0.15, top + _HEADING))
    canvas.write(figure, 0.2, top + 0.12, words.origin(estimated(results)), color=GREY)

    interval = interval_name(comparison.level)
    values = canvas.add_axes(figure, left, _BOTTOM, _PANEL if gaps else right - left, height)
    _panel(values, rows, len(rows), [])
    values.set(title=f"Value, with {interval}", xlabel=words.quantity(results[0]))
    values.set_yticks(range(len(rows)), labels, ha="left", family=families, parse_math=False)
    values.tick_params(axis="y", length=0, pad=72 * margin)
    if baseline is not None:
        values.axvline(baseline.value, color=GREY, linestyle=":", linewidth=1)
    if gaps:
        behind = canvas.add_axes(figure, right - _PANEL, _BOTTOM, _PANEL, height)
        _panel(behind, gaps, len(rows), [0.0])
        kind = "paired " if words.is_paired(comparison) else ""
        title, base = (
            ("Gap to the best", "the best") if logged is None else ("Gain", "present practice")
        )
        behind.set(title=f"{title}, with {kind}{interval}", yticks=[])
        behind.set_xlabel(f"value minus {base}'s")
        behind.axvline(0, color=INK, linewidth=0.9)

    tied = (not comparison.difference(name, ranking[0]).distinct for name in ranking[1:])
    standings = ["best" if gaps else "", *("tied with best" * is_tied for is_tied in tied)]
    for place, (result, standing) in enumerate(zip(results, standings, strict=True)):
        y = _BOTTOM + height - _ROW * (place + 0.6)
        canvas.write(figure, _RANKS - 0.12, y, str(place + 1), ha="right", color=GREY)
        shift = 0.075 if standing and not result.reliable else 0
        canvas.write(figure, right + 0.2, y + shift, standing, color=GREY)
        if not result.reliable:
            canvas.write(
                figure, right + 0.2, y - shift, words.UNRELIABLE, color=ORANGE, weight="bold"
            )
    return figure


def draw_gains(comparison: Comparison, reference: str, unit: str) -> Figure:
    """For a page, and narrow enough for a phone: each name stands above its gain."""
    ranking, room = comparison.ranking, _NARROW_PANEL / _EM
    height = _TALL_ROW * (len(ranking) + 0.2)
    figure = canvas.Picture(figsize=(_NARROW_PANEL + 0.5, height + _BOTTOM + 0.1))
    axes = canvas.add_axes(figure, 0.25, _BOTTOM + 0.1, _NARROW_PANEL, height)
    own = _Row(ranking.index(reference), 0.0, (0.0, 0.0), True, _BASELINE_MARKS)
    _panel(axes, _gaps(comparison, reference), len(ranking), [0.0], lowered=_LOWERED)
    canvas.draw_interval(axes, own.place + _LOWERED, own.value, own.interval, own.marks)
    axes.axvline(0, color=INK, linewidth=0.9)
    axes.set_yticks([])
    caption = f"gain over {reference}" + f", in {unit}" * bool(unit)
    (caption, *labels), families = names.labels([caption, *ranking], room, any_script=True)
    style: dict[str, Any] = {"family": families, "parse_math": False}
    axes.set_xlabel(caption, **style)
    for place, label in enumerate(labels):
        backing = {"facecolor": "white" if place % 2 else _STRIPE, "linewidth": 0, "pad": 1}
        where = axes.get_yaxis_transform()
        axes.text(0.01, place - 0.44, label, va="top", transform=where, bbox=backing, **style)
    return figure


def _gaps(comparison: Comparison, base: str) -> list[_Row]:
    ranked = enumerate(comparison.ranking)
    return [_Row.of(i, comparison.difference(name, base)) for i, name in ranked if name != base]


def _panel(
    axes: Axes, rows: list[_Row], n_places: int, anchors: list[float], lowered: float = 0.0
) -> None:
    """The scale follows the reliable values and the median interval, never one wild row."""
    usual = sorted(rows, key=lambda row: row.interval[1] - row.interval[0])[(len(rows) - 1) // 2]
    view = canvas.limits(
        [*anchors, *(row.value for row in rows if row.reliable), usual.value, *usual.interval],
        [row.value for row in rows],
        [end for row in rows for end in row.interval],
    )
    axes.set(xlim=view, ylim=(n_places - 0.4, -0.6), facecolor="none")
    axes.spines["left"].set_visible(False)
    canvas.number_axis(axes.xaxis, view)
    for place in range(0, n_places, 2):
        axes.axhspan(place - 0.5, place + 0.5, color=_STRIPE, linewidth=0, zorder=0)
    for row in rows:
        canvas.draw_interval(axes, row.place + lowered, row.value, row.interval, row.marks)
