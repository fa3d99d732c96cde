"""Scores for choosing among fits without the true value, and the choice of delta."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from specope.npiv import operator
from specope.npiv.losses import spectral_loss
from specope.npiv.selection import SELECTORS, DeltaPath
from specope.npiv.spectral import AUTO_SELECTOR, DELTA_GRID
from specope.ope import linear, loop, passes
from specope.ope.coding import Array, to_array
from specope.ope.estimate import Estimate
from specope.ope.linear import Readout
from specope.ope.log import Log
from specope.ope.networks import Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session
from specope.ope.source import Source
from specope.ope.target import Target
from specope.ope.update import linear_update

_ROWS = 20_000
_INSTRUMENTS = 48


def _q_and_backup(log: Log, trunk: Trunk, readout: Readout, rows: Rows) -> tuple[Tensor, Tensor]:
    """Q(s, a) and r + gamma V(s'), each [M, n]."""
    now = [readout(trunk(rows.states[p], rows.codes[p]))[..., block] for block, p in rows.runs()]
    return torch.cat(now, 1), rows.rewards + log.gamma * linear.state_values(
        trunk, readout, rows.next
    )


def _projected(rows: Rows, errors: Tensor) -> Array:
    """The mean square of E[error | s, a] for each row of `errors` [M, n].

    The instruments are random Fourier features with a fixed seed, so every fit on a log is held
    to the same ones. A plain squared TD error would favour flat Qs when transitions are random.
    """
    points = torch.cat([rows.states, rows.codes], 1)
    rng = np.random.default_rng(0)
    waves = rng.standard_normal((points.shape[1], _INSTRUMENTS)).astype(np.float32)
    waves *= 2 / max(float((points - points.mean(0)).square().mean(0).sum()), 1.0) ** 0.5
    phases = np.linspace(0, np.pi, _INSTRUMENTS, dtype=np.float32)
    features = torch.cos(points @ points.new_tensor(waves) + points.new_tensor(phases)).double()
    total = errors.new_zeros(len(errors), dtype=torch.float64)
    for block in rows.blocks.unique():
        own = rows.blocks == block
        basis = operator.orthonormal(torch.nn.functional.pad(features[own], (0, 1), value=1.0))
        total += (errors[:, own].double() @ basis).square().sum(1) / len(basis)
    return to_array(total) / len(rows)


def stage2_losses(targets: Sequence[Target], estimates: Sequence[Estimate]) -> Array:
    """The projected TD error of each estimate's Q, on rows that depend on the log alone."""
    log, errors = targets[0].log, []
    rows = Source(targets[0]).sample(_ROWS, np.random.default_rng(0))
    if log.states is not None:
        index = to_array(rows.index)
        actions = log.action_coder.positions(log.dataset.actions[index])
        for target, estimate in zip(targets, estimates, strict=True):
            v = log.tensor((estimate.table * target.table).sum(1)[log.states.following[index]])
            q = log.tensor(estimate.table[log.states.current[index], actions])
            errors.append(rows.rewards + log.gamma * v * (1 - rows.ends) - q)
        return _projected(rows, torch.stack(errors))
    found: dict[int, passes.Errors] = {}
    qs = [estimate.readout for estimate in estimates]
    trunks = [estimate.learned.trunk for estimate in estimates]
    for trunk in dict.fromkeys(trunks):
        shard = {p: targets[p].acting_in(rows) for p, own in enumerate(trunks) if own is trunk}
        found |= passes.td_errors(shard, trunk=trunk, qs=qs, ratios=qs, gamma=log.gamma)
    return _projected(rows, log.tensor(np.stack([found[p].errors for p in sorted(found)])))


def choose_delta(session: Session, source: Source) -> float:
    """Run a pilot loop with one fit for each delta on the grid, and apply the chosen selector."""
    settings, log = session.settings, session.log
    assert isinstance(settings.delta, str)
    pilot = session.with_settings(
        replace(
            settings,
            delta=DELTA_GRID,
            n_fits=len(DELTA_GRID),
            max_iterations=min(settings.min_iterations, settings.max_iterations),
            callback=None,
        )
    )
    learned = loop.iterate(pilot, [source], linear_update)[source]
    assert learned.learner is not None
    rows = Source(source.target, None).sample(_ROWS, session.rng)
    q, backup = _q_and_backup(log, learned.trunk, learned.readout, rows)
    y = loop.outcomes(rows, q, backup).nan_to_num()[..., 0].double()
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
        stage2_loss=_projected(rows, backup - q),
        plausible=(values >= low - margin) & (values <= high + margin),
    )
    selector = SELECTORS[AUTO_SELECTOR if settings.delta == "auto" else settings.delta]
    return DELTA_GRID[selector(path)]
