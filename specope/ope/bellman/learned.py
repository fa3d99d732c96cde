"""Where training ended, and how far its estimate still moves."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.bellman import tuning
from specope.ope.bellman.linear import Readout
from specope.ope.bellman.networks import Features
from specope.ope.settings import InnerEstimator


@dataclass(frozen=True, eq=False)
class LearnedQ:
    """Each fit's Q, as a `readout` of the `features`.

    Attributes:
        history: Each fit's estimate after each iteration, [iterations, M].
        q_range: The scale on which values differ, against which a swing is judged.
        npiv: The inner estimator, with its `deltas`, if the loop ran.
        width: How many features of each block the data can support.
        leads: Whether Q itself must be among them.
    """

    features: Features
    readout: Readout
    history: Array
    converged: bool
    q_range: float
    npiv: InnerEstimator | None = None
    deltas: tuple[float, ...] = ()
    width: int | None = None
    leads: bool = False

    @classmethod
    def after_budget(cls, features: Features, q: Readout, history: Array, q_range: float) -> Self:
        """For training of a fixed length, which converged if its last few estimates agree."""
        swing = np.ptp(history[-tuning.WINDOW :].mean(1))
        return cls(features, q, history, bool(swing < tuning.BUDGET_TOLERANCE * q_range), q_range)

    @property
    def swing(self) -> float:
        """How far the estimate moved in the last few iterations."""
        swing = float(np.ptp(np.r_[0.0, self.history.mean(1)][-tuning.WINDOW :]))
        return math.inf if math.isnan(swing) else swing


def value_range(q: Tensor, values: Array) -> float:
    """How far Q ranges over the rows, or a tenth of the value where Q is all but flat."""
    low, high = np.quantile(to_array(q[:, :: max(q.shape[1] // 4096, 1)]), [0.005, 0.995])
    return float(np.nanmax([high - low, 0.1 * np.abs(values).mean(), 1e-6]))
