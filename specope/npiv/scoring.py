"""How far residuals are from E[Y - h(X, W) | Z, W] = 0, by a measure that no fit can influence."""

import math

import numpy as np
import torch
from torch import Tensor

from specope.npiv.inputs import Array, Columns, side_by_side
from specope.npiv.kernel import KernelFeatures
from specope.npiv.operator import orthonormal
from specope.npiv.ridges import projected_error
from specope.npiv.weights import Weights

LEAST_SCORED_ROWS = 10
_LANDMARKS = 256
_MOST_FEATURES = 64
# At the median distance itself, too few functions of a single column rise above rounding.
_BANDWIDTH = 0.5


def _test_functions(table: Array) -> Tensor:
    """About sqrt(n) leading kernel features of standardised rows, and the columns if as few."""
    count = min(math.isqrt(len(table)), _MOST_FEATURES)
    landmarks = table[np.random.default_rng(0).permutation(len(table))[:_LANDMARKS]]
    features = KernelFeatures.of(landmarks, _BANDWIDTH).leading(count)(table)
    if table.shape[1] > count:
        return features
    return torch.cat([features, torch.tensor(table).double()], 1)


def moment_error(residuals: Array, z: Array, w: Array | None, weights: Weights) -> float:
    """An estimate of E[E[residual | Z, W]^2], from rows that h was not fitted on.

    The residuals [n] are projected on functions that depend on these rows of z and w alone. The
    noise in the residuals adds nothing on average, so the estimate can fall below 0.
    """
    given = [z] if w is None else [z, w]
    tables = [side_by_side(Columns.of("", None, each).standardise(each)) for each in given]
    functions = [torch.ones(len(z), 1, dtype=torch.float64), _test_functions(tables[0])]
    if w is not None:
        functions.append(_test_functions(side_by_side(*tables)))
    basis = orthonormal(weights.scaled(torch.cat(functions, 1)))
    return float(projected_error(weights.scaled(torch.tensor(residuals)[:, None]), basis)[0])
