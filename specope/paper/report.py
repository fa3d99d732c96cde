"""What a study hands back, and the pieces that its tables and figures share."""

import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from specope.learn.precision import has_bfloat16
from specope.paper.cells import Cell
from specope.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Report:
    """A study's Markdown text, the cells behind it, and its figures by name."""

    text: str
    cells: list[Cell]
    figures: dict[str, "Figure"] = field(default_factory=dict)


def groups(cells: Iterable[Cell], *keys: str) -> dict[tuple[Any, ...], list[Cell]]:
    """The cells that share each combination of values, in order of first appearance."""
    found: dict[tuple[Any, ...], list[Cell]] = {}
    for cell in cells:
        found.setdefault(tuple(cell[key] for key in keys), []).append(cell)
    return found


def column(cells: Iterable[Cell], key: str) -> Any:
    """One field of every cell, as an array with the cells on its first axis."""
    return np.array([cell[key] for cell in cells])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def show(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.3g}"
        return str(value)

    lines = [header, ["---"] * len(header), *([show(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def machine() -> str:
    """The processor, whether training uses bfloat16 on it, and the build of torch."""
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    if cpuinfo.exists() and "model name" in (text := cpuinfo.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip(": \t")
    bfloat16 = "with bfloat16" if has_bfloat16() else "no bfloat16"
    return f"{processor} ({os.cpu_count()} cores, {bfloat16}, torch {torch.__version__})"


def written_by(command: str) -> str:
    """The sentence that opens a page of results."""
    return f"Written by `{command}`, with specope {__version__} on {machine()}."


def page(title: str, *parts: str) -> str:
    return "\n\n".join([f"# {title}", written_by("specope bench"), *parts]) + "\n"


def delta_labels(deltas: Iterable[float]) -> list[str]:
    return [f"delta {delta:g}" for delta in deltas]


def panels(rows: int, columns: int, width: float = 3.8, **shared: Any) -> tuple["Figure", Any]:
    """A figure and its axes, flattened."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, 3.2 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def boxes(axes: Any, samples: Mapping[str, Any], *, log: bool = True, tilt: bool = False) -> None:
    """A box for each sample, with its points drawn too, since there may be very few."""
    values = [np.asarray(sample, dtype=float) for sample in samples.values()]
    axes.boxplot(values, showfliers=False, widths=0.6, medianprops={"color": "C1"})
    for place, sample in enumerate(values, 1):
        axes.plot(place + np.linspace(-0.15, 0.15, len(sample)), sample, ".", color="C0", alpha=0.6)
    tilted = {"rotation": 35, "ha": "right"} if tilt else {}
    axes.set_xticks(range(1, len(values) + 1), list(samples), **tilted)
    if log:
        axes.set_yscale("log")
