"""The fitted-Q loop: rebuild the outcomes from Q_k, refit AugSpecIV, solve for Q_{k+1}."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from specope.data.tree import take
from specope.npiv.learner import SpectralLearner
from specope.ope import linear
from specope.ope.coding import Array, to_array
from specope.ope.linear import Moments, Readout
from specope.ope.networks import BlockHeads, NextStateFeatures, Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session
from specope.ope.source import Source

_SUBSAMPLE = 20_000
_COEFFICIENTS = 600
_LEAST_WIDTH = 3
_WINDOW = 3
_BUDGET_TOLERANCE = 0.03
# Values this many times the largest reward mean that the iteration has diverged for good.
_DIVERGED = 1e12


@dataclass(frozen=True, eq=False)
class Iterate:
    """Q_k of each fit, on the loop's rows.

    Attributes:
        q: Q_k(s, a), [M, n].
        following: V_k(s'), [M, n].
        values: The estimates, [M].
        readout: The learned Q, as a function of the trunk's features.
        exact: Whether the learned features no longer matter to the estimate.
        width: How many features of each block the data can support.
    """

    q: Tensor
    following: Tensor
    values: Array
    readout: Readout
    exact: bool = False
    width: int | None = None


class Update(Protocol):
    def __call__(self, trunk: Trunk, rows: Rows, q: Tensor, backup: Tensor) -> Iterate:
        """Q_{k+1} in the trunk's new features, from Q_k and r + gamma V_k(s') on `rows`."""
        ...


@dataclass(frozen=True, eq=False)
class Learned:
    """Where training ended.

    Attributes:
        readout: Each fit's Q.
        history: Each fit's estimate after each iteration, [iterations, M].
        spread: The scale on which values differ, against which a swing is judged.
    """

    trunk: Trunk
    readout: Readout
    history: Array
    converged: bool
    spread: float
    learner: SpectralLearner | None = None
    width: int | None = None

    @classmethod
    def after_budget(
        cls, trunk: Trunk, readout: Readout, history: Array, spread: float
    ) -> "Learned":
        """For training of a fixed length, which converged if its last few estimates agree."""
        converged = bool(np.ptp(history[-_WINDOW:].mean(1)) < _BUDGET_TOLERANCE * spread)
        return cls(trunk, readout, history, converged, spread)

    @property
    def swing(self) -> float:
        """How far the estimate moved in the last few iterations."""
        swing = float(np.ptp(np.r_[0.0, self.history.mean(1)][-_WINDOW:]))
        return math.inf if math.isnan(swing) else swing


def ridge_for(session: Session, rows: Rows) -> float:
    """The default is a prior of one row, or more on a large log, where it steadies the solve."""
    if session.settings.ridge is not None:
        return max(session.settings.ridge, 1e-9)
    return max(1 / len(rows), 2e-3) / session.log.action_coder.n_blocks


@dataclass(frozen=True)
class LinearUpdate:
    """Solves the moment condition in the learned features."""

    session: Session
    source: Source

    def __call__(self, trunk: Trunk, rows: Rows, q: Tensor, backup: Tensor) -> Iterate:
        log, ridge = self.session.log, ridge_for(self.session, rows)
        basis = linear.whiten(trunk, rows, self.source.width(rows, trunk.width, 1, _COEFFICIENTS))
        runs = list(linear.runs(trunk, basis, rows))
        if self.session.settings.update == "explicit":
            moments = Moments.of(runs, rows, (q - rows.rewards) / log.gamma)
            outcome = moments.outcome.flatten(1)[..., None]
            theta = moments.two_stage(moments.matrices()[1], outcome, min(ridge, 1e-8), 1.0)
            theta, bounds = theta.view_as(moments.outcome), (-math.inf, math.inf)
        else:
            moments = Moments.of(runs, rows, backup)
            mean_square = (
                backup.double().square() @ rows.weights.double() / rows.weights.double().sum()
            )
            width = moments.useful_width(mean_square, self.source.effective_rows)
            width = max(width, trunk.n_linear + 1, _LEAST_WIDTH)
            moments, basis = moments.first(width), basis.first(width)
            # A trace short of 1 looks a limited way ahead, which keeps a poor basis stable.
            trace = 1 - min((3 if self.source.weights is None else 1) / log.horizon, 0.04)
            theta = moments.step(moments.regress(ridge), log.gamma, trace, ridge, 1 / log.horizon)
            bounds = log.bounds
        width, shares = theta.shape[2], rows.next.shares
        weights = torch.nn.functional.pad(theta.float(), (0, runs[0].now.shape[2] - width)).mT
        now = [run.now @ weights[..., run.block, None] for run in runs]
        following = [((r.next @ weights).clamp(*bounds) * shares[r.part]).sum(-1) for r in runs]
        readout = basis.then(theta)
        values = linear.state_values(trunk, readout, self.source.target.starts).double().mean(1)
        return Iterate(
            torch.cat(now, 1)[..., 0].clamp(*bounds),
            torch.cat(following, 1),
            to_array(values),
            readout,
            width=width,
        )


def iterate(session: Session, source: Source, update: Update, *, train: bool = True) -> Learned:
    """Run the loop until the estimate settles. Without `train`, the features stay random."""
    settings, log = session.settings, session.log
    rows = source.sample(_SUBSAMPLE, session.rng)
    trunk = session.trunk(rows, gain=1.0 if train else 3.0)
    learner = SpectralLearner(
        NextStateFeatures(trunk, settings.n_features, session.generator),
        BlockHeads(trunk, log.action_coder.n_blocks, settings.n_features, session.generator),
        n_features=settings.n_features,
        n_outcomes=2,
        n_fits=settings.n_fits,
        delta=log.tensor(settings.deltas()).view(-1, 1, 1),
        orthonormality=settings.orthonormality,
        device=log.device,
    )
    q, backup = _initial(session, rows)
    history: list[Array] = []
    converged = False
    for index in range(settings.max_iterations):
        loss = 0.0
        if train:
            batches = _batches(session, rows, outcomes(rows, q, backup))
            loss = float(learner.refit(batches, _rates(session, index)).mean())
        state = update(trunk, rows, q, backup)
        q, backup = state.q, rows.rewards + log.gamma * state.following.float()
        history.append(state.values)
        session.report(index + 1, state.values, loss)
        spread = value_spread(q, state.values)
        if not (np.abs(state.values).max() < _DIVERGED and (state.exact or math.isfinite(loss))):
            break
        if converged := _has_settled(session, np.array(history), spread, state.exact or not train):
            break
    return Learned(trunk, state.readout, np.array(history), converged, spread, learner, state.width)


def outcomes(rows: Rows, q: Tensor, backup: Tensor) -> Tensor:
    """Y_k = (Q_k - r) / gamma and the backup, each standardised (so gamma drops out): [M, n, 2].

    Y_k keeps the features that Q_k uses, and the backup asks for those that Q_{k+1} will need.
    """
    y = torch.stack([q - rows.rewards, backup], -1)
    shares = (rows.weights / rows.weights.sum())[:, None]
    size = y.abs().amax(1, keepdim=True)
    y = y - (shares * y).sum(1, keepdim=True)
    return y / ((shares * y * y).sum(1, keepdim=True).sqrt() + 1e-5 * size + 1e-20)


def value_spread(q: Tensor, values: Array) -> float:
    """How far Q ranges over the rows, or a tenth of the value where Q is all but flat."""
    low, high = np.quantile(to_array(q[:, :: max(q.shape[1] // 4096, 1)]), [0.005, 0.995])
    return float(np.nanmax([high - low, 0.1 * np.abs(values).mean(), 1e-6]))


def _initial(session: Session, rows: Rows) -> tuple[Tensor, Tensor]:
    """Q_0 and what stands in for its backup. Simulated rows start from 0."""
    log, initial_q = session.log, session.settings.initial_q
    q, backup = torch.zeros_like(rows.rewards), rows.rewards.clone()
    if initial_q is not None:
        logged = rows.index >= 0
        index = to_array(rows.index[logged])
        given = to_array(
            initial_q(take(log.dataset.observations, index), log.dataset.actions[index])
        )
        if given.size != len(index) or not np.isfinite(given).all():
            raise ValueError(
                f"`initial_q` returned shape {given.shape} for {len(index)} rows. It must return "
                "one finite number for each pair of an observation and an action."
            )
        q[logged] = backup[logged] = log.tensor(given.reshape(-1) / log.unit)
    fits = session.settings.n_fits
    return q.expand(fits, -1), backup.expand(fits, -1)


def _batches(
    session: Session, rows: Rows, y: Tensor
) -> Iterator[tuple[tuple[Tensor, Tensor], Tensor, tuple[Tensor, Tensor, Tensor]]]:
    for batch in session.batches(rows, session.settings.steps):
        states, codes, blocks, following, ends = (
            column.index_select(0, batch)
            for column in (rows.states, rows.codes, rows.blocks, rows.next.states, rows.ends)
        )
        yield (following, ends), y.index_select(1, batch), (states, codes, blocks)


def _rates(session: Session, index: int) -> Array:
    """The full rate while Q takes shape, then less and less, so that the features settle."""
    settings = session.settings
    progress = (index + np.arange(settings.steps) / settings.steps) / settings.min_iterations
    return settings.learning_rate / (1 + (1.5 * progress) ** 4).clip(max=50)


def _has_settled(session: Session, history: Array, spread: float, exact: bool) -> bool:
    """Whether the estimate has stopped moving. Early on, that counts only where the features
    have little or no say: otherwise they may still be too poor to move it."""
    settings, values = session.settings, history.mean(1)
    limit = settings.tolerance * spread
    if exact and len(values) > 1 and abs(values[-1] - values[-2]) < limit / 1000:
        return True
    in_table = session.log.states is not None
    if in_table and len(values) > _WINDOW and np.ptp(history[-_WINDOW:]) < limit / 5:
        return True
    if len(values) < max(min(settings.min_iterations, settings.max_iterations), _WINDOW):
        return False
    return bool(np.ptp(values[-_WINDOW:]) < limit)
