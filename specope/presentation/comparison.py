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


def draw_comparison(comparison: Comparison, on_page: bool) -> Figure:
    ranking, baseline = comparison.ranking, comparison.baseline
    results = [comparison.results[name] for name in ranking]
    gaps = [comparison.difference(name, ranking[0]) for name in ranking[1:]]
    rows = [_Row.of(place, result) for place, result in enumerate(results)]
    labels, families = names.labels(ranking, _NAME_ROOM / _EM, any_script=on_page)
    if baseline is not None:
        rows.append(_Row(len(rows), baseline.value, baseline.interval, True, _BASELINE_MARKS))
        labels.append(f"({words.BASELINE})")

    margin = max(map(names.width, labels)) * _EM + 0.2
    left, height = _RANKS + margin, _ROW * (len(rows) + 0.2)
    right = left + 2 * _PANEL + _GUTTER
    top = _BOTTOM + height + _TITLE
    figure = canvas.Picture(figsize=(right + _NOTES + 0.15, top + (0 if on_page else _HEADING)))
    if not on_page:
        canvas.write(figure, 0.2, top + 0.12, words.origin(estimated(results)), color=GREY)

    interval = interval_name(comparison.level)
    values = canvas.add_axes(figure, left, _BOTTOM, _PANEL if gaps else right - left, height)
    _panel(values, rows, len(rows), [])
    values.set(title=f"Value, with {interval}", xlabel="expected discounted return")
    values.set_yticks(range(len(rows)), labels, ha="left", family=families, parse_math=False)
    values.tick_params(axis="y", length=0, pad=72 * margin)
    if baseline is not None:
        values.axvline(baseline.value, color=GREY, linestyle=":", linewidth=1)
    if gaps:
        behind = canvas.add_axes(figure, right - _PANEL, _BOTTOM, _PANEL, height)
        _panel(behind, [_Row.of(place, gap) for place, gap in enumerate(gaps, 1)], len(rows), [0.0])
        kind = "paired " if words.is_paired(comparison) else ""
        behind.set(title=f"Gap to the best, with {kind}{interval}", yticks=[])
        behind.set_xlabel("value minus the best's")
        behind.axvline(0, color=INK, linewidth=0.9)

    standings = [
        "best" if gaps else "",
        *("" if gap.distinct else "tied with best" for gap in gaps),
    ]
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


def _panel(axes: Axes, rows: list[_Row], n_places: int, anchors: list[float]) -> None:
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
        axes.axhspan(place - 0.5, place + 0.5, color="#f5f6f8", linewidth=0, zorder=0)
    for row in rows:
        canvas.draw_interval(axes, row.place, row.value, row.interval, row.marks)
