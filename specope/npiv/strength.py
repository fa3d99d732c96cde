"""The strength of the instruments, for estimators whose own features cannot measure it fairly."""

import numpy as np
import torch

from specope.npiv.inputs import Array, Rows, side_by_side
from specope.npiv.kernel import KernelFeatures
from specope.npiv.operator import first_stage_f

_ROWS = 20_000
_LANDMARKS = 200
_FEATURES = 8


def instrument_strength(rows: Rows, seed: int) -> float:
    """`first_stage_f` between the leading kernel features of x and of z, given the covariates."""
    index = np.random.default_rng(seed).permutation(len(rows.y))[:_ROWS]

    def features(values: Array, count: int) -> torch.Tensor:
        table = side_by_side(values[index])
        return KernelFeatures.of(table[:_LANDMARKS])(table)[:, -count:]

    controls = torch.ones(len(index), 1, dtype=torch.float64)
    if rows.w.shape[1]:
        curved = features(rows.w, min(4 * _FEATURES, len(index) // 4))
        controls = torch.cat([controls, torch.tensor(rows.w[index]), curved], 1)
    count = min(_FEATURES, 2 + len(index) // 100)
    weights = rows.weights[index]
    phi, psi = (weights.scaled(features(side, count)) for side in (rows.x, rows.z))
    return first_stage_f(phi, psi, weights.scaled(controls), weights.effective_rows)
