"""The choice of delta, without the true value."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from specope.data.chunking import to_array
from specope.npiv import operator
from specope.npiv.losses import spectral_loss
from specope.npiv.selection import SELECTORS, DeltaPath
from specope.npiv.spectral import AUTO_SELECTOR, DELTA_GRID
from specope.ope.bellman import LearnedQ, projected_error
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.iterates import q_and_backup, rebuild_outcomes
from specope.ope.estimators.iterative_npiv.solvers import solve_in_features
from specope.ope.inputs import WeightedRows


def choose_delta(
    context: Context, weighted: WeightedRows, iterate: Callable[..., Mapping[Any, LearnedQ]]
) -> float:
    """Run a pilot loop with one fit for each delta on the grid, and apply the chosen selector."""
    settings, log = context.settings, context.log
    assert isinstance(settings.delta, str)
    pilot = context.with_settings(
        delta=DELTA_GRID,
        n_fits=len(DELTA_GRID),
        max_iterations=min(settings.min_iterations, settings.max_iterations),
        callback=None,
    )
    learned = iterate(pilot, [weighted], solve_in_features)[weighted]
    assert learned.learner is not None
    rows = WeightedRows(weighted.target).sample(tuning.LOOP_ROWS, context.rng)
    q, backup = q_and_backup(log, learned.trunk, learned.readout, rows)
    y = rebuild_outcomes(rows, q, backup).nan_to_num()[..., 0].double()
    phi = learned.learner.phi((rows.next.states, rows.ends)).nan_to_num()
    psi = learned.learner.psi((rows.states, rows.codes, rows.blocks)).nan_to_num()
    alignment, explained = [], []
    for fit, omega in enumerate(learned.learner.omega.nan_to_num()):
        svd = operator.empirical_svd(phi[fit], psi[fit], omega)
        lengths = operator.alignment(svd, psi[fit], y[fit], floor=0.01)
        alignment.append(float(lengths[-1]) if len(lengths) else 0.0)
        basis = operator.orthonormal(psi[fit].double())
        explained.append(float((y[fit] @ basis / len(rows)).square().sum()))
    low, high = log.bounds
    values, margin = learned.history[-1], 0.01 * learned.spread
    path = DeltaPath(
        deltas=np.array(DELTA_GRID),
        alignment=np.array(alignment),
        spectral_loss=to_array(spectral_loss(phi, psi).double()) if len(rows) > 1 else values * 0,
        explained=np.array(explained),
        stage2_loss=projected_error(rows, backup - q),
        plausible=(values >= low - margin) & (values <= high + margin),
    )
    selector = SELECTORS[AUTO_SELECTOR if settings.delta == "auto" else settings.delta]
    return DELTA_GRID[selector(path)]
