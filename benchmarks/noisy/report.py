"""The table of the noisy problems."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.cells import Record
from benchmarks.noisy.problem import Truth
from specope.data.arrays import Array

_NORMAL = 1.96
_FORMATS = {
    "True value": ".4g",
    "RMSE": ".3g",
    "DoubleML's RMSE": ".3g",
    "Held": ".0%",
    "Width": ".2f",
    "Reliable": ".0%",
    "Reliable but missed": ".0%",
    "Gain: held": ".0%",
    "Gain: width": ".2f",
    "Lift: held": ".0%",
    "Halves: held": ".0%",
    "Moved": ".2f",
    "CPU seconds": ".1f",
}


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
        held(column("lift"), truth.lift).mean(),
        held(column("halves"), np.array(truth.halves)).mean() if records[0]["halves"] else np.nan,
        _rms(np.array(moves)),
        column("seconds").mean(),
    ]


def _line(name: str, figures: Sequence[float]) -> str:
    forms = _FORMATS.values()
    cells = ("" if np.isnan(x) else f"{x:{form}}" for x, form in zip(figures, forms, strict=True))
    return f"| {name} | {' | '.join(cells)} |"


def table(found: Mapping[str, tuple[Sequence[Record], Truth]]) -> list[str]:
    """A line for each problem, and one of their means."""
    figures = {name: _figures(*own) for name, own in found.items()}
    means = np.ma.masked_invalid(list(figures.values())).mean(0).filled(np.nan)
    means[:3] = np.nan
    lines = [f"| Problem | {' | '.join(_FORMATS)} |", "|" + " --- |" * (len(means) + 1)]
    return [*lines, *(_line(*own) for own in figures.items()), _line("**mean**", means)]
