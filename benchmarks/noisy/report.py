"""The table of the noisy problems."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.cells import Record
from benchmarks.noisy.problem import Truth
from specope.data.arrays import Array

_NORMAL = 1.96
_HEADER = (
    "Problem | True value | RMSE | DoubleML's RMSE | Held | Width | Reliable | Reliable but missed "
    "| Gain: held | Gain: width | Halves: held | Moved | CPU seconds"
)


def held(found: Array, truth: Array | float) -> Array:
    """For rows of a value and its interval."""
    return (found[..., 1] <= truth) & (truth <= found[..., 2])


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan


def _width(found: Array, truth: float) -> float:
    """The median interval over the one that the estimates' scatter about the truth calls for."""
    return float(np.median(found[:, 2] - found[:, 1])) / (2 * _NORMAL * _rms(found[:, 0] - truth))


def _figures(records: Sequence[Record], truth: Truth) -> list[float]:
    def column(key: str) -> Array:
        return np.array([record[key] for record in records if key in record])

    value, gain, reliable = column("value"), column("gain"), column("reliable")
    moves = [(r["again"] - r["value"][0]) / r["stderr"] for r in records if "again" in r]
    return [
        truth.value,
        _rms(value[:, 0] - truth.value),
        _rms(column("peer") - truth.value),
        held(value, truth.value).mean(),
        _width(value, truth.value),
        reliable.mean(),
        (reliable & ~held(value, truth.value)).mean(),
        held(gain, truth.gain).mean(),
        _width(gain, truth.gain),
        held(column("halves"), np.array(truth.halves)).mean() if records[0]["halves"] else np.nan,
        _rms(np.array(moves)),
        column("seconds").mean(),
    ]


def _line(name: str, figures: Sequence[float]) -> str:
    forms = ".4g", ".3g", ".3g", ".0%", ".2f", ".0%", ".0%", ".0%", ".2f", ".0%", ".2f", ".1f"
    cells = ("" if np.isnan(x) else f"{x:{form}}" for x, form in zip(figures, forms, strict=True))
    return f"| {name} | {' | '.join(cells)} |"


def table(found: Mapping[str, tuple[Sequence[Record], Truth]]) -> list[str]:
    """A line for each problem, and one of their means."""
    figures = {name: _figures(*own) for name, own in found.items()}
    means = np.ma.masked_invalid(list(figures.values())).mean(0).filled(np.nan)
    means[:3] = np.nan
    lines = [f"| {_HEADER} |", "|" + " --- |" * (len(means) + 1)]
    return [*lines, *(_line(*own) for own in figures.items()), _line("**mean**", means)]
