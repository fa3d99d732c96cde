"""Three ways to choose delta, as pure functions of what was measured along a grid.

Each selector returns an index into the grid. It reads only the fields that it names, passes over
rejected fits, and scans the whole grid: delta often does nothing until it crosses a threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True, eq=False)
class DeltaPath:
    """One entry for each delta, measured on rows that did not train the features.

    Attributes:
        deltas: The grid, increasing.
        alignment: The estimated squared length of h's projection on the regressor features.
        spectral_loss: The contrastive term L_0, at most 0 for a useful fit.
        explained: The share of the outcome's variance that the instrument features predict,
            which is the outcome term of the loss divided by -delta^2.
        stage2_loss: The held-out squared error of E[Y - h(X) | Z], on instruments that all the
            fits share. An unbiased estimate, so it can fall below 0.
        stage2_stderr: The standard error of its difference from the first plausible entry.
        plausible: False for a fit that was rejected.
    """

    deltas: Vector
    alignment: Vector | None = None
    spectral_loss: Vector | None = None
    explained: Vector | None = None
    stage2_loss: Vector | None = None
    stage2_stderr: Vector | None = None
    plausible: NDArray[np.bool_] | None = None

    def column(self, name: str) -> Vector:
        """The field `name`, which must have been measured at every delta."""
        values = getattr(self, name)
        if values is None or np.shape(values) != np.shape(self.deltas):
            raise ValueError(f"The path needs `{name}`, with one entry for each delta.")
        return np.asarray(values, dtype=np.float64)


def _candidates(path: DeltaPath, *columns: Vector) -> list[int]:
    """The plausible fits with finite figures; failing that, the smallest delta alone."""
    usable = np.isfinite(columns).all(0)
    if path.plausible is not None:
        usable &= path.column("plausible") > 0
    return np.flatnonzero(usable).tolist() or [0]


def _climb(values: Vector, candidates: list[int], gain: float) -> int:
    chosen = candidates[0]
    for index in candidates[1:]:
        if values[index] - values[chosen] >= gain * abs(values[chosen]) and values[index] > 0:
            chosen = index
    return chosen


def select_by_alignment(path: DeltaPath, gain: float = 0.05) -> int:
    """Accept a larger delta when `alignment` exceeds the last accepted one's by `gain`."""
    alignment = path.column("alignment")
    return _climb(alignment, _candidates(path, alignment), gain)


def select_by_balance(path: DeltaPath, gain: float = 0.05, tolerance: float = 0.25) -> int:
    """Accept a larger delta when `explained` grows by `gain` and `spectral_loss` stays within
    the share `tolerance` of its value at the smallest delta."""
    spectral, explained = path.column("spectral_loss"), path.column("explained")
    first, *others = _candidates(path, spectral, explained)
    limit = spectral[first] + tolerance * abs(spectral[first])
    return _climb(explained, [first, *(i for i in others if spectral[i] <= limit)], gain)


def select_by_stage2(path: DeltaPath, margin: float = 2.0, slack: float = 0.05) -> int:
    """The least `stage2_loss` among the fits that beat the smallest delta by `margin` times
    `stage2_stderr` (0 if absent). A smaller delta wins if it gives up at most `slack` of the gain.
    """
    loss = path.column("stage2_loss")
    noise = np.zeros_like(loss) if path.stage2_stderr is None else path.column("stage2_stderr")
    first, *others = _candidates(path, loss, noise)
    better = [i for i in others if loss[i] + margin * noise[i] < loss[first]]
    gains = {i: loss[first] - loss[i] for i in better}
    return next((i for i in better if gains[i] >= (1 - slack) * max(gains.values())), first)


SELECTORS: dict[str, Callable[[DeltaPath], int]] = {
    "alignment": select_by_alignment,
    "balance": select_by_balance,
    "stage2": select_by_stage2,
}
