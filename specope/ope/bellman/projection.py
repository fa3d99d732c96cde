"""The TD error projected on fixed instruments: a score for a Q that needs no true value."""

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.learn.fourier import FourierFeatures
from specope.npiv import operator
from specope.ope.bellman import passes, tuning
from specope.ope.bellman.solution import Solution
from specope.ope.inputs import Batch, TargetPolicy, WeightedRows


def projected_error(rows: Batch, errors: Tensor) -> Array:
    """The mean square of E[error | s, a] for each row of `errors` [M, n].

    The instruments are random Fourier features with a fixed seed, so every fit on a log is held
    to the same ones. A plain squared TD error would favour flat Qs when transitions are random.
    """
    points = to_array(torch.cat([rows.states, rows.codes], 1))
    scales = np.full(tuning.INSTRUMENTS, 2 / max(points.var(0).sum(), 1.0) ** 0.5)
    fourier_features = FourierFeatures(points.shape[1], scales, np.random.default_rng(0))
    features = errors.new_tensor(fourier_features(points), dtype=torch.float64)
    total = errors.new_zeros(len(errors), dtype=torch.float64)
    for block in rows.blocks.unique():
        in_block = rows.blocks == block
        basis = operator.orthonormal(torch.nn.functional.pad(features[in_block], (0, 1), value=1.0))
        total += (errors[:, in_block].double() @ basis).square().sum(1) / len(basis)
    return to_array(total) / len(rows)


def stage2_loss(target: TargetPolicy, solution: Solution) -> float:
    """The projected TD error of the solution's Q, on rows that depend on the log alone."""
    log, q = target.log, solution.readout
    rows = WeightedRows(target).sample(tuning.COMPANION_ROWS, np.random.default_rng(0))
    if log.states is None:
        features = solution.learned.features
        found = passes.td_errors(rows, features=features, q=q, ratio=q, gamma=log.gamma)
        errors = log.tensor(found.errors)
    else:
        index = to_array(rows.index)
        actions = log.action_coder.positions(log.dataset.actions[index])
        v = log.tensor((solution.table * target.table).sum(1)[log.states.following[index]])
        taken = log.tensor(solution.table[log.states.current[index], actions])
        errors = rows.rewards + log.gamma * v * log.tensor(log.continuation(index)) - taken
    return float(projected_error(rows, errors[None])[0])
