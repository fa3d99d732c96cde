"""The fitted-Q loop: rebuild the outcomes from Q_k, refit AugSpecIV, solve for Q_{k+1}."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from specope.data.tree import take
from specope.npiv.learner import SpectralLearner
from specope.ope.coding import Array, to_array
from specope.ope.linear import Readout
from specope.ope.networks import Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session
from specope.ope.source import Source
from specope.ope.training import Training
from specope.ope.update import MINOR_SAY, Iterate, Track, Update

SUBSAMPLE = 20_000
_WINDOW = 3
_BUDGET_TOLERANCE = 0.03
# Values this many times the largest reward mean that the iteration has diverged for good.
_DIVERGED = 1e12
_NO_SAY = 1e-4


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


def iterate(
    session: Session, sources: Sequence[Source], update: Update, *, train: bool = True
) -> dict[Source, Learned]:
    """Run the loop until each policy's estimate settles. They all share one set of features, which
    stays random without `train`."""
    settings, log = session.settings, session.log
    # The samples only steer the features. The P policies of a group each take 1 / sqrt(P) of the
    # rows, and their estimates are allowed the noise that comes of it.
    share = 1 / math.sqrt(len(sources))
    size, tolerance = int(share * log.affordable(SUBSAMPLE)), settings.tolerance / share**0.5
    tracks = [_start(session.of(source.target), source, size) for source in sources]
    trunk = session.trunk(tracks[0].rows, gain=1.0 if train else 3.0)
    training = Training(session, trunk, [track.rows for track in tracks])
    learned: dict[Track, Learned] = {}
    least, loss = min(settings.min_iterations, settings.max_iterations), 0.0

    def advance(track: Track, state: Iterate, ripe: bool) -> bool:
        """Whether the policy needs another iteration."""
        track.q = state.q
        track.backup = track.rows.rewards + log.gamma * state.following.float()
        track.history.append(state.values)
        track.session.report(len(track.history), state.values, loss)
        history, spread = np.array(track.history), value_spread(state.q, state.values)
        exact = state.say < _NO_SAY
        sound = np.abs(state.values).max() < _DIVERGED and (exact or math.isfinite(loss))
        converged = bool(sound) and _has_settled(
            history.mean(1), tolerance * spread, ripe, exact or not train, state.say < MINOR_SAY
        )
        learned[track] = Learned(
            trunk, state.readout, history, converged, spread, training.learner, state.width
        )
        return bool(sound) and not converged

    moving = tracks
    for index in range(settings.max_iterations):
        if train:
            loss = training.refit(index, [outcomes(t.rows, t.q, t.backup) for t in tracks])
            # A group's solves cost more than its training, so early on it makes every other one.
            if share < 1 and log.states is None and index % 2 and index < least - _WINDOW:
                continue
        updated = moving
        states = zip(updated, update(trunk, updated), strict=True)
        moving = [track for track, state in states if advance(track, state, index + 1 >= least)]
        if not moving:
            break
    # The features have moved on since these policies settled, so each Q is fitted in them anew.
    if train and (early := [track for track in tracks if track not in updated]):
        for track, state in zip(early, update(trunk, early), strict=True):
            converged = learned[track].converged
            advance(track, state, True)
            learned[track] = replace(learned[track], converged=converged)
    return {track.source: learned[track] for track in tracks}


def _start(session: Session, source: Source, size: int) -> Track:
    rows = source.sample(size, session.rng)
    return Track(session, source, rows, *_initial(session, rows))


def outcomes(rows: Rows, q: Tensor, backup: Tensor) -> Tensor:
    """Y_k = (Q_k - r) / gamma and the backup, each standardised (so gamma drops out): [M, n, 2].

    Y_k keeps the features that Q_k uses, and the backup asks for those that Q_{k+1} will need.
    """
    y = torch.stack([q - rows.rewards, backup], -1)
    shares = (rows.weights / rows.weights.sum())[:, None]
    size = y.abs().amax(1, keepdim=True)
    y = y - (shares * y).sum(1, keepdim=True)
    y = y / ((shares * y * y).sum(1, keepdim=True).sqrt() + 1e-5 * size + 1e-20)
    # One policy whose Q has blown up must not spoil the features of the others.
    return y.nan_to_num(0.0, 0.0, 0.0)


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


def _has_settled(values: Array, limit: float, ripe: bool, exact: bool, minor: bool) -> bool:
    """Whether the estimate has stopped moving. Until the loop is `ripe`, that counts only where
    the features have little or no say: otherwise they may still be too poor to move it."""
    if exact and len(values) > 1 and abs(values[-1] - values[-2]) < limit / 1000:
        return True
    ripe = ripe or (minor and len(values) > _WINDOW)
    return ripe and len(values) >= _WINDOW and bool(np.ptp(values[-_WINDOW:]) < limit)
