"""The choice of delta, without the true value."""

from collections.abc import Callable

import numpy as np

from specope.data.chunking import to_array
from specope.npiv import AugSpecIV, operator
from specope.npiv.features import TINY_RIDGE, alone
from specope.npiv.incremental import standardised
from specope.npiv.losses import best_omega, spectral_loss
from specope.npiv.selection import SELECTORS, DeltaPath
from specope.npiv.spectral import AUTO_SELECTOR, DELTA_GRID
from specope.ope.bellman import LearnedQ, linear, projected_error
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv import inner
from specope.ope.estimators.iterative_npiv.solvers import LinearSolver
from specope.ope.inputs import WeightedRows


def choose_delta(
    context: Context, weighted: WeightedRows, iterate: Callable[..., LearnedQ]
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
    learned = iterate(pilot, weighted, LinearSolver(weighted))
    assert isinstance(learned.npiv, AugSpecIV)

    rows = WeightedRows(weighted.target).sample(tuning.LOOP_ROWS, context.rng)
    q = learned.readout.taken(learned.features(rows.states, rows.codes), rows.blocks)
    ahead = linear.state_values(learned.features, learned.readout, rows.next)
    y = standardised((q - rows.rewards).nan_to_num().T).T.double()
    inputs = inner.regressors(rows), inner.instruments(rows, log)
    pairs = zip(learned.npiv.networks_, inputs, strict=True)
    phi, psi = (network(alone(side)).nan_to_num().double() for network, side in pairs)

    alignment, explained = [], []
    for fit, delta in enumerate(DELTA_GRID):
        omega = best_omega(psi[fit], y[fit, :, None], delta, TINY_RIDGE)
        svd = operator.empirical_svd(phi[fit], psi[fit], omega)
        lengths = operator.alignment(svd, psi[fit], y[fit], floor=0.01)
        alignment.append(float(lengths[-1]) if len(lengths) else 0.0)
        explained.append(
            float((y[fit] @ operator.orthonormal(psi[fit]) / len(rows)).square().sum())
        )

    low, high = log.bounds
    values, margin = learned.history[-1], 0.01 * learned.q_range
    path = DeltaPath(
        deltas=np.array(DELTA_GRID),
        alignment=np.array(alignment),
        spectral_loss=to_array(spectral_loss(phi, psi).double()) if len(rows) > 1 else values * 0,
        explained=np.array(explained),
        stage2_loss=projected_error(rows, rows.rewards + log.gamma * ahead - q),
        plausible=(values >= low - margin) & (values <= high + margin),
    )
    selector = SELECTORS[AUTO_SELECTOR if settings.delta == "auto" else settings.delta]
    return DELTA_GRID[selector(path)]
